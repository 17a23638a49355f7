"""Identifies the source code that the compiled engine is made from."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable

_MODULES = {
    "": ("memory", "primitives"),
    "native": ("build", "jit", "numba_support"),
    "core": None,  # all of them
    "records": None,
}


def _files() -> Iterator[Traversable]:
    engine = resources.files("epiframe.engine")  # which may be in a zip file
    for name, wanted in _MODULES.items():
        folder = engine / name if name else engine
        for file in sorted(folder.iterdir(), key=lambda file: file.name):
            module, _, ending = file.name.partition(".")
            if ending in ("py", "pyc") and (wanted is None or module in wanted):
                yield file


def _fingerprint() -> str | None:
    try:
        contents = [file.read_bytes() for file in _files()]
    except Exception:  # noqa: BLE001 (a frozen application's importer may raise anything)
        return None
    return hashlib.sha256(b"".join(contents)).hexdigest() if contents else None


# Taken on import. After an upgrade, the files no longer describe the records that this process
# has in memory, and an engine made from them would overwrite the wrong bytes.
FINGERPRINT = _fingerprint()
