"""Settles whether numbered weeks are ISO's, from Monday, or the MMWR's, from Sunday."""

import re
from collections.abc import Callable, Sequence

from epiframe.errors import DataError
from epiframe.readers.cells import Cell, Row, fold
from epiframe.readers.request import Request
from epiframe.readers.timestamps import Stamp, Week, is_numbered_period
from epiframe.readers.words import week_system

ADVICE_ON_WEEK_53 = (
    "Correct the year or the week, or if week 1 always begins on 1 January, name the columns of "
    "the year and the week with date=, and pass unit=7."
)

_IN_TITLE = re.compile(r"\b(mmwr|iso)[-_ ]?week")
_ISO_NOTATION = re.compile(r"\d{4}-?w\d\d(-?\d)?|.*(kw|woche).*")
_CHOICE = 'Pass weeks="iso" for weeks from Monday, or weeks="mmwr" for US weeks from Sunday.'


def system_stated(heading: str, titles: list[Row]) -> str | None:
    """Return the system that the heading of the weeks names, or else the titles above it."""
    named = {name for row in titles for c in row.filled for name in _IN_TITLE.findall(fold(c))}
    system = week_system(heading)
    return named.pop() if len(named) == 1 and system in (None, "epi") else system


def date_weeks(
    chosen: Sequence[Cell],
    stamps: dict[Cell, Stamp],
    cite: Callable[[Cell], str],
    stated: str | None,
    request: Request,
) -> dict[Cell, Stamp]:
    """Date those of the `chosen` cells that are numbered weeks. `stated` is the file's system."""
    weeks = {cell: stamp.week for cell, stamp in stamps.items() if stamp.week}
    used = {cell: weeks[cell] for cell in chosen if cell in weeks}
    if not used:
        if request.weeks and not request.count:
            request.doubt(
                f"{cite(chosen[0])} is no numbered week, and is read as it is written. Leave out "
                "weeks=, or name the year and the week with date=."
            )
        return {}
    system = request.weeks or stated
    if system == "epi" and any(map(is_numbered_period, used)):
        raise DataError(
            f"found no column of dates, but epidemiological weeks such as {cite(next(iter(used)))}"
            f", which may count from Sunday or from Monday. {_CHOICE}"
        )
    if system not in ("iso", "mmwr"):
        _doubt_iso(used, weeks, cite, request, is_epi=system == "epi")
        system = "iso"
    other = "mmwr" if system == "iso" else "iso"
    dated = {}
    for cell, week in used.items():
        day, provisional = week.date(system), week.date("iso") or week.date("mmwr")
        if day is None or provisional is None:
            fits = all(each.date(other) for each in used.values())
            raise DataError(
                f"{cite(cell)} is an {other.upper()} week: {week.year} has only 52 "
                f"{system.upper()} weeks. "
                + (f'Pass weeks="{other}".' if fits else f"Other rows are not. {ADVICE_ON_WEEK_53}")
            )
        dated[cell] = stamps[cell].moved(day - provisional)
    return dated


def _doubt_iso(
    used: dict[Cell, Week],
    weeks: dict[Cell, Week],
    cite: Callable[[Cell], str],
    request: Request,
    is_epi: bool,
) -> None:
    """Warn where the systems are a week apart, as they are in a year that begins on Thursday."""
    has_iso_only = any(week.date("mmwr") is None for week in weeks.values())
    has_mmwr_only = any(week.date("iso") is None for week in weeks.values())
    is_iso_notation = not is_epi and all(_ISO_NOTATION.fullmatch(fold(cell)) for cell in weeks)
    if (has_iso_only or is_iso_notation) and not has_mmwr_only:
        return
    for cell, week in used.items():
        iso, mmwr = week.date("iso"), week.date("mmwr")
        if iso and mmwr and (mmwr > iso or has_mmwr_only):
            request.doubt(
                f"{cite(cell)} is read as the ISO week from {iso:%Y-%m-%d}, but the MMWR week of "
                f"that number begins on {mmwr:%Y-%m-%d}. {_CHOICE}"
            )
            return
