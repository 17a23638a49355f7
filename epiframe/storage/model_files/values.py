"""The form of a value: a number, date, expression, Series or walk, or one of those by label."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from epiframe.dates import looks_like_date, to_index
from epiframe.errors import ModelError
from epiframe.modeling.declared import changed, fingerprint
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import Expression, as_labels, is_number
from epiframe.modeling.parts import ByGroup, as_value
from epiframe.modeling.random_walk import RandomWalk
from epiframe.modeling.strata import Strata
from epiframe.storage.model_files.forms import (
    CHARACTERS,
    LOOKUPS,
    NUMBER,
    TEXT,
    WHOLE,
    Form,
    Kinds,
    Place,
    Record,
    entries,
    list_of,
    optional,
    pairs_of,
)
from epiframe.storage.model_files.formulas import EXPRESSION, FORMULAS, write_formula
from epiframe.storage.model_files.labels import (
    CHOICE,
    LABEL,
    NOT_FINITE,
    TIMESTAMP,
    date_text,
    in_zone,
    is_iso_date,
    plain,
    write_date,
    write_float,
    zone_name,
)

_BY_LABEL = "by label"


def _write_value(value: Any, place: Place) -> Any:
    if is_number(value):
        return write_float(value, place)
    if isinstance(value, pd.Timestamp):
        return write_date(value, place)
    if isinstance(value, Expression):
        data = write_formula(value, place)
        return f"({data})" if looks_like_date(data) else data
    if isinstance(value, Mapping):
        return _write_by_label(value, place)
    return VALUES.write(value, place)


def _read_value(data: Any, place: Place) -> Any:
    if isinstance(data, dict):
        if data.get("kind") == _BY_LABEL:
            return _read_by_label(data, place)
        is_formula = str(data.get("kind")) in FORMULAS.by_name.keys() - {NOT_FINITE.kind}
        return (EXPRESSION if is_formula else VALUES).read(data, place)
    if looks_like_date(data):  # whether it is one is for the constructor to say, as in Python
        place.count(len(data) * (not is_iso_date(data)), CHARACTERS)
        return TEXT.read(data, place)
    return NUMBER.read(data, place) if type(data) in (int, float) else EXPRESSION.read(data, place)


VALUE = Form(_write_value, _read_value)
_BY_KEY = pairs_of(LABEL, VALUE)
_GROUPS = pairs_of(LABEL, pairs_of(TEXT, CHOICE))


def _write_by_label(value: Mapping[Hashable, Any], place: Place) -> dict[str, Any]:
    pairs = [x[::2] for x in value.entries] if isinstance(value, ByGroup) else value.items()
    values = _BY_KEY.write(pairs, place / "values")
    # Keys on several axes overlap, and the last wins. Other tools may reorder an object's keys.
    if (
        isinstance(values, dict)
        and sum(any(x in values for x in a.labels) for a in place.strata.axes) > 1
    ):
        values = [list(pair) for pair in values.items()]
    written = {"kind": _BY_LABEL, "values": values}
    if isinstance(value, ByGroup):
        is_unset = isinstance(value.others, float) and math.isnan(value.others)
        written["others"] = None if is_unset else VALUE.write(value.others, place / "others")
        # A key is read when it is given, and an axis that is added later can change what it says.
        if groups := [x[:2] for x in value.entries if not _says(*x[:2], place.strata)]:
            written["groups"] = _GROUPS.write(groups, place / "groups")
    return written


def _says(key: Hashable, labels: Labels, strata: Strata) -> bool:
    try:
        return fingerprint(plain(strata.labels_of(key))) == fingerprint(plain(labels))
    except ModelError:
        return False


def _read_by_label(data: Any, place: Place) -> Mapping[Hashable, Any]:
    needed = ["values", "others"] if "groups" in data else ["values"]
    given = entries(data, place, ["kind", "values", "others", "groups"], needed)
    values = dict(_BY_KEY.read(given["values"], place / "values"))
    place.count(len(values) * place.strata.count, LOOKUPS)
    if "others" not in given:
        return values
    others = optional(VALUE).read(given["others"], place / "others")
    groups = dict(_GROUPS.read(given.get("groups", {}), place / "groups"))
    with place.blamed():
        for key in [key for key in groups if key not in values]:
            raise ModelError(f"groups has the key {key!r}, which values lacks.")
        found = [
            (key, as_labels(dict(groups[key])) if key in groups else place.strata.labels_of(key), x)
            for key, x in as_value(values).items()
        ]
        return ByGroup(math.nan if others is None else as_value(others), tuple(found))


def _dated(index: "pd.Index[Any]") -> "pd.Index[Any]":
    """Read an index of dates as a run would, however they are spelt."""
    if isinstance(index, pd.DatetimeIndex) or not (len(index) and all(map(looks_like_date, index))):
        return index
    return to_index([pd.Timestamp(x) if is_iso_date(x) else x for x in index], "its Series")


def _series(
    points: list[tuple[Hashable, float]], zone: str | None = None, name: Hashable = None
) -> "pd.Series[Any]":
    index = _dated(pd.Index([time for time, _ in points], tupleize_cols=False))
    if zone is not None and not isinstance(index, pd.DatetimeIndex):
        raise ModelError("it has a zone, so its points must be dates.")
    return pd.Series([value for _, value in points], in_zone(index, zone), name=name)


def _points_of(series: "pd.Series[Any]") -> list[Any]:
    index = _dated(series.index)
    times = map(date_text, index) if isinstance(index, pd.DatetimeIndex) else index
    values = series.to_numpy("int64" if series.dtype == "int64" else "float64", na_value=math.nan)
    zone = zone_name(getattr(index, "tz", None))
    return [zip(times, values.tolist(), strict=True), zone, series.name]


def _read_level(data: Any, place: Place) -> float:
    number = NUMBER.read(data, place)
    return int(data) if isinstance(data, int) and abs(data) < 2**63 else number


def _walk(
    initial: Any, sd: Expression, every: float = 7.0, steps: Sequence[float | None] = ()
) -> RandomWalk:
    fixed = tuple(math.nan if step is None else step for step in steps)
    return changed(RandomWalk(initial, sd, every), steps=fixed)


def _steps_of(walk: RandomWalk) -> list[Any]:
    return [walk.initial, walk.sd, walk.every, [None if math.isnan(x) else x for x in walk.steps]]


def _months(n: int = 1, years: int = 0, months: int = 0) -> pd.DateOffset:
    units: dict[str, Any] = {"years": years} if years else {}
    if months or not years:  # with no unit at all, it would be a day
        units["months"] = months
    return pd.DateOffset(n=n, **units)


def _offset(cls: type, *keys: str) -> Record:
    return Record(cls.__name__, lambda n=1, **given: cls(n, **given), dict.fromkeys(keys, WHOLE))


_ANCHORS: dict[type, list[str]] = {
    pd.offsets.Week: ["weekday"],
    **{cls: [] for cls in (pd.offsets.MonthBegin, pd.offsets.MonthEnd)},
    **{cls: ["startingMonth"] for cls in (pd.offsets.QuarterBegin, pd.offsets.QuarterEnd)},
    **{cls: ["month"] for cls in (pd.offsets.YearBegin, pd.offsets.YearEnd)},
}
VALUES = Kinds(
    {
        pd.Series: Record(
            "Series",
            _series,
            {
                "points": pairs_of(LABEL, Form(LABEL.write, _read_level)),
                "zone": optional(TEXT),
                "name": LABEL,
            },
            _points_of,
        ),
        RandomWalk: Record(
            "RandomWalk",
            _walk,
            {
                "initial": VALUE,
                "sd": EXPRESSION,
                "every": NUMBER,
                "steps": list_of(optional(NUMBER)),
            },
            _steps_of,
        ),
        pd.DateOffset: Record(
            "DateOffset",
            _months,
            dict.fromkeys(("n", "years", "months"), WHOLE),
            lambda offset: [offset.n, offset.kwds.get("years", 0), offset.kwds.get("months", 0)],
        ),
        **{cls: _offset(cls, "n", *keys) for cls, keys in _ANCHORS.items()},
    },
    TIMESTAMP,
    NOT_FINITE,
)
