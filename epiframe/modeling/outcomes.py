"""Outcomes: single numbers measured over a run. They combine by arithmetic."""

import attr
import attrs

from epiframe.errors import ModelError
from epiframe.modeling.declared import ADDED_LATER
from epiframe.modeling.expressions.syntax import Syntax
from epiframe.modeling.expressions.trees import Expression, Number, to_expression
from epiframe.modeling.interventions import Intervention


class Outcome(Expression):
    """A number measured over a whole run, whichever rows are recorded.

    The base of `Peak`, `Final`, `Total` and the like, for annotations. Arithmetic on outcomes gives
    an `Expression`, which can be measured as they are.

    Examples
    --------
    >>> import epiframe as ef
    >>> peak: ef.Outcome = ef.Peak("I")
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes={"per bed": peak / 50})
    >>> round(float(result.outcomes["per bed"]), 1)
    9.6
    """

    def _syntax(self) -> Syntax:
        subject = getattr(self, attrs.fields(type(self))[0].name)
        return Syntax("name", text=f"{type(self).__name__}({subject})")


def _intervention_name(value: Intervention | str) -> str:
    if isinstance(value, Intervention):
        return value.name or value._default_name
    if not isinstance(value, str):
        raise ModelError(f"Expected the name of an intervention, not {value!r}.")
    return value


@attr.s(auto_attribs=True, eq=False, repr=False)
class Peak(Outcome):
    """The highest value of an expression, found between rows too.

    Parameters
    ----------
    expr : str or expression

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"peak": ef.Peak("I")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["peak"])
    478
    """

    expr: Expression = attrs.field(converter=to_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class PeakTime(Outcome):
    """The day on which an expression first reaches its highest value.

    Parameters
    ----------
    expr : str or expression

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"day": ef.PeakTime("I")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["day"])
    21
    """

    expr: Expression = attrs.field(converter=to_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Final(Outcome):
    """The value of an expression at the end of the run.

    Parameters
    ----------
    expr : str or expression

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"recovered": ef.Final("R")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["recovered"])
    993
    """

    expr: Expression = attrs.field(converter=to_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Total(Outcome):
    """All who passed along a flow, or along a sum of flows.

    Parameters
    ----------
    flow : expression
    discount : number
        Per year: a person who passes after y years counts ``(1 + discount) ** -y`` times.

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"cases": ef.Total("infection")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["cases"])
    992
    """

    flow: Expression = attrs.field(converter=to_expression)
    discount: Expression = attrs.field(
        default=Number(0.0), converter=to_expression, metadata=ADDED_LATER
    )

    def _syntax(self) -> Syntax:
        # An outcome in a list is named as written, and must not take the plain total's name.
        discount = f", discount={self.discount}" if is_discounted(self) else ""
        return Syntax("name", text=f"{type(self).__name__}({self.flow}{discount})")


def is_discounted(total: Total) -> bool:
    """Tell whether a total's discount is anything but a plain 0."""
    return not (isinstance(total.discount, Number) and total.discount.value == 0)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Duration(Outcome):
    """The days for which a condition held.

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"days": ef.Duration("I > 100")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["days"])
    30
    """

    condition: Expression = attrs.field(converter=to_expression)


@attr.s(auto_attribs=True, eq=False, repr=False)
class DaysActive(Outcome):
    """The days for which the named intervention was active. With `each`, their mean over people.

    Examples
    --------
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), name="masks", start=10, duration=20)
    >>> outcomes = {"days": ef.DaysActive("masks")}
    >>> result = ef.simulate(ef.models.SIR(), 100, [masks], outcomes=outcomes)
    >>> round(result.outcomes["days"])
    20
    """

    name: str = attrs.field(converter=_intervention_name)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Activations(Outcome):
    """How many times the named intervention started. With `each`, its copies add up.

    Examples
    --------
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), name="masks", start=10, duration=20)
    >>> outcomes = {"starts": ef.Activations("masks")}
    >>> result = ef.simulate(ef.models.SIR(), 100, [masks], outcomes=outcomes)
    >>> round(result.outcomes["starts"])
    1
    """

    name: str = attrs.field(converter=_intervention_name)


@attr.s(auto_attribs=True, eq=False, repr=False)
class Spend(Outcome):
    """What all interventions cost, by their `cost_per_day` and `cost_once`.

    Parameters
    ----------
    discount : number
        Per year: a cost after y years counts ``(1 + discount) ** -y`` times.

    Examples
    --------
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), duration=20, cost_per_day=100)
    >>> outcomes = {"cost": ef.Spend()}
    >>> result = ef.simulate(ef.models.SIR(), 100, [masks], outcomes=outcomes)
    >>> round(result.outcomes["cost"])
    2000
    """

    discount: Expression = attrs.field(default=Number(0.0), converter=to_expression)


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

    Examples
    --------
    >>> import epiframe as ef
    >>> outcomes = {"days ill": ef.Integral("I")}
    >>> result = ef.simulate(ef.models.SIR(), 100, outcomes=outcomes)
    >>> round(result.outcomes["days ill"])
    9926
    """

    expr: Expression = attrs.field(converter=to_expression)
    discount: Expression = attrs.field(default=Number(0.0), converter=to_expression)
    rule: str = attrs.field(default="solver")

    @rule.validator
    def _check_rule(self, _: object, rule: str) -> None:
        if rule not in ("solver", "steps"):
            raise ModelError(f"Integral: rule is 'solver' or 'steps', not {rule!r}.")
