"""The rules where groups are added up, as in a condition or an outcome.

People stand for their total, and a parameter that differs between groups for its mean over people.
But `cost * I` is each group's cost times its own people. So both keep their value by group for as
long as they could yet be multiplied together.
"""

from collections.abc import Sequence
from typing import Generic

import attrs

from epiframe.lowering.meaning.quantities import Ambiguity, Differing, Quantity, V
from epiframe.lowering.meaning.sizes import Sizes, branches, distinct
from epiframe.lowering.meaning.views import View, mean_weights, unpacked

_SUMS = frozenset({"+", "-", "negative", "where"})
_ROUNDING = 1e-9


class Sums(Generic[V]):
    """Adds up people, takes the mean of parameters, and pairs the two in products."""

    def __init__(self, sizes: Sizes[V]) -> None:
        self.sizes, self.arithmetic, self.strata = sizes, sizes.arithmetic, sizes.strata

    def total(self, each: V, view: View) -> V:
        """Add up people over the groups in a view."""
        return self.arithmetic.add_up(self.within(each, view), view.kept or frozenset())

    def within(self, each: V, view: View) -> V:
        """Leave out the people of the groups that are not in a view."""
        if view.mask is None:
            return each
        mask = self.arithmetic.by_group(unpacked(view.mask, self.strata))
        return self.arithmetic.apply("where", mask, each, self.arithmetic.constant(0))

    def people(self, own: Quantity[V], view: View) -> Quantity[V]:
        """Return the total of people who are given by group."""
        total = self.total(own.value, view)
        return attrs.evolve(own, value=total, each=own.value, is_people=True, as_count=None)

    def parameter(
        self, name: str, own: Quantity[V], view: View, *, may_change: bool
    ) -> Quantity[V]:
        """Return the mean of a parameter that is given by group, whose spread may change or not."""
        apply, weights = self.arithmetic.apply, mean_weights(view, self.strata)

        def mean_of(each: V) -> V:
            weighted = apply("*", self.arithmetic.by_group(weights), each)
            return self.arithmetic.add_up(weighted, view.kept or frozenset())

        mean = attrs.evolve(own, value=mean_of(own.value), labelled=(), as_count=None)
        kept = (view.kept or ()) if view.is_per_copy else ()
        if self.strata.added_up(unpacked(view.mask, self.strata).astype(float), kept).max() == 1:
            return mean
        spread = mean_of(apply("abs", apply("-", own.value, mean.value)))
        rounding = apply("*", apply("abs", mean.value), self.arithmetic.constant(_ROUNDING))
        mean.differing = (Differing(name, None if may_change else apply(">", spread, rounding)),)
        mean.each, mean.is_mean = own.value, True
        return mean

    def combine(
        self, op: str, operands: Sequence[Quantity[V]], view: View, written: object
    ) -> Quantity[V]:
        """Apply an operation. `written` is what messages call the result."""
        if all(x.each is None for x in operands):
            return self.sizes.combine(op, operands, view, written)
        # In `I / (cost * N)`, the cost could as well go with `I`.
        is_crowded = op in ("*", "/") and all(x.is_people for x in operands)
        weights = distinct([x.differing for x in operands[op == "/" :]])
        operands = self._staying_by_group(op, operands, written)
        result = self.sizes.combine(op, operands, view, written)
        by_group = [x for x in operands if x.each is not None]
        if not by_group:
            return result
        eaches = [x.value if x.each is None else x.each for x in operands]
        result.each = self.arithmetic.apply(self.sizes.operator(op, operands), *eaches)
        result.is_people = any(x.is_people for x in by_group)
        result.differing = distinct([x.differing for x in by_group])
        result.multiplies_people = (is_crowded and op == "*") or any(
            x.multiplies_people for x in by_group
        )
        is_paired = result.is_people and any(x.is_parameter for x in by_group)
        if is_paired:
            result.value, result.as_count = self.total(result.each, view), None
        elif not result.is_people:
            result.is_mean = all(x.is_mean for x in by_group) and _is_linear(op, operands)
        if is_crowded or (is_paired and result.multiplies_people):
            return result.with_ambiguities(*[self._which_people(x, written) for x in weights])
        return result

    def _staying_by_group(
        self, op: str, operands: Sequence[Quantity[V]], written: object
    ) -> list[Quantity[V]]:
        """Reduce to one number each operand whose groups can no longer matter."""
        if op in ("*", "/"):
            first, second = operands
            is_factor = second.is_people and (op == "/" or first.is_people)
            return [first, self.reduced(second, written) if is_factor else second]
        terms = branches(op, operands)
        if op in _SUMS and all(x.is_people or x.literal == 0 for x in terms):
            return list(operands)
        meets_people = any(x.reads_people and not x.is_parameter for x in terms)
        return [self.reduced(x, written) if meets_people else x for x in operands]

    def reduced(
        self, quantity: Quantity[V], written: object, *, is_shown: bool = False
    ) -> Quantity[V]:
        """Settle on the one number. A mean is no surprise only if all that it does is be shown."""
        if quantity.each is None:
            return quantity
        is_plain = is_shown and quantity.is_mean and not quantity.reads_people
        doubtful = quantity.differing if quantity.is_parameter and not is_plain else ()
        reduced = attrs.evolve(quantity, each=None, is_people=False, differing=())
        return reduced.with_ambiguities(*[self._mean_taken(x, written) for x in doubtful])

    def selected(self, inner: Quantity[V], view: View, written: object) -> Quantity[V]:
        """Take a quantity out of the selection that it was read in, whose view is given."""
        if not (inner.is_people and inner.each is not None):
            return self.reduced(inner, written, is_shown=True)
        each = self.within(inner.each, view)
        return attrs.evolve(inner, each=each, differing=(), multiplies_people=False)

    def _mean_taken(self, parameter: Differing[V], written: object) -> Ambiguity[V]:
        name, everyone = parameter.name, self.strata.everyone
        message = (
            f"{name} differs between groups, and {written} takes its mean over people. For that "
            f"mean, write {name}.sel({everyone}). For each group's own, multiply it straight by "
            f"people, as in {name} * I, or write a term for each group with .sel(...)."
        )
        return Ambiguity("mean", message, parameter.evidence)

    def _which_people(self, parameter: Differing[V], written: object) -> Ambiguity[V]:
        name, everyone = parameter.name, self.strata.everyone
        message = (
            f"{name} differs between groups, and in {written} it could go with either of the "
            "people in it. It goes with those that it meets first, and the others are totals. "
            f"Say which, as in ({name} * S).sel({everyone}) * I."
        )
        return Ambiguity("pairing", message, parameter.evidence)


def _is_linear(op: str, operands: Sequence[Quantity[V]]) -> bool:
    """Tell whether the mean of a result is the result of the means."""
    is_by_group = [x.each is not None for x in operands]
    if op == "*":
        return not all(is_by_group)
    if op in ("/", "where"):
        return not is_by_group[op == "/"]
    return op in _SUMS
