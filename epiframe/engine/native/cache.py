"""Keeps the compiled engine on disk, so that it is built once for each installation.

numba's own cache is not used: it notices changes only to the file of the outermost function, and
loading from it means importing numba, which takes as long as importing pandas.
"""

import contextlib
import hashlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import llvmlite

from epiframe.engine.native import jit

_ENGINE = Path(__file__).resolve().parents[1]
_DIGEST_SIZE = 16


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=_DIGEST_SIZE).digest()


def _sources() -> list[Path]:
    shared = [_ENGINE / f"{name}.py" for name in ("memory", "primitives")]
    building = [_ENGINE / "native" / f"{name}.py" for name in ("build", "jit", "numba_support")]
    return [
        *sorted([*_ENGINE.glob("core/*.py"), *_ENGINE.glob("records/*.py")]),
        *shared,
        *building,
    ]


def _file_name() -> str:
    sources = [path.read_bytes() for path in _sources()]
    machine = repr((llvmlite.__version__, sys.platform, jit.processor())).encode()
    return f"engine-{_digest(b''.join([machine, *sources])).hex()}.bin"


def _folders() -> list[Path]:
    for variable in ("EPIFRAME_CACHE_DIR", "NUMBA_CACHE_DIR"):
        if chosen := os.environ.get(variable):
            return [Path(chosen)]
    folders = [_ENGINE / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # there may be no home folder
        personal = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folders.append(Path(personal or Path.home() / ".cache") / "epiframe")
    return folders


def read() -> bytes | None:
    """Return the cached object code, unless it is missing or damaged."""
    name = _file_name()
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:_DIGEST_SIZE] == _digest(content[_DIGEST_SIZE:]):
                return content[_DIGEST_SIZE:]
    return None


def build() -> bytes | None:
    """Compile the engine. If that cannot be done, warn and return None."""
    print("epiframe: compiling its engine (once, about 15 seconds)...", file=sys.stderr, flush=True)
    # The package's own __init__ is bypassed, as the build has no use for pandas.
    program = (
        "import runpy, sys, types; sys.modules['epiframe'] = types.ModuleType('epiframe');"
        "sys.modules['epiframe'].__path__ = [sys.argv[1]]; sys.path[:] = sys.argv[2:];"
        "runpy.run_module('epiframe.engine.native.build', run_name='__main__')"
    )
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    command = [sys.executable, "-c", program, str(_ENGINE.parent), *filter(None, sys.path)]
    try:
        return subprocess.run(command, capture_output=True, env=environment, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", b"").decode(errors="replace")[-2000:] or error
        message = f"epiframe could not compile its engine, and will run very slowly:\n{reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def save(code: bytes) -> None:
    """Cache object code in the first folder that can be written to, if any can."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            _write(folder / _file_name(), _digest(code) + code)
            return


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as staging:
        draft = Path(staging) / path.name
        draft.write_bytes(content)
        draft.replace(path)
