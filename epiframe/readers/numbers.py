"""Reads numbers written with either decimal mark, and works out which one a file uses."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable

from epiframe.readers.cells import Cell

MARKS = (".", ",")
UNSAVED_FORMULA = "#FORMULA WITHOUT A SAVED VALUE!"

_LONGEST = 60
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "n.d.", "k.a."}
    | {".", "..", "...", "…", "-", "--", "–", "—", ":"}
)
# A bound, an estimate, a number with a footnote, or a spreadsheet's error.
_SPOILT = re.compile(r"[<>≤≥~≈]=? ?\d[\d.,]*|\d[\d.,]* ?[*†]+|\(\d[\d.,]*\)|#[A-Z][A-Z/0 ]+[!?]")
_PLAIN = re.compile(r"-?[0-9]+([.,])([0-9]+)")  # most cells, which need no full parse
_SPELLINGS = str.maketrans("−–’", "--'")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?P<whole>{grouped}{lakhs}|\d*)"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?:[eE](?P<power>[+-]?\d{{1,3}}))?(?P<percent> ?%)?",
        re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NO_GAPS = str.maketrans("", "", "., '")


def to_number(cell: Cell, decimal: str) -> float | None:
    """Read a cell with a given decimal mark. None means that it is no finite number."""
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    if len(cell) > _LONGEST:
        return None
    if cell.isascii() and cell.isdigit():
        return float(cell)
    if plain := _PLAIN.fullmatch(cell):
        if plain[1] == decimal:
            return float(cell.replace(",", "."))
        if len(plain[2]) != 3:
            return None
    return _parse(cell, decimal)


@functools.lru_cache(maxsize=2**16)
def _parse(text: str, decimal: str) -> float | None:
    # Full-width digits are digits, but a raised one is a footnote, which NFKC would join on.
    if not text.isascii() and not any(unicodedata.category(c) == "No" for c in text):
        text = unicodedata.normalize("NFKC", text).translate(_SPELLINGS)
    match = _GRAMMARS[decimal].fullmatch(text)
    if match is None or (match["gap"] and match["power"]):  # 1.234E+00 has no thousands
        return None
    power = int(match["power"] or 0) - (2 if match["percent"] else 0)
    whole = match["whole"].translate(_NO_GAPS)
    value = float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{power}")
    return value if math.isfinite(value) else None


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is one of the usual ways to write that there is no number."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_meant_as_number(cell: Cell) -> bool:
    """Tell whether a cell belongs in a column of numbers, even if it cannot be read as one."""
    return isinstance(cell, float) or is_number(cell) or _SPOILT.fullmatch(cell) is not None


def is_ambiguous(cell: Cell) -> bool:
    """Tell whether a cell is a different number with each decimal mark, as 1.234 is."""
    point, comma = to_number(cell, "."), to_number(cell, ",")
    return point is not None and comma is not None and point != comma


def marks_shown(cells: Iterable[Cell]) -> dict[str, Cell]:
    """Map each decimal mark that some cell needs to the first such cell."""
    shown: dict[str, Cell] = {}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fitting = [mark for mark in MARKS if to_number(cell, mark) is not None]
            if len(fitting) == 1:
                shown.setdefault(fitting[0], cell)
    return shown
