"""How data scatter around what a model says."""

import abc
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.inference.periods import Period, as_period
from epiframe.modeling.expressions.trees import Expression, Number, to_expression
from epiframe.modeling.parts import as_optional_expression
from epiframe.pickling import stored

_LEAST_MEAN = 1e-100  # a count where the model has nobody is most unlikely, but not impossible


def _check_label(_: object, __: object, label: str) -> None:
    if label not in ("start", "end"):
        raise ModelError("label is 'start' or 'end': which end of its period a count is dated by.")


def _check_positive(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if isinstance(value, Number) and not 0 < value.value < np.inf:
        raise ModelError(f"{field.name} must be above 0, not {value}.")
    if isinstance(value, Number) and field.name == "reporting" and value.value > 1:
        raise ModelError(f"reporting is the share seen, at most 1, not {value}.")


@attrs.frozen(eq=False)
class Observation(abc.ABC):
    """A distribution of data around an expression.

    The base of `Poisson`, `NegativeBinomial` and `Normal`, for annotations.

    Attributes
    ----------
    x, label, reporting, period
        As `Poisson` describes them.

    Examples
    --------
    >>> import epiframe as ef
    >>> observe: dict[str, ef.Observation] = {
    ...     "cases": ef.NegativeBinomial("infection", period=7),
    ...     "in bed": ef.Poisson("I"),
    ... }
    >>> observe["in bed"].x
    I
    """

    x: Expression = attrs.field(converter=to_expression)
    label: str = attrs.field(default="start", kw_only=True, validator=_check_label)
    reporting: Expression = attrs.field(
        default=Number(1.0), kw_only=True, converter=to_expression, validator=_check_positive
    )
    period: Period | None = attrs.field(default=None, kw_only=True, converter=as_period)

    _spread_name: ClassVar[str | None] = None
    _is_for_counts: ClassVar[bool] = True

    @abc.abstractmethod
    def _log_density(self, data: Floats, mean: Floats, spread: Floats) -> Floats:
        """Return the log-likelihood of each datum."""

    @abc.abstractmethod
    def _information(self, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Return what one datum is expected to tell about the mean, and about the spread."""

    @abc.abstractmethod
    def _draw(
        self, mean: Floats, spread: Floats, random: np.random.Generator
    ) -> Floats | NDArray[np.int64]:
        """Make up data."""


@stored("poisson")
@attrs.frozen(eq=False)
class Poisson(Observation):
    """Counts whose variance is their mean.

    Parameters
    ----------
    x : expression
        Observed at each date, or counted over each `period`.
    label : {"start", "end"}
        Which end of its period a count is dated by.
    reporting : number or expression
        The share that is seen, of those who pass at each moment.
    period : days, calendar offset, "rows" or list of days, optional
        What each datum covers. With it, any expression in people per day is counted, and 0 is the
        rate at the instant. "rows" counts from each row to the next, as is done by default for a
        bare flow.

    Examples
    --------
    >>> import epiframe as ef
    >>> weekly_cases = ef.Poisson("infection", period=7, reporting=0.4)
    >>> weekly_cases.period
    7.0
    """

    def _log_density(self, data: Floats, mean: Floats, spread: Floats) -> Floats:
        from scipy.special import gammaln  # noqa: PLC0415 (slow to import)

        return np.asarray(data * np.log(np.maximum(mean, _LEAST_MEAN)) - mean - gammaln(data + 1))

    def _information(self, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        return 1 / np.maximum(mean, _LEAST_MEAN), np.zeros_like(mean)

    def _draw(
        self, mean: Floats, spread: Floats, random: np.random.Generator
    ) -> Floats | NDArray[np.int64]:
        return random.poisson(np.maximum(mean, 0))


@stored("negative binomial")
@attrs.frozen(eq=False)
class NegativeBinomial(Observation):
    """Counts of mean m and variance m + m²/k. It takes the rest as `Poisson` does.

    Parameters
    ----------
    dispersion : number or parameter, optional
        k. By default it is estimated.

    Examples
    --------
    >>> import epiframe as ef
    >>> cases = ef.NegativeBinomial("infection", dispersion=10, period=7)
    >>> cases.dispersion
    10
    """

    dispersion: Expression | None = attrs.field(
        default=None, converter=as_optional_expression, validator=_check_positive
    )
    _spread_name = "dispersion"

    def _log_density(self, data: Floats, mean: Floats, spread: Floats) -> Floats:
        from scipy.special import betaln  # noqa: PLC0415 (slow to import)

        ratio = np.maximum(mean, _LEAST_MEAN) / spread
        ways = -betaln(data + 1, spread) - np.log(data + spread)
        return np.asarray(ways + data * np.log(ratio) - (data + spread) * np.log1p(ratio))

    def _information(self, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        mean = np.maximum(mean, _LEAST_MEAN)
        # The second is that of a normal distribution with the same variance.
        return 1 / (mean + mean**2 / spread), 0.5 * (mean / (spread * (mean + spread))) ** 2

    def _draw(
        self, mean: Floats, spread: Floats, random: np.random.Generator
    ) -> Floats | NDArray[np.int64]:
        return random.negative_binomial(spread, spread / (spread + np.maximum(mean, 0)))


@stored("normal")
@attrs.frozen(eq=False)
class Normal(Observation):
    """Measurements with errors of one size. It takes the rest as `Poisson` does.

    Parameters
    ----------
    sd : number or parameter, optional
        The standard deviation. By default it is estimated.

    Examples
    --------
    >>> import epiframe as ef
    >>> prevalence = ef.Normal("I / N", sd=0.01)
    >>> prevalence.sd
    0.01
    """

    sd: Expression | None = attrs.field(
        default=None, converter=as_optional_expression, validator=_check_positive
    )
    _spread_name = "sd"
    _is_for_counts = False

    def _log_density(self, data: Floats, mean: Floats, spread: Floats) -> Floats:
        return np.asarray(
            -0.5 * ((data - mean) / spread) ** 2 - np.log(spread * np.sqrt(2 * np.pi))
        )

    def _information(self, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(mean) / spread**2, np.full_like(mean, 2) / spread**2

    def _draw(
        self, mean: Floats, spread: Floats, random: np.random.Generator
    ) -> Floats | NDArray[np.int64]:
        return random.normal(mean, spread)
