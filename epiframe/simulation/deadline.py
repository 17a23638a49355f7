"""Ends runs that take too long, for a caller that has someone waiting."""

import contextlib
import contextvars
import time
from collections.abc import Iterator

from epiframe.errors import SimulationError

# When runs must end, by the monotonic clock, and the seconds that they were given.
_deadline = contextvars.ContextVar[tuple[float, float] | None]("deadline", default=None)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Give the runs that this thread makes inside some seconds in all."""
    token = _deadline.set((time.monotonic() + seconds, seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline(day: float) -> None:
    """Raise a SimulationError if the time is up for a run that has reached some day."""
    if (deadline := _deadline.get()) is not None and time.monotonic() > deadline[0]:
        raise SimulationError(
            f"The run takes too long: after {deadline[1]:.2g} seconds it had reached day {day:.3g}."
        )
