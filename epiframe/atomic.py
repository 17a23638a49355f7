"""Writes files so that no process ever sees part of one, whoever else writes and whatever crashes.

`tempfile` is not used: on Windows it takes a refusal for a clash of names, and tries for ever.
Nor are locks or hard links, which network and removable disks often lack.
"""

import contextlib
import errno
import os
import shutil
import stat
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

DRAFT = ".epiframe-draft-"  # how the name of anything unfinished begins
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # in seconds

_T = TypeVar("_T")


def read(path: Path) -> bytes:
    """Read a file that another process may be replacing."""
    return _patiently(path.read_bytes)


def write(path: Path, content: bytes, mode: int | None = None) -> None:
    """Create or replace a file, and any folders above it. `mode` gives its permissions."""
    draft = _draft_beside(path)

    def publish() -> None:
        try:
            draft.replace(path)
        except PermissionError:
            if not path.exists() or path.read_bytes() != content:  # or another did the same work
                raise

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            if mode is not None:
                with contextlib.suppress(OSError):  # some disks have no permissions
                    draft.chmod(mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _patiently(publish)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def overwrite(path: Path, content: bytes) -> None:
    """Write a user's own file, with the effect that `open` would have if it never failed midway.

    A link is followed, the permissions are kept and heeded, and no folder is made.
    """
    real = Path(os.path.realpath(path))
    if not real.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "There is no such folder", str(path.parent))
    if real.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder", str(path))
    if real.exists() and not os.access(real, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(path))
    write(real, content, stat.S_IMODE(real.stat().st_mode) if real.exists() else None)


def write_once(path: Path, content: bytes) -> None:
    """Create a file unless it exists. Of several processes that try at once, one has its way.

    No system renames a folder onto one that holds a file, so the first to do that has the claim.
    Everyone then publishes what the claim holds, and nobody waits for a process that may have died.
    """
    own, claim = _draft_beside(path), path.with_name(f"{DRAFT}{path.name}")

    def read_claim() -> bytes:
        with contextlib.suppress(OSError):
            own.rename(claim)
        return (claim / path.name).read_bytes()

    try:
        write(own / path.name, content)
        claimed = _patiently(read_claim)
        # Asked only now: a claim is given up once the file exists, so this could be a second one.
        if not path.exists():
            write(path, claimed)
    except OSError:
        if not path.exists():
            raise
    finally:
        shutil.rmtree(own, ignore_errors=True)
        if path.exists():
            shutil.rmtree(claim, ignore_errors=True)


def _draft_beside(path: Path) -> Path:
    return path.with_name(f"{DRAFT}{uuid.uuid4().hex}")


def _patiently(act: Callable[[], _T]) -> _T:
    """Try for a moment: Windows refuses a file while another process or a virus scanner has it."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return act()
        time.sleep(pause)
    return act()
