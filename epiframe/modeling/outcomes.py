"""Outcomes: single numbers measured over a run. They combine by arithmetic."""

from typing import Any

import attr
import attrs

from epiframe.errors import ModelError
from epiframe.modeling.expressions import Expression, Number, as_expression
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.syntax import Syntax


class Outcome(Expression):
    """A number measured over a whole run, whichever rows are recorded."""

    def _syntax(self) -> Syntax:
        subject = getattr(self, attrs.fields(type(self))[0].name)
        return Syntax("name", text=f"{type(self).__name__}({subject})")


def _intervention_name(value: object) -> str:
    if isinstance(value, Intervention):
        return value.name or value._default_name
    if not isinstance(value, str):
        raise ModelError(f"Expected the name of an intervention, not {value!r}.")
    return value


@attr.s(auto_attribs=True, eq=False, repr=False)
class Peak(Outcome):
    """The highest value of an expression, found between rows too."""

    expr: Expression = attrs.field(converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class PeakTime(Outcome):
    """The day on which an expression first reaches its highest value."""

    expr: Expression = attrs.field(converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Final(Outcome):
    """The value of an expression at the end of the run."""

    expr: Expression = attrs.field(converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Total(Outcome):
    """All who passed along a flow."""

    flow: Expression = attrs.field(converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Duration(Outcome):
    """The days for which a condition held."""

    condition: Expression = attrs.field(converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class DaysActive(Outcome):
    """The days for which the named intervention was active."""

    name: str = attrs.field(converter=_intervention_name)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Activations(Outcome):
    """How many times the named intervention started."""

    name: str = attrs.field(converter=_intervention_name)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Spend(Outcome):
    """What all interventions cost, by their `cost_per_day` and `cost_once`.

    Parameters
    ----------
    discount : number
        Per year: a cost after y years counts ``(1 + discount) ** -y`` times.
    """

    discount: Expression = attrs.field(default=Number(0.0), converter=as_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Integral(Outcome):
    """An expression added up over time: ``Integral("I")`` is the days spent ill.

    Parameters
    ----------
    expr : expression
    discount : number
        Per year: a value after y years counts ``(1 + discount) ** -y`` times.
    rule : {"solver", "steps"}
        "solver" integrates at the solver's own order. "steps" is the textbook sum for a fixed
        step: dt times the value at every step, both ends included.
    """

    expr: Expression = attrs.field(converter=as_expression)
    discount: Expression = attrs.field(default=Number(0.0), converter=as_expression)
    rule: str = attrs.field(default="solver")

    @rule.validator
    def _check_rule(self, _: Any, rule: str) -> None:
        if rule not in ("solver", "steps"):
            raise ModelError(f"Integral: rule is 'solver' or 'steps', not {rule!r}.")
