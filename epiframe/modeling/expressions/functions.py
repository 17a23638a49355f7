"""The names and functions that users build expressions from."""

from collections.abc import Hashable, Mapping
from typing import Protocol

import pandas as pd

from epiframe.dates import days_if_timedelta
from epiframe.errors import ModelError
from epiframe.hints import Keyed, Length
from epiframe.modeling.expressions.built_in import WEEK, YEAR
from epiframe.modeling.expressions.trees import Expression, ExpressionLike, Name, apply, through

t = Name("t")
N = Name("N")
rt = Name("rt")
weekday = Name("weekday")
day_of_year = Name("day_of_year")
year, week = YEAR, WEEK


def exp(x: ExpressionLike) -> Expression:
    """Return the exponential of an expression.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.exp(-ef.t / 10)].iloc[-1]), 2)
    0.37
    """
    return apply("exp", x)


def log(x: ExpressionLike) -> Expression:
    """Return the natural logarithm of an expression.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.log("I")].iloc[-1]), 2)
    3.92
    """
    return apply("log", x)


def sqrt(x: ExpressionLike) -> Expression:
    """Return the square root of an expression.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.sqrt("I")].iloc[-1]), 2)
    7.1
    """
    return apply("sqrt", x)


def sin(x: ExpressionLike) -> Expression:
    """Return the sine of an expression in radians.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.sin(ef.t / 58.1)].iloc[-1]), 2)
    0.17
    """
    return apply("sin", x)


def cos(x: ExpressionLike) -> Expression:
    """Return the cosine of an expression in radians.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.cos(ef.t / 58.1)].iloc[-1]), 2)
    0.99
    """
    return apply("cos", x)


def tanh(x: ExpressionLike) -> Expression:
    """Return the hyperbolic tangent of an expression.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.tanh(ef.t / ef.week)].iloc[-1]), 2)
    0.89
    """
    return apply("tanh", x)


def floor(x: ExpressionLike) -> Expression:
    """Return an expression rounded down to a whole number.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.floor(ef.t / ef.week)].iloc[-1]), 2)
    1.0
    """
    return apply("floor", x)


def ceil(x: ExpressionLike) -> Expression:
    """Return an expression rounded up to a whole number.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.ceil(ef.t / ef.week)].iloc[-1]), 2)
    2.0
    """
    return apply("ceil", x)


def minimum(x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return the smaller of two expressions.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.minimum("I", 20)].iloc[-1]), 2)
    20.0
    """
    return apply("minimum", x, y)


def maximum(x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return the larger of two expressions.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.maximum("I - 20", 0)].iloc[-1]), 2)
    30.42
    """
    return apply("maximum", x, y)


def where(condition: ExpressionLike, x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return `x` while the condition holds, and `y` otherwise.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.where("I > 20", 0.1, 0.5)].iloc[-1]), 2)
    0.1
    """
    return apply("where", condition, x, y)


def interpolate(points: "Keyed[Hashable, ExpressionLike | Length] | pd.Series") -> Expression:
    """Return straight lines in time through some points, level before the first and after the last.

    Parameters
    ----------
    points : dict or pandas.Series
        Values by day number or date. A value may be a parameter, or any other expression.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(beta=ef.interpolate({0: 0.5, "2021-03-21": "gamma"}))
    >>> result = ef.simulate(model, 10, start="2021-03-01")
    >>> round(float(result["beta"].iloc[-1]), 2)
    0.3
    """
    if not isinstance(points, (Mapping, pd.Series)):
        raise ModelError(
            "interpolate takes a dict or a Series of values by day or date, as in "
            f"{{0: 0.5, '2020-04-01': 0.2}}, not a {type(points).__name__}."
        )
    return through(points.items())


def cumulative(flow: Expression | str) -> Expression:
    """Return all who have passed along a flow since day 0.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.cumulative("infection")].iloc[-1]), 2)
    62.3
    """
    return apply("cumulative", flow)


def recent(flow: Expression | str, days: ExpressionLike | Length) -> Expression:
    """Return who passed along a flow in the last whole days, updated at each midnight.

    Parameters
    ----------
    flow : Flow or str
    days : int
        How many whole days to add up: 7 gives the weekly incidence.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 10)
    >>> round(float(result[ef.recent("infection", 7)].iloc[-1]), 2)
    59.41
    """
    return apply("recent", flow, days_if_timedelta(days, "days"))


def lag(expr: ExpressionLike, days: ExpressionLike | Length) -> Expression:
    """Return the value that an expression had some days ago. Before day 0, its value on day 0.

    Parameters
    ----------
    expr : expression
    days : number, timedelta or expression of parameters
        The delay, which cannot be negative.

    Examples
    --------
    >>> import epiframe as ef
    >>> ef.lag("I / N", 7)
    lag(I / N, 7)
    """
    return apply("lag", expr, days_if_timedelta(days, "days"))


class _Intervention(Protocol):
    """An intervention, which is itself made of expressions and so cannot be imported here."""

    name: str | None
    repeat: bool


def active(name: str | _Intervention) -> Expression:
    """Return the condition that an intervention is on.

    Parameters
    ----------
    name : str or Intervention
        Its name, or an intervention that has one.

    Examples
    --------
    >>> import epiframe as ef
    >>> ef.active("tier 1") & (ef.t > 30)
    active('tier 1') and t > 30
    """
    known_as = name if isinstance(name, (str, Expression)) else getattr(name, "name", None)
    if not isinstance(known_as, str):
        raise ModelError(
            f"active() needs the name of an intervention, and {name!r} gives none. Write "
            "ef.active('lockdown'), with the name that it has in the model or was given by name=."
        )
    return apply("active", Name(known_as))
