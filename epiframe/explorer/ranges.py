"""The stops of a slider: round numbers over a range, and the value that it starts at."""

import math
from collections.abc import Iterable
from decimal import Decimal
from typing import TypeAlias

Bounds: TypeAlias = tuple[float, float]

ANY, NOT_NEGATIVE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
_MOST_STOPS, _MOST_DAYS = 200, 400
_REACH = 3  # without a bound, a slider goes to this many times its value
_WIDE = 25  # a range this many times its value gets stops in proportion to their size
_IN_A_DECADE = (10, 11, 12, 13, 15, 16, 18, 20, 22, 25, 27, 30, 35, 40, 45, 50, 60, 70, 80, 90)


def round_up(size: float) -> Decimal:
    """Return the first of 1, 2, 5, 10 and so on, at any scale, that is at least some size."""
    power = Decimal(10) ** math.floor(math.log10(size))
    return next(power * k for k in (1, 2, 5, 10) if float(power * k) >= size * (1 - 1e-9))


def range_around(value: float, bounds: Bounds, size: float = 0.0) -> Bounds:
    """Take the bounds that there are, and otherwise reach a few times a value, or some size."""
    low, high = bounds
    reach = float(f"{min(_REACH * max(abs(value), abs(size)), 1e300):.2g}") or 1.0
    if not math.isfinite(low):
        low = 0.0 if value >= 0 < high else -reach
    return low, high if math.isfinite(high) else reach


def stops(value: float, ends: Bounds, *, is_whole: bool = False) -> tuple[float, ...]:
    """List the stops of a slider. They are even, unless that would be coarse near its value."""
    low, high = ends
    if not is_whole and low >= 0 and 0 < value * _WIDE < high - low:
        return in_decades(value, (low, high), value / 10, _IN_A_DECADE)
    return _even(value, ends, max(is_whole, (high / 2 - low / 2) / (_MOST_STOPS / 2)))


def day_stops(value: float, ends: Bounds) -> tuple[float, ...]:
    """List the stops of a slider for a time: whole days, if there are enough."""
    days = ends[1] - ends[0]
    return _even(value, ends, max(days / _MOST_DAYS, 1 if days >= 10 else days / 50))


def in_decades(
    value: float, ends: Bounds, least: float, multiples: Iterable[int]
) -> tuple[float, ...]:
    """List the same multiples of each power of ten, from some least size up."""
    powers = range(math.floor(math.log10(least)) - 1, math.ceil(math.log10(ends[1])))
    found = [float(f"{k}e{power}") for k in multiples for power in powers]
    return _with_ends([x for x in found if x >= least], value, ends)


def _even(value: float, ends: Bounds, least_step: float) -> tuple[float, ...]:
    step = round_up(least_step)
    first, last = math.floor(ends[0] / float(step)), math.ceil(ends[1] / float(step))
    return _with_ends([float(step * k) for k in range(first, last + 1)], value, ends)


def _with_ends(found: Iterable[float], value: float, ends: Bounds) -> tuple[float, ...]:
    """Add the ends, and the value itself, so that a slider that is moved back rounds nothing."""
    inside = [x for x in found if ends[0] < x < ends[1] and not math.isclose(x, value)]
    return tuple(sorted({value, *ends, *inside}))
