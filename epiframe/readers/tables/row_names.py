"""Lines up a table whose rows begin with a name that has no heading, as R's write.table has it."""

import re
import statistics

from epiframe.readers.cells import Row, Table
from epiframe.readers.numbers import is_missing, is_number
from epiframe.readers.timestamps import is_date, is_value
from epiframe.readers.words import units_mentioned

SPLIT_NUMBER = re.compile(r"(^|,)-?[1-9]\d{0,2},\d{3}(,|$)")

_ROWS_SAMPLED = 1_000


def align_row_names(table: Table) -> Table:
    """Leave out row names that only number the rows, and give others an empty heading."""
    rows = table.rows
    top = [
        at for at, row in enumerate(rows[:_ROWS_SAMPLED]) if not str(row.cells[0]).startswith("#")
    ]
    width = statistics.mode([len(rows[at].cells) for at in reversed(top)] or [0])
    start = next((at for at in top if len(rows[at].cells) == width), 0)
    headings = rows[start - 1]
    is_one_short = start - 1 in top and len(headings.cells) == width - 1
    if table.delimiter is None or not is_one_short:
        return table
    body = [row for row in rows[start:] if len(row.cells) == width]
    names = [str(row.cells[0]) for row in body]
    is_each_named = "" not in names and len(set(names)) == len(names)
    is_title = any(map(is_number, headings.cells)) or _is_heading(body[0], body[-1])
    if not is_each_named or is_title or _overflow(body, table):
        return table
    if all(name.isdecimal() for name in names):
        cut = (Row(r.line, r.cells[1:]) if len(r.cells) == width else r for r in rows[start:])
        return table._replace(rows=[*rows[:start], *(row for row in cut if row.filled)])
    # With another delimiter, or a heading for the dates, it is more likely the last that is absent.
    if table.delimiter != " " or (is_date(names[0]) and units_mentioned(headings.cells[0])):
        return table
    headed = Row(headings.line, ("", *headings.cells))
    return table._replace(rows=[*rows[: start - 1], headed, *rows[start:]])


def _is_heading(first: Row, last: Row) -> bool:
    """Tell whether the first full row has no values, or a word where the last has a date."""
    words = (at for at, cell in enumerate(first.cells) if not (is_value(cell) or is_missing(cell)))
    return not any(map(is_value, first.cells)) or any(is_date(last.cells[at]) for at in words)


def _overflow(body: list[Row], table: Table) -> bool:
    """Tell whether each row owes its extra cell to a last delimiter, or to a number as 1,234."""
    lines = (",".join(map(str, row.cells)) for row in body)
    may_split = table.delimiter == "," and not table.quotes_first_numbers
    is_split = may_split and all(map(SPLIT_NUMBER.search, lines))
    return is_split or all(row.cells[-1] == "" for row in body)
