"""Pivots a long table of contacts, which has a row for each pair of groups."""

import collections
import itertools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from epiframe.errors import DataError, listing
from epiframe.readers.cells import Doubt, Row, Table, cells_at, first_of, one_line, show, show_all
from epiframe.readers.matrices.square import Matrix
from epiframe.readers.numbers import is_meant_as_number, is_number
from epiframe.readers.tables.headers import Header, find_header
from epiframe.readers.tables.row_names import align_row_names
from epiframe.readers.tables.selection import Where, advise_where, as_texts, is_text, select
from epiframe.readers.words import is_margin, is_note, words_of

_MOST_COLUMNS = 50
_MOST_PAIRS_SHOWN = 5
# Words for who makes a contact and for who is contacted, the surest first. "Contact" is in both
# "contact_from" and "contact_to", and the last two only put a pair in order.
_ROLES = (
    (
        r"contact[oe]r|part|participants?|respondents?|ego|from|source|origin|individual|rows?",
        r"con?tactee|contacted|alter(?= )|(?<!\d )to|target|destination|col|columns?",
    ),
    (r"index|person|self", r"contacts?|cnt|other|partner"),
    (r"i|a|\w*1", r"j|b|\w*2"),
)
# Headings of the contacts themselves, the surest first, and of numbers that only go with them.
_MEASURES = (r"mean|average|avg", r"contacts?|rate|value|estimate")
_DETAILS = r"s[de]|std|var|variance|error|ci|lower|low|lo|upper|high|hi|min|max|age|participants"
_BOUND = re.compile(r"(<|≤|under|below|less)?\D*?(\d+(?:\.\d+)?)", re.IGNORECASE)


class Pairs(NamedTuple):
    """A long table, its columns of who contacts and who is contacted, and any of the entries."""

    header: Header
    groups: tuple[int, int]
    entry: int | None
    is_oriented: bool
    are_evident: bool  # rather than two columns of a square table that hold the same numbers


def find_pairs(table: Table, where: Where, columns: list[str]) -> Pairs | None:
    """Find two columns that hold the same groups, each of them several times."""
    try:
        header = find_header(align_row_names(table).rows, [*columns, *as_texts(where.keys())])
    except DataError:
        if columns:
            raise
        return None
    header = header._replace(below=_records(header))
    if columns:
        if not len(columns) == len(set(columns)) == 3:
            raise DataError(
                "columns= names three: who makes the contacts, who is contacted, and how often."
            )
        first, second, entry = map(header.place, columns)
        return Pairs(header, (first, second), entry, is_oriented=True, are_evident=True)
    if not 3 <= len(header.names) <= _MOST_COLUMNS:
        return None
    groups = {place: set(cells_at(header.below, place)) for place in header.names}
    found = []
    for first, second in itertools.combinations(groups, 2):
        shared, every = groups[first] & groups[second], groups[first] | groups[second]
        names = header.names[first], header.names[second]
        order, level = _order(*names)
        is_named = level < len(_ROLES) - 1
        is_sure = is_named and abs(order) == 2 and level == 0
        are_alike = len(every) <= 2 * len(shared) and 1 < len(shared) < len(header.below)
        plain, qualified = sorted(map(set, map(words_of, names)), key=len)  # age, contact_age
        is_headed = is_sure or (is_named and plain < qualified)
        is_evident = (are_alike and is_headed) or ((are_alike or is_sure) and is_text(list(shared)))
        if are_alike and not (is_evident or is_named):
            seen = {(row.at(first), row.at(second)) for row in header.below}
            are_alike = len(seen) == len(every) ** 2
        if are_alike or is_sure:
            pair = (first, second) if order >= 0 else (second, first)
            is_free = not any(name in where for name in names)
            score = (is_free, are_alike, is_named, is_evident, len(shared))
            found.append((score, Pairs(header, pair, None, order != 0, is_evident)))
    return max(found, key=lambda scored: scored[0])[1] if found else None


def _records(header: Header) -> list[Row]:
    """Leave out notes, repeated headings, and a first line of units."""
    rows = [
        row
        for row in header.below
        if len(row.filled) > 1 and row.cells != header.row.cells
        if not (is_note(row.filled[0]) and len(row.filled) < len(header.names))
    ]
    if len(rows) > 1 and not any(map(is_number, rows[0].cells)):
        labels = (rows[0].at(place) in cells_at(rows[1:], place) for place in header.names)
        return rows if sum(labels) > 1 else rows[1:]
    return rows


def _says(pattern: str, heading: str) -> bool:
    return re.search(rf"\b({pattern})\b", " ".join(words_of(heading))) is not None


def _order(first: str, second: str) -> tuple[int, int]:
    """Return above 0 if the first heading makes the contacts, below if the second, and by what."""
    for level, (maker, taker) in enumerate(_ROLES):
        order = sum(
            sign * (_says(maker, name) - _says(taker, name))
            for sign, name in ((1, first), (-1, second))
        )
        if order:
            return order, level
    return 0, len(_ROLES)


def pivot(pairs: Pairs, where: Where, doubt: Doubt) -> Matrix:
    """Make the matrix of the rows that `where` chooses. Each pair must be there once."""
    header = pairs.header
    rows = [header.below[at] for at in select(header.below, header, where)]
    by_pair = collections.defaultdict(list)
    for row in rows:
        maker, taker = (one_line(row.at(place)) for place in pairs.groups)
        by_pair[maker, taker].append(row)
    groups = _in_order(dict.fromkeys(group for pair in by_pair for group in pair), by_pair)
    entry = _entry(pairs, rows, where) if pairs.entry is None else pairs.entry
    _check_once_each(by_pair, groups, pairs, entry)
    grid = [[by_pair[maker, taker][0] for taker in groups] for maker in groups]
    entries = [tuple(cells_at(line, entry)) for line in grid]
    if not pairs.is_oriented and entries != list(zip(*entries, strict=True)):
        first, second, third = (header.names[place] for place in (*pairs.groups, entry))
        doubt(
            f"column {show(first)} is read as who makes the contacts, and {show(second)} as who is "
            f"contacted. Pass columns={[first, second, third]} if so, or "
            f"columns={[second, first, third]} for the reverse."
        )
    return Matrix(
        [Row(line[0].line, cells) for line, cells in zip(grid, entries, strict=True)],
        groups,
        groups,
        [[row.line for row in line] for line in grid],
    )


def _in_order(labels: Iterable[str], by_pair: dict[tuple[str, str], list[Row]]) -> list[str]:
    """Put bands in the order of their ages, and leave other groups in that of the file."""
    for pair, rows in by_pair.items():
        if "" in pair and not any(map(is_margin, rows[0].filled)):
            raise DataError(f"line {rows[0].line} lacks one of its two groups. Fill it in.")
    named = list(filter(None, labels))
    groups = [group for group in named if not is_margin(group)] or named
    bounds = {group: match for group in groups if (match := _BOUND.match(group))}
    if len(bounds) < len(groups):
        return groups
    return sorted(groups, key=lambda g: -math.inf if bounds[g][1] else float(bounds[g][2]))


def _entry(pairs: Pairs, rows: list[Row], where: Where) -> int:
    """Find the column of contacts: the one that is headed so, or the only numbers that vary."""
    header = pairs.header
    keys = {*pairs.groups, *map(header.place, where)}
    cells = {p: list(set(cells_at(rows, p))) for p in header.names if p not in keys}
    numeric = [p for p in cells if any(map(is_meant_as_number, cells[p])) and not is_text(cells[p])]
    numeric = [place for place in numeric if header.row.at(place) != ""] or numeric
    plain = [place for place in numeric if not _says(_DETAILS, header.names[place])]
    headed = (
        [place for place in plain if _says(words, header.names[place])] for words in _MEASURES
    )
    varying = [place for place in plain if len(cells[place]) > 1]
    found = next(filter(None, (*headed, varying, numeric)), [])
    if len(found) == 1:
        return found[0]
    names = [header.names[place] for place in (*pairs.groups, *found)]
    if not found:
        raise DataError(f"found no column of numbers beside the groups in {show_all(names)}.")
    raise DataError(
        f"several columns could hold the contacts: {show_all(names[2:])}. Choose one, as "
        f"columns={names[:3]}."
    )


def _check_once_each(
    by_pair: dict[tuple[str, str], list[Row]], groups: list[str], pairs: Pairs, entry: int
) -> None:
    repeated = {pair: rows for pair, rows in by_pair.items() if len(rows) > 1}
    if repeated:
        pair, rows = next(iter(repeated.items()))
        keyed = [(key, row) for key, alike in repeated.items() for row in alike]
        places = [place for place in pairs.header.names if place not in (*pairs.groups, entry)]
        advice = advise_where(keyed, pairs.header, places, "matrix")
        raise DataError(
            f"the pair {pair} is repeated, on lines {listing(row.line for row in rows)}. "
            + (
                advice
                or "No column tells them apart for where=. Correct the groups, or combine the rows."
            )
        )
    wanted = set(groups)
    makers, takers = ({pair[side] for pair in by_pair} for side in (0, 1))
    if lone := [group for group in groups if (group in makers) != (group in takers)]:
        line = next(rows[0].line for pair, rows in by_pair.items() if lone[0] in pair)
        raise DataError(
            f"groups are in only one of the two columns: {show_all(lone)} (the first on line "
            f"{line}). Spell each group in one way, and give every pair a row."
        )
    lacking = len(groups) ** 2 - sum(map(wanted.issuperset, by_pair))
    if lacking:
        absent = (pair for pair in itertools.product(groups, repeat=2) if pair not in by_pair)
        raise DataError(
            "pairs of groups are missing: "
            f"{first_of(list(itertools.islice(absent, _MOST_PAIRS_SHOWN)), lacking)}. Add a row "
            "for each, with 0 if they have no contacts."
        )
