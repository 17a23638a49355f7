"""The forms of labels and of dates, neither of which JSON has types enough for."""

# ruff: noqa: PLW0108 (a record takes its keys from the signature, which these constructors lack)

import datetime
import decimal
import fractions
import functools
import math
import re
import zoneinfo
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from epiframe.errors import ModelError, nearest
from epiframe.storage.model_files.forms import (
    NUMBER,
    TEXT,
    WHOLE,
    Form,
    Kinds,
    Place,
    Record,
    list_of,
    one_of,
    optional,
)

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d)?)?")
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}


@functools.cache
def _zones() -> set[str]:
    return zoneinfo.available_timezones()


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """Name a time zone, unless it is a fixed offset, which the dates themselves show."""
    if zone is None or zone.utcoffset(None) is not None:
        return None
    # Those of zoneinfo, pytz and dateutil. The last knows only the file that it came from.
    name = next(filter(None, [getattr(zone, x, None) for x in ("key", "zone", "_filename")]), "")
    if (name := name.rpartition("zoneinfo/")[2]) not in _zones():
        raise ModelError(f"the time zone {zone} has no name. Give one such as 'Europe/London'.")
    return name


def in_zone(dates: Any, zone: str | None) -> Any:
    """Put a Timestamp or an index in a zone. Only a listed one is looked for on the disk."""
    if zone is None:
        return dates
    if zone not in _zones():
        guess = nearest(zone, sorted(_zones())) or "Europe/London"
        raise ModelError(f"unknown time zone {zone[:60]!r}. Give one such as {guess!r}.")
    if dates.tz is None:
        raise ModelError("with a zone, a date needs its offset, as in 2021-06-01 00:00+01:00.")
    return dates.tz_convert(zoneinfo.ZoneInfo(zone))


def is_iso_date(value: object) -> bool:
    """Tell whether a value is text that `date_text` could have written."""
    return isinstance(value, str) and _ISO_DATE.fullmatch(value) is not None


def date_text(stamp: datetime.datetime) -> str:
    """Write a date, with its time and its offset if it has them."""
    return stamp.isoformat(sep=" ").removesuffix(" 00:00:00")


def _timestamp(time: str, zone: str | None = None) -> pd.Timestamp:
    if not is_iso_date(time):
        raise ModelError(f"{time[:60]!r} is not a date. Write year-month-day, as '2020-03-23'.")
    stamp: pd.Timestamp = in_zone(pd.Timestamp(time), zone)
    return stamp


def _dated(stamp: datetime.datetime) -> tuple[str, str | None]:
    return date_text(stamp), zone_name(stamp.tzinfo)


_DATED = {"time": TEXT, "zone": optional(TEXT)}
TIMESTAMP = Record("Timestamp", _timestamp, _DATED, _dated)
NOT_FINITE = Record(
    "Number", lambda value: _NOT_FINITE[value], {"value": one_of(*_NOT_FINITE)}, lambda x: [repr(x)]
)


def write_float(value: float, place: Place) -> Any:
    """Write a number, as a record if JSON has none for it."""
    return (NUMBER if math.isfinite(value) else NOT_FINITE).write(value, place)


def write_date(stamp: pd.Timestamp, place: Place) -> Any:
    """Write a date where text can stand for one."""
    written = TIMESTAMP.write(stamp, place)
    return written if "zone" in written else written["time"]


def plain(label: Any) -> Any:
    """Return the built-in value that a label equals, as for one of NumPy's or a named tuple."""
    if isinstance(label, (np.datetime64, np.timedelta64)):
        return pd.Timestamp(label) if isinstance(label, np.datetime64) else pd.Timedelta(label)
    if isinstance(label, np.generic):
        return label.item()
    if isinstance(label, tuple):
        return tuple(map(plain, label))
    if isinstance(label, str):
        return "".join(label)  # an enumeration's `str` is not its value
    kind = next((x for x in (bool, int, float) if isinstance(label, x)), None)
    return label if kind is None else kind(label)


def _write_label(label: Hashable, place: Place) -> Any:
    label = plain(label)
    if isinstance(label, tuple):
        return LABELS.write(label, place)
    is_number = isinstance(label, int) or (isinstance(label, float) and math.isfinite(label))
    return (
        label if label is None or is_number or isinstance(label, str) else RARE.write(label, place)
    )


def _read_label(data: Any, place: Place) -> Hashable:
    if isinstance(data, list):
        return tuple(LABELS.read(data, place))
    form = {dict: RARE.form, str: TEXT, float: NUMBER}.get(
        dict if isinstance(data, dict) else type(data)
    )
    label: Hashable = data if form is None else form.read(data, place)
    with place.blamed():
        hash(label)
    return label


LABEL = Form(_write_label, _read_label)
LABELS = list_of(LABEL)


def _write_choice(labels: tuple[Hashable, ...], place: Place) -> Any:
    written = LABELS.write(labels, place)
    return written[0] if len(written) == 1 and not isinstance(written[0], list) else written


# One label, or a list of them. A lone label that is a tuple keeps the list around it.
CHOICE = Form(
    _write_choice,
    lambda data, place: LABELS.read(data if isinstance(data, list) else [data], place),
)


def _period(time: str, freq: str) -> pd.Period:
    return _timestamp(time).to_period(freq)


RARE = Kinds(
    {
        float: NOT_FINITE,
        pd.Timestamp: TIMESTAMP,
        datetime.datetime: Record(
            "datetime",
            lambda time, zone=None: _timestamp(time, zone).to_pydatetime(),
            _DATED,
            _dated,
        ),
        datetime.date: Record(
            "date",
            lambda time: datetime.date.fromisoformat(time),
            {"time": TEXT},
            lambda x: [str(x)],
        ),
        pd.Period: Record(
            "Period",
            _period,
            {"time": TEXT, "freq": TEXT},
            lambda period: [date_text(period.start_time), period.freqstr],
        ),
        pd.Timedelta: Record(
            "Timedelta",
            lambda days, nanoseconds=0: pd.Timedelta(days=days, nanoseconds=nanoseconds),
            {"days": WHOLE, "nanoseconds": WHOLE},
            lambda x: [x.days, (x.seconds * 10**6 + x.microseconds) * 1000 + x.nanoseconds],
        ),
        datetime.timedelta: Record(
            "timedelta",
            lambda days, seconds=0, microseconds=0: datetime.timedelta(days, seconds, microseconds),
            dict.fromkeys(("days", "seconds", "microseconds"), WHOLE),
        ),
        pd.Interval: Record(
            "Interval",
            lambda left, right, closed: pd.Interval(left, right, closed),
            {"left": LABEL, "right": LABEL, "closed": one_of("left", "right", "both", "neither")},
        ),
        range: Record(
            "range",
            lambda start, stop, step=1: range(start, stop, step),
            dict.fromkeys(("start", "stop", "step"), WHOLE),
        ),
        frozenset: Record(
            "frozenset", lambda of: frozenset(of), {"of": LABELS}, lambda x: [sorted(x, key=repr)]
        ),
        bytes: Record(
            "bytes", lambda of: of.encode("latin-1"), {"of": TEXT}, lambda x: [x.decode("latin-1")]
        ),
        decimal.Decimal: Record(
            "Decimal", lambda of: decimal.Decimal(of), {"of": TEXT}, lambda x: [str(x)]
        ),
        fractions.Fraction: Record(
            "Fraction",
            lambda numerator, denominator: fractions.Fraction(numerator, denominator),
            dict.fromkeys(("numerator", "denominator"), WHOLE),
        ),
        type(...): Record("all", lambda: ..., {}),
    }
)
