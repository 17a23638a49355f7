"""Keeps the compiled engine on disk, so that it is built once for each installation.

numba's own cache is not used: it notices changes only to the file of the outermost function, and
loading from it means importing numba, which takes as long as importing pandas.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import llvmlite

from epiframe import atomic
from epiframe.engine.native import jit, sources

_DIGEST_SIZE = 16


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=_DIGEST_SIZE).digest()


def key() -> str:
    """Name the engine that suits this process: its sources, its LLVM and its machine."""
    parts = (sources.FINGERPRINT, llvmlite.__version__, jit.system(), jit.processor())
    return _digest(repr(parts).encode()).hex()


def _checksum(code: bytes) -> bytes:
    return _digest(key().encode() + code)  # so that another machine's file fails under this name


def _paths() -> list[Path]:
    return [folder / f"engine-{key()}.bin" for folder in _folders()]


def _folders() -> list[Path]:
    for variable in ("EPIFRAME_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if chosen := os.environ.get(variable):
            return [Path(chosen)]
    folders = [Path(__file__).resolve().parents[1] / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # there may be no home folder
        personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folders.append(Path(personal or Path.home() / ".cache") / "epiframe")
    return folders


def read() -> bytes | None:
    """Return the cached object code, unless it is missing or damaged."""
    for path in _paths():
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:_DIGEST_SIZE] == _checksum(content[_DIGEST_SIZE:]):
                return content[_DIGEST_SIZE:]
    return None


def save(code: bytes) -> None:
    """Cache object code in the first folder that takes it, or raise the last one's OSError."""
    *preferred, last = _paths()
    content = _checksum(code) + code
    for path in preferred:
        with contextlib.suppress(OSError):
            return atomic.write(path, content)
    return atomic.write(last, content)
