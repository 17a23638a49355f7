"""The names and functions that users build expressions from."""

from datetime import timedelta

from epiframe.dates import LENGTH_TYPES, to_days
from epiframe.modeling.expressions import Expression, ExpressionLike, Name, apply

t = Name("t")
N = Name("N")


def exp(x: ExpressionLike) -> Expression:
    """Return the exponential of an expression."""
    return apply("exp", x)


def log(x: ExpressionLike) -> Expression:
    """Return the natural logarithm of an expression."""
    return apply("log", x)


def sqrt(x: ExpressionLike) -> Expression:
    """Return the square root of an expression."""
    return apply("sqrt", x)


def sin(x: ExpressionLike) -> Expression:
    """Return the sine of an expression in radians."""
    return apply("sin", x)


def cos(x: ExpressionLike) -> Expression:
    """Return the cosine of an expression in radians."""
    return apply("cos", x)


def minimum(x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return the smaller of two expressions."""
    return apply("minimum", x, y)


def maximum(x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return the larger of two expressions."""
    return apply("maximum", x, y)


def where(condition: ExpressionLike, x: ExpressionLike, y: ExpressionLike) -> Expression:
    """Return `x` while the condition holds, and `y` otherwise."""
    return apply("where", condition, x, y)


def cumulative(flow: Expression | str) -> Expression:
    """Return all who have passed along a flow since day 0."""
    return apply("cumulative", flow)


def recent(flow: Expression | str, days: "ExpressionLike | timedelta") -> Expression:
    """Return who passed along a flow in the last whole days, updated at each midnight.

    Parameters
    ----------
    flow : Flow or str
    days : int
        How many whole days to add up: 7 gives the weekly incidence.
    """
    return apply("recent", flow, to_days(days, "days") if isinstance(days, LENGTH_TYPES) else days)
