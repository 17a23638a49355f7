"""A parameter's value that drifts at random."""

from typing import Any

import attr
import attrs

from epiframe.dates import to_days
from epiframe.errors import ModelError
from epiframe.hints import Length
from epiframe.modeling.declared import Declared
from epiframe.modeling.expressions.trees import (
    Expression,
    ExpressionLike,
    as_expression,
    as_float,
    is_number,
    to_expression,
)

_SHORTEST_INTERVAL = 1e-5  # days


def _to_initial(initial: ExpressionLike) -> Any:
    return as_float(initial) if is_number(initial) else as_expression(initial)


def _to_interval(every: Length) -> float:
    days = to_days(every, "every")
    if days < _SHORTEST_INTERVAL:
        raise ModelError(f"every is the days between a RandomWalk's steps, and cannot be {days:g}.")
    return days


@attr.s(auto_attribs=True, eq=False, repr=False)
class RandomWalk(Declared):
    """A parameter's value whose logarithm takes a normal step every so many days.

    A simulation draws the steps from its seed, whatever the solver. A column of `vary` with the
    parameter's name gives `initial`, and one such as ``"beta.step[1]"`` fixes a step.

    Parameters
    ----------
    initial : number or expression
        The value until the first step. An expression goes on being read, and the walk scales it.
    sd : number or parameter
        The standard deviation of each step in the logarithm.
    every : float or timedelta
        The days between steps, and from day 0 to the first.

    Attributes
    ----------
    steps : tuple of float
        The steps that are fixed, from the first on. NaN stands for one that is drawn.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(beta=ef.RandomWalk(0.4, sd=0.1, every=7))
    >>> ef.simulate(model, 20, seed=1)["beta"].nunique()
    3
    """

    initial: Any = attrs.field(converter=_to_initial)
    sd: Expression = attrs.field(converter=to_expression)
    every: float = attrs.field(default=7.0, converter=_to_interval)
    steps: tuple[float, ...] = attrs.field(default=(), init=False)

    def __repr__(self) -> str:
        initial = f"{self.initial:.12g}" if isinstance(self.initial, float) else self.initial
        fixed = sum(step == step for step in self.steps)  # noqa: PLR0124 (NaN is not)
        call = f"RandomWalk({initial}, sd={self.sd}, every={self.every:g})"
        return f"{call} with {fixed} of its steps fixed" if fixed else call
