"""Numbers that note how close their comparisons were.

A condition written as a Python function answers only yes or no, which says nothing of a crossing
that comes and goes between two calls. How nearly its comparisons went the other way does.
"""

import operator
from collections.abc import Callable


class Traced(float):
    """A float that adds the gap of each comparison to a list, as do its sums and products."""

    __slots__ = ("gaps",)
    gaps: list[float]
    __hash__ = float.__hash__

    def __reduce__(self) -> tuple[object, ...]:
        return float, (float(self),)


def traced(value: float, gaps: list[float]) -> Traced:
    """Make a traced number."""
    number = Traced(value)
    number.gaps = gaps
    return number


def _arithmetic(name: str) -> Callable[..., object]:
    def method(self: Traced, *others: object) -> object:
        result = getattr(float, name)(self, *others)
        return traced(result, self.gaps) if type(result) is float else result

    return method


def _comparison(compare: Callable[[float, float], object]) -> Callable[..., object]:
    def method(self: Traced, other: float) -> object:
        if isinstance(other, (int, float)):
            self.gaps.append(abs(float(self) - float(other)))
        return compare(float(self), float(other) if isinstance(other, Traced) else other)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "mod"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Traced, _method, _arithmetic(_method))
for _method in ("__neg__", "__abs__"):
    setattr(Traced, _method, _arithmetic(_method))
for _name in ("lt", "le", "gt", "ge"):
    setattr(Traced, f"__{_name}__", _comparison(getattr(operator, _name)))
