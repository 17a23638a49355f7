"""The rules where groups are kept apart, as in a rate: what grows with a group's size.

Dividing people into groups must change no total. So a rate per person cannot depend on a group's
size, and a number of people must be in proportion to it: `mu * N` is so already, and 300 doses are
shared out. Where neither can be had, there is an ambiguity.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Generic

import attrs

from epiframe.lowering.meaning.quantities import Ambiguity, Arithmetic, Labelled, Quantity, V
from epiframe.lowering.meaning.views import View, kept_axes, recipients_shares, unpacked
from epiframe.modeling.expressions.syntax import COMPARISONS
from epiframe.modeling.strata import Strata

_ALIKE = frozenset({"+", "-", "minimum", "maximum", "where", "negative", "abs"})
_SAME_DEGREE = 1e-9


def branches(op: str, operands: Sequence[Quantity[V]]) -> Sequence[Quantity[V]]:
    """Leave out the condition of a `where`."""
    return operands[1:] if op == "where" else operands


class Sizes(Generic[V]):
    """Works out values and degrees, and shares numbers of people among groups."""

    def __init__(self, arithmetic: Arithmetic[V], strata: Strata) -> None:
        self.arithmetic, self.strata = arithmetic, strata
        self.headcounts: set[str] = set()  # the parameters that have been read as people

    def combine(
        self, op: str, operands: Sequence[Quantity[V]], view: View, written: object
    ) -> Quantity[V]:
        """Apply an operation. `written` is what messages call the result."""
        result = self._combined(op, operands, view, written)
        if op in _ALIKE:
            terms = branches(op, operands)
            if any(x.as_count or (x.literal != 0 and x.degree <= 0 < result.degree) for x in terms):
                counts = [*operands[: -len(terms)], *[self.count(x, view) for x in terms]]
                result.as_count = self._combined(op, counts, view, written)
        elif op in ("*", "/"):
            for place, factor in enumerate(operands[: 2 if op == "*" else 1]):
                if factor.as_count and not result.as_count:
                    counts = [*operands[:place], factor.as_count, *operands[place + 1 :]]
                    result.as_count = self._combined(op, counts, view, written)
        return result

    def _combined(
        self, op: str, operands: Sequence[Quantity[V]], view: View, written: object
    ) -> Quantity[V]:
        degree, is_consistent = _degree(op, operands)
        is_sum = op == "+" and all(x.compartments for x in operands)
        result = Quantity(
            self.arithmetic.apply(self.operator(op, operands, view), *[x.value for x in operands]),
            literal=_literal(op, operands),
            reads_people=any(x.reads_people for x in operands),
            compartments=sum(x.compartments for x in operands) if is_sum else 0,
            degree=degree,
        )
        result.ambiguities = distinct([x.ambiguities for x in operands])
        if not self.strata.axes:
            return result
        result.labelled_axes = frozenset().union(*[x.labelled_axes for x in operands])
        if op in _ALIKE or op in ("*", "/"):
            proportional = operands[:1] if op == "/" else branches(op, operands)
            result.labelled = distinct([x.labelled for x in proportional])
        return result if is_consistent else self.depending_on_size(result, view, written)

    def operator(self, op: str, operands: Sequence[Quantity[V]], view: View | None = None) -> str:
        """Make a division by people give 0 where there is nobody."""
        if op != "/":
            return op
        divisor = operands[1]
        is_of_group = divisor.degree > 0 and self.arithmetic.is_grouped(divisor.value)
        is_of_group &= not (view and view.is_per_copy)
        return "ratio" if divisor.compartments > 1 or is_of_group else op

    def depending_on_size(self, quantity: Quantity[V], view: View, written: object) -> Quantity[V]:
        """Question a quantity that dividing into groups changes, unless labels allow for it."""
        if view.is_per_copy or quantity.labelled_axes.issuperset(kept_axes(view, self.strata)):
            return quantity
        message = (
            f"{written} reads each group's own people, so it changes with how finely they are "
            f"divided. For everyone's total, select them, as in I.sel({self.strata.everyone}). "
            "For each group's own, use a share such as I / N, or make the number that they meet "
            "a parameter with a value for each group."
        )
        return quantity.with_ambiguities(Ambiguity("size", message))

    def count(self, quantity: Quantity[V], view: View) -> Quantity[V]:
        """Read a quantity as a number of people, and return each group's part of it."""
        known = quantity.as_count
        if known and abs(known.degree - max(quantity.degree, 1)) < _SAME_DEGREE:
            return known
        if quantity.degree > 0 or quantity.literal == 0 or view.is_per_copy:
            return quantity
        ambiguities = [
            x for given in quantity.labelled for x in self._ambiguities_of(given, quantity, view)
        ]
        self.headcounts.update(given.name for given in quantity.labelled)
        value = quantity.value
        if self.strata.axes and view.keeps_groups:
            value = self.arithmetic.apply("*", value, self.shares(quantity.labelled, view))
        shared = attrs.evolve(quantity, value=value, degree=quantity.degree + 1, as_count=None)
        shared.literal, shared.labelled = None, ()
        return shared.with_ambiguities(*ambiguities)

    def shares(self, labelled: Sequence[Labelled[V]], view: View) -> V:
        """Return each group's share of a number. One that was given its own gets all of that."""
        arithmetic = self.arithmetic
        shares = arithmetic.by_group(recipients_shares(view, self.strata))
        if not labelled:
            return shares
        return arithmetic.apply("where", self.named_in(labelled), arithmetic.constant(1), shares)

    def named_in(self, labelled: Sequence[Labelled[V]]) -> V:
        """Mark the groups that were given their own value of any of some parameters."""
        flags = [given.is_named for given in labelled] or [self.arithmetic.constant(0)]
        return functools.reduce(functools.partial(self.arithmetic.apply, "maximum"), flags)

    def _ambiguities_of(
        self, given: Labelled[V], count: Quantity[V], view: View
    ) -> list[Ambiguity[V]]:
        if not given.axes:
            return []
        apply, one = self.arithmetic.apply, self.arithmetic.constant(1)
        is_share = apply("and", apply(">", one, given.value), apply(">", count.value, one))
        is_given = apply(
            "*", given.is_named, self.arithmetic.by_group(unpacked(view.recipients, self.strata))
        )
        looks_like_share = Ambiguity(
            "share",
            f"{given.name} has values by label, so each group gets all the people that this comes "
            f"to, though {given.name} looks like a share. If that is meant, give the people "
            "themselves by label. To share them among groups by size, write the number as a rate "
            f"times N, as in {given.name} * 0.001 * N.",
            apply("and", is_given, is_share),
        )
        return [
            looks_like_share,
            *self.repeated(given.name, given.axes, view, apply("*", is_given, count.value)),
        ]

    def repeated(
        self, name: str, axes: frozenset[str], view: View, evidence: V | None = None
    ) -> list[Ambiguity[V]]:
        """Question people who are given for the labels of only some axes."""
        others = [axis for axis in kept_axes(view, self.strata) if axis not in axes]
        message = (
            f"{name} is people by {' and '.join(sorted(axes))}, and every {' and '.join(others)} "
            "gets the whole of that value. If that is meant, give a value for each group, with a "
            "tuple of labels as the key. To share a value among them, give it to a flow or an "
            "action on a selection, such as S.sel(age='old')."
        )
        return [Ambiguity("repeated", message, evidence)] if others else []


def distinct(lists: Sequence[tuple[V, ...]]) -> tuple[V, ...]:
    """Join tuples, without repeats."""
    return tuple(dict.fromkeys(itertools.chain.from_iterable(lists)))


def _literal(op: str, operands: Sequence[Quantity[V]]) -> float | None:
    """Follow written numbers as far as an exponent such as -1 or 2 / 3 needs."""
    first, last = operands[0].literal, operands[-1].literal
    if first is None or not last:
        return None
    return -first if op == "negative" else first / last if op == "/" else None


def _degree(op: str, operands: Sequence[Quantity[V]]) -> tuple[float, bool]:
    """Return the degree of a result, and whether it really grows with that one power."""
    first, last = operands[0].degree, operands[-1].degree
    if op in ("*", "/"):
        return first + last if op == "*" else first - last, True
    if op in _ALIKE or op in COMPARISONS:
        degrees = [x.degree for x in branches(op, operands) if x.literal != 0] or [0]
        return 0 if op in COMPARISONS else max(degrees), max(degrees) - min(degrees) < _SAME_DEGREE
    power = 0.5 if op == "sqrt" else operands[-1].literal if op == "**" else None
    if power is not None:
        return first * power, True
    return first if op in ("**", "floor") else 0, max(abs(first), abs(last)) < _SAME_DEGREE
