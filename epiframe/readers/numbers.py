"""Reads numbers written with either decimal mark, and works out which one a file uses."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping

from epiframe.readers.cells import Cell

MARKS = (".", ",")
UNSAVED_FORMULA = "#FORMULA WITHOUT A SAVED VALUE!"

# A cell's value with each of the marks. None means that it is no finite number with that one.
Readings = tuple[float | None, float | None]

_LONGEST = 60
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "n.d.", "k.a."}
    | {".", "..", "...", "…", "-", "--", "–", "—", ":"}
)
# A bound, an estimate, a number with a footnote, or a spreadsheet's error.
_SPOILT = re.compile(r"[<>≤≥~≈]=? ?\d[\d.,]*|\d[\d.,]* ?[*†]+|\(\d[\d.,]*\)|#[A-Z][A-Z/0 ]+[!?]")
# Most cells, which need no full parse.
_PLAIN = re.compile(r"-?(?:(?P<grouped>[1-9]\d{0,2}[.,]\d{3})|\d+[.,]\d+)", re.ASCII)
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


def readings(cell: Cell) -> Readings:
    """Read a cell with a decimal point, and with a decimal comma."""
    if isinstance(cell, float):
        return (cell, cell) if math.isfinite(cell) else (None, None)
    if len(cell) > _LONGEST:
        return None, None
    if cell.isdigit() and cell.isascii():
        value = float(cell)
        return value, value
    if plain := _PLAIN.fullmatch(cell):
        thousands = float(cell.replace(".", "").replace(",", "")) if plain["grouped"] else None
        if "." in cell:
            return float(cell), thousands
        return thousands, float(cell.replace(",", "."))
    return _parse(cell, "."), _parse(cell, ",")


def to_number(cell: Cell, decimal: str) -> float | None:
    """Read a cell with a given decimal mark."""
    return readings(cell)[MARKS.index(decimal)]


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
    return readings(cell) != (None, None)


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is one of the usual ways to write that there is no number."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_meant_as_number(cell: Cell) -> bool:
    """Tell whether a cell belongs in a column of numbers, even if it cannot be read as one."""
    return isinstance(cell, float) or is_number(cell) or _SPOILT.fullmatch(cell) is not None


def ambiguous(cells: Mapping[Cell, Readings]) -> Iterator[Cell]:
    """Yield the cells that are a different number with each decimal mark, as 1.234 is."""
    for cell, (point, comma) in cells.items():
        if point is not None and comma is not None and point != comma:
            yield cell


def marks_shown(cells: Mapping[Cell, Readings]) -> dict[str, Cell]:
    """Map each decimal mark that some cell needs to the first such cell."""
    shown: dict[str, Cell] = {}
    for cell, (point, comma) in cells.items():
        if (point is None) != (comma is None):
            shown.setdefault("," if point is None else ".", cell)
    return shown
