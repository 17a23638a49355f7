"""A progress bar for long work, silent when no one is watching."""

import sys
from typing import Any

_SECONDS_BEFORE_SHOWING = 2.0


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, _: int) -> None:
        """Show nothing."""


def progress_bar(total: int, wanted: bool | None, unit: str = "run") -> Any:
    """Return a bar: at once for True, never for False, and for None if work is long and watched."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted):
        return _Silent()
    from tqdm import tqdm  # noqa: PLC0415 (most work needs none)

    delay = 0.0 if wanted else _SECONDS_BEFORE_SHOWING
    return tqdm(total=total, unit=unit, delay=delay, leave=bool(wanted))
