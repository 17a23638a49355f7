"""JSON as bytes: read strictly and within limits, and laid out for people and for diffs."""

import collections
import json
import re
from typing import Any

import numpy as np

from epiframe.errors import ModelError

MAX_DEPTH = 64
MAX_ENTRIES = 1_000_000

_WIDTH = 100
_ESCAPE = re.compile(r"\\.", re.DOTALL)
_NO_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class Repeating(dict[str, Any]):
    """An object that has a key twice. Only whoever comes to read it can say where that is."""

    repeated: str


def parse(content: bytes) -> Any:
    """Turn a file's bytes into lists, dicts, text and numbers."""
    text = _decoded(content)
    if not text.strip():
        raise ModelError("the file is empty.")
    _check_nesting(text)
    try:
        return json.loads(text, object_pairs_hook=_as_object)
    except json.JSONDecodeError as error:
        before, after = text[: error.pos].rstrip(), text[error.pos : error.pos + 30]
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        if before.endswith(",") and after.startswith(("]", "}")):
            reason = "The last entry before this bracket cannot have a comma"
        found = f"near {after.splitlines()[0]!r}" if after.strip() else "where the file ends"
        raise ModelError(
            f"this is not JSON at line {error.lineno}, column {error.colno}, {found}. {reason}."
        ) from None
    except ValueError:
        raise ModelError("a number in it has thousands of digits.") from None


def _decoded(content: bytes) -> str:
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} is not {encoding.removesuffix('-sig').upper()} text. Save it as UTF-8."
        ) from None


def _check_nesting(text: str) -> None:
    """Measure the brackets outside quotes, before anything recurses into them."""
    marks = np.frombuffer(_ESCAPE.sub("", text).encode().translate(None, _NO_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(is_quote | np.logical_xor.accumulate(is_quote))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    steps = 2 * opens[: 2 * MAX_ENTRIES].astype(np.int32) - 1
    if steps.cumsum().max(initial=0) > MAX_DEPTH:
        raise ModelError(f"it is nested too deeply: the limit is a depth of {MAX_DEPTH} brackets.")
    if opens.sum() > MAX_ENTRIES:
        raise ModelError(f"it is too large: the limit is {MAX_ENTRIES:,} entries.")


def _as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) == len(pairs):
        return found
    found = Repeating(found)
    ((found.repeated, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
    return found


def laid_out(document: dict[str, Any]) -> bytes:
    """Write a document. What does not fit on a line gets a line for each of its entries."""
    return ("\n".join(_lines(document, "", "", 0)) + "\n").encode(errors="backslashreplace")


def _lines(data: Any, before: str, after: str, depth: int) -> list[str]:
    indent = "  " * depth
    if not (isinstance(data, (dict, list)) and data) or _stays_whole(data, indent + before, depth):
        return [f"{indent}{before}{_flat(data)}{after}"]
    is_object = isinstance(data, dict)
    entries = (
        [(f"{_flat(k)}: ", x) for k, x in data.items()]
        if isinstance(data, dict)
        else [("", x) for x in data]
    )
    lines = [f"{indent}{before}{'{' if is_object else '['}"]
    for count, (key, entry) in enumerate(entries, start=1):
        lines += _lines(entry, key, "," * (count < len(entries)), depth + 1)
    return [*lines, f"{indent}{'}' if is_object else ']'}{after}"]


def _stays_whole(data: dict[str, Any] | list[Any], before: str, depth: int) -> bool:
    if isinstance(data, list) and not {dict, list} & set(map(type, data)):
        return True  # a row, however long
    is_table = isinstance(data, list) and len(data) > 1 and all(isinstance(x, list) for x in data)
    return depth > 1 and not is_table and len(before) + len(_flat(data)) < _WIDTH


def _flat(data: Any) -> str:
    return json.dumps(data, ensure_ascii=False, allow_nan=False)
