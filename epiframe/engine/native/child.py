"""Calls a function in a new Python process, whose crash or stray output can do this one no harm."""

import base64
import hashlib
import marshal
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from epiframe.engine.native import cache, sources

_IS_CHILD = "EPIFRAME_IS_COMPILING"
_MOST_SECONDS = 1200  # an emulated processor needs a few minutes
_LONGEST_REASON = 300
# Anything may print around the answer, so it is marked off and has a checksum.
_ANSWER = re.compile(rb"<epiframe (\w+) (\w+) ([\w+/=]*)>")
# It imports this very copy of epiframe, wherever the import path now leads.
_PROGRAM = """
import marshal, sys
home, sys.path[:], module, name, argument = marshal.loads(sys.stdin.buffer.read())
import importlib.machinery, importlib.util
found = importlib.machinery.PathFinder.find_spec("epiframe", [home])
sys.modules["epiframe"] = importlib.util.module_from_spec(found)
found.loader.exec_module(sys.modules["epiframe"])
from epiframe.engine.native import child
child.answer(getattr(importlib.import_module(module), name), argument)
"""


class ChildError(Exception):
    """The other process gave no answer. The message says why."""


def call(module: str, name: str, argument: bytes = b"") -> bytes:
    """Return what a module's function makes of an argument."""
    home = str(Path(__file__).absolute().parents[3])
    path = [str(entry) for entry in sys.path if entry]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    try:
        finished = subprocess.run(
            [interpreter(), "-P", "-W", "ignore", "-c", _PROGRAM.strip().replace("\n", ";")],
            input=marshal.dumps((home, path, module, name, argument)),
            capture_output=True,
            env=environment | {_IS_CHILD: "1"},
            timeout=_MOST_SECONDS,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise ChildError(f"{sys.executable} gave no answer in {_MOST_SECONDS} seconds") from None
    except OSError as error:
        raise ChildError(f"{sys.executable} cannot be started ({error})") from error
    return _answer_in(finished)


def answer(function: Callable[[bytes], bytes], argument: bytes) -> None:
    """Be the other process."""
    encoded = base64.b64encode(function(argument))
    with open(1, "wb", closefd=False) as output:  # sys.stdout may have been replaced
        output.write(b"<epiframe %s %s %s>" % (cache.key().encode(), _checksum(encoded), encoded))
    os._exit(0)  # no thread or exit handler of a site's own can hold it up


def interpreter() -> str:
    """Return the interpreter. An application that stands in its place must not be started again."""
    if os.environ.get(_IS_CHILD):
        raise ChildError("this process was itself started to compile it")
    if getattr(sys, "frozen", False) or sources.FINGERPRINT is None:
        raise ChildError("a frozen application has no Python interpreter to compile it in")
    if "py" not in Path(sys.executable or "").name.lower():
        raise ChildError(f"sys.executable is {sys.executable!r}, and not a Python interpreter")
    return sys.executable


def _checksum(encoded: bytes) -> bytes:
    return hashlib.sha256(encoded).hexdigest().encode()


def _answer_in(finished: "subprocess.CompletedProcess[bytes]") -> bytes:
    for key, checksum, encoded in _ANSWER.findall(finished.stdout):
        if checksum != _checksum(encoded):
            continue
        if key.decode() != cache.key():
            raise ChildError(
                f"{sys.executable} has another version of epiframe or llvmlite than this process, "
                "or another processor. After an upgrade, restart Python"
            )
        return base64.b64decode(encoded)
    last_words = finished.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    reason = f"{sys.executable} ended with status {finished.returncode} and no answer"
    raise ChildError(f"{reason} ({last_words[:_LONGEST_REASON]})" if last_words else reason)
