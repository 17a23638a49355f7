"""Tells rows with the same label or date apart by the sub-headings that they stand under."""

import collections
import re
from collections.abc import Collection

from epiframe.readers.cells import Row, one_line
from epiframe.readers.numbers import is_meant_as_number
from epiframe.readers.tables.headers import Header
from epiframe.readers.timestamps import is_date

SECTION = "section"  # what where= calls the sub-headings of a table whose dates run down

_FOOTNOTE = re.compile(r"\W?(\d\d?)\W* ?[^\W\d]")
_MARKS = re.compile(r"(?<=[\w+)])( ?(\[(note )?\w{1,2}\]|[*†‡:¹²³⁰-⁹])){1,9}$", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*[^\W\d]) ?\(?(\d\d?(?:, ?\d\d?)*)\)?")


def tell_apart(names: list[str], records: list[Row], labels: Header) -> list[str]:
    """Put before each name that is repeated those of its sub-headings that differ."""
    counts = collections.Counter(names)
    if len(counts) == len(names):
        return names
    lines = {row.line for row in records}
    others = (row for row in labels.below if row.line not in lines)
    # A row with the name of another is one without values, and heads nothing.
    outlines = _outlines(labels, {row.line for row in others if _label(row) not in counts})
    first, merged = min(labels.names, default=0), ""
    for row in records:  # a first label that is left empty is as in the merged cell above
        own = one_line(row.at(first))
        merged = own or merged
        outlines[row.line] += ("" if own else merged,)
    repeated = [row.line for row, name in zip(records, names, strict=True) if counts[name] > 1]
    above = dict(zip(repeated, _differing(repeated, outlines, labels), strict=True))
    return [
        ", ".join(filter(None, (above.get(row.line), name)))
        for row, name in zip(records, names, strict=True)
    ]


def with_sections(records: list[Row], header: Header) -> tuple[list[Row], Header]:
    """Add a column of the sub-headings that records stand under, if they differ."""
    lines = {row.line for row in records}
    alone = (row for row in header.below if len(row.filled) == 1 and row.line not in lines)
    heads = {r.line for r in alone if not (is_meant_as_number(r.filled[0]) or is_date(r.filled[0]))}
    sections = _differing([row.line for row in records], _outlines(header, heads), header)
    if SECTION in header.names.values() or not any(sections):
        return records, header
    place = max(header.names) + 1
    widened = [
        Row(row.line, (*map(row.at, range(place)), section))
        for row, section in zip(records, sections, strict=True)
    ]
    return widened, header._replace(names=header.names | {place: SECTION})


def _label(row: Row) -> str:
    return ", ".join(map(one_line, row.filled))


def _outlines(header: Header, heads: Collection[int]) -> dict[int, tuple[str, ...]]:
    """Map each other line to those of the lines `heads` that it stands under, outermost first."""
    outlines: dict[int, tuple[str, ...]] = {}
    outline: tuple[str, ...] = ()
    run: list[str] = []
    for row in header.below:
        if row.cells == header.row.cells:
            continue
        if row.line in heads:
            run.append(_label(row))
            continue
        if run:  # a run of sub-headings replaces as many of the innermost
            outline, run = (*outline[: -len(run)], *run), []
        outlines[row.line] = outline
    return outlines


def _differing(lines: list[int], outlines: dict[int, tuple[str, ...]], header: Header) -> list[str]:
    """Join for each line its sub-headings, at the levels where those of the lines differ."""
    distinct = list({outlines[line] for line in lines})
    depth, notes = max(map(len, distinct)), _footnotes(header.below, lines[-1])
    padded = (("",) * (depth - len(outline)) + outline for outline in distinct)
    levels = [_unmarked(level, notes) for level in zip(*padded, strict=True) if len(set(level)) > 1]
    joined = {
        outline: ", ".join(level[at] for level in levels if level[at])
        for at, outline in enumerate(distinct)
    }
    return [joined[outlines[line]] for line in lines]


def _footnotes(rows: list[Row], last_record: int) -> set[str]:
    starts = (_label(row) for row in rows if row.line > last_record and len(row.filled) < 3)
    return {match[1] for match in map(_FOOTNOTE.match, starts) if match}


def _unmarked(headings: tuple[str, ...], notes: set[str]) -> list[str]:
    """Make "Males" of "Males 6" if there is a footnote 6, unless only the numbers differ."""

    def without_numbers(heading: str) -> str:
        match = _NUMBERED.fullmatch(heading)
        return match[1] if match and notes.issuperset(re.findall(r"\d+", match[2])) else heading

    marked = [_MARKS.sub("", heading) for heading in headings]
    plain = list(map(without_numbers, marked))
    return plain if len(set(plain)) == len(set(marked)) else marked
