"""The built-in ways in which data scatter around what a model says."""

# ruff: noqa: D102 (the methods share the docstrings of `Observation`)

from collections.abc import Hashable

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.inference.observation import Further, Observation, check_positive
from epiframe.modeling.expressions.trees import Expression, Number, is_number, to_expression
from epiframe.modeling.parts import as_optional_expression
from epiframe.pickling import stored

__all__ = ["Binomial", "LogNormal", "NegativeBinomial", "Normal", "Observation", "Poisson"]

_LEAST_MEAN = 1e-100  # a count where the model has nobody is most unlikely, but not impossible
_ROUNDING = 1e-6  # how far a solver may take a share outside 0 to 1
_LARGE_DISPERSION = 1e3


def _own(observation: Observation, name: str, given: Floats | None) -> Floats:
    """Return a further argument, which is by default the observation's own number."""
    if given is not None:
        return given
    own = getattr(observation, name)
    if not (isinstance(own, Number) or is_number(own)):
        raise ModelError(f"This observation's {name} is not a number, so give its value: {name}=.")
    return np.asarray(getattr(own, "value", own), dtype=np.float64)


@stored("poisson")
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class Poisson(Observation):
    """Counts whose variance is their mean.

    Parameters
    ----------
    x : expression
        Observed at each date, or counted over each `period`.
    label : {"start", "end"}
        Which end of its period a count is dated by.
    reporting : number or expression
        The share that is seen, at the moment when each person is reported.
    period : days, calendar offset, "rows" or list of days, optional
        What each datum covers. With it, any expression in people per day is counted, and 0 is the
        rate at the instant. "rows" counts from each row to the next, as is done by default for a
        bare flow.
    delay : SciPy distribution, optional
        Of the days from passing to being reported.

    Examples
    --------
    >>> import epiframe as ef
    >>> weekly_cases = ef.Poisson("infection", period=7, reporting=0.4)
    >>> weekly_cases.period
    7.0
    """

    _is_for_counts = True

    def log_density(self, y: Floats, mean: Floats) -> Floats:
        from scipy.special import gammaln  # noqa: PLC0415 (slow to import)

        return np.asarray(y * np.log(np.maximum(mean, _LEAST_MEAN)) - mean - gammaln(y + 1))

    def draw(self, mean: Floats, rng: np.random.Generator) -> NDArray[np.int64]:
        return np.asarray(rng.poisson(np.maximum(mean, 0)))

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        return {"mean": 1 / np.maximum(mean, _LEAST_MEAN)}


@stored("negative binomial")
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class NegativeBinomial(Observation):
    """Counts of mean m and variance m + m²/k. It takes the rest as `Poisson` does.

    Parameters
    ----------
    dispersion : number or expression, optional
        k. By default it is estimated.

    Examples
    --------
    >>> import epiframe as ef
    >>> cases = ef.NegativeBinomial("infection", dispersion=10, period=7)
    >>> cases.dispersion
    10
    """

    dispersion: Expression | None = attrs.field(
        default=None, converter=as_optional_expression, validator=check_positive
    )
    _spread_name = "dispersion"
    _is_for_counts = True

    def log_density(self, y: Floats, mean: Floats, dispersion: Floats | None = None) -> Floats:
        k = _own(self, "dispersion", dispersion)
        ratio = np.maximum(mean, _LEAST_MEAN) / k
        return np.asarray(_log_ways(y, k) + y * np.log(ratio) - (y + k) * np.log1p(ratio))

    def draw(
        self, mean: Floats, rng: np.random.Generator, dispersion: Floats | None = None
    ) -> NDArray[np.int64]:
        k = _own(self, "dispersion", dispersion)
        return np.asarray(rng.negative_binomial(k, k / (k + np.maximum(mean, 0))))

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        mean, k = np.maximum(mean, _LEAST_MEAN), further.get("dispersion", np.inf)
        # The second is that of a normal distribution with the same variance.
        return {
            "mean": 1 / (mean + mean**2 / k),
            "dispersion": 0.5 * (mean / (k * (mean + k))) ** 2,
        }


def _log_ways(y: Floats, k: Floats) -> Floats:
    """Return the log of the negative binomial's coefficient."""
    from scipy.special import betaln, gammaln  # noqa: PLC0415 (slow to import)

    ways = np.asarray(gammaln(y + k) - gammaln(k) - gammaln(y + 1))
    if np.any(k > _LARGE_DISPERSION):  # the difference above loses digits, and this is slower
        y, k = np.broadcast_arrays(y, k)
        is_large = k > _LARGE_DISPERSION
        ways[is_large] = -betaln(y[is_large] + 1, k[is_large]) - np.log(y[is_large] + k[is_large])
    return ways


@stored("normal")
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class Normal(Observation):
    """Measurements with errors of one size. It takes the rest as `Poisson` does.

    Parameters
    ----------
    sd : number or expression, optional
        The standard deviation. By default it is estimated.

    Examples
    --------
    >>> import epiframe as ef
    >>> prevalence = ef.Normal("I / N", sd=0.01)
    >>> prevalence.sd
    0.01
    """

    sd: Expression | None = attrs.field(
        default=None, converter=as_optional_expression, validator=check_positive
    )
    _spread_name = "sd"

    def log_density(self, y: Floats, mean: Floats, sd: Floats | None = None) -> Floats:
        return _log_normal_density(y - mean, _own(self, "sd", sd))

    def draw(self, mean: Floats, rng: np.random.Generator, sd: Floats | None = None) -> Floats:
        return np.asarray(rng.normal(mean, _own(self, "sd", sd)))

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        precision = np.ones_like(mean) / further.get("sd", 1.0) ** 2
        return {"mean": precision, "sd": 2 * precision}


def _log_normal_density(error: Floats, sd: Floats) -> Floats:
    return np.asarray(-0.5 * (error / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)))


@stored("log-normal")
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class LogNormal(Observation):
    """Positive measurements whose logarithm is normal around that of x, which is their median.

    It takes the rest as `Poisson` does.

    Parameters
    ----------
    sd : number or expression, optional
        The standard deviation of the natural logarithm. By default it is estimated.

    Examples
    --------
    >>> import epiframe as ef
    >>> wastewater = ef.LogNormal("1e4 * I / N", sd=0.5)
    >>> wastewater.sd
    0.5
    """

    sd: Expression | None = attrs.field(
        default=None, converter=as_optional_expression, validator=check_positive
    )
    _spread_name = "sd"

    def log_density(self, y: Floats, mean: Floats, sd: Floats | None = None) -> Floats:
        error = np.log(y) - np.log(np.maximum(mean, _LEAST_MEAN))
        return np.asarray(_log_normal_density(error, _own(self, "sd", sd)) - np.log(y))

    def draw(self, mean: Floats, rng: np.random.Generator, sd: Floats | None = None) -> Floats:
        return np.asarray(
            rng.lognormal(np.log(np.maximum(mean, _LEAST_MEAN)), _own(self, "sd", sd))
        )

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        precision = np.ones_like(mean) / further.get("sd", 1.0) ** 2
        return {"mean": precision / np.maximum(mean, _LEAST_MEAN) ** 2, "sd": 2 * precision}


def _check_trials(_: object, __: object, trials: object) -> None:
    if not isinstance(trials, Hashable) or trials is None:
        raise ModelError(
            "trials is the name of the data's column that says how many were tested, or a number."
        )


@stored("binomial")
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class Binomial(Observation):
    """The positives among some who were tested, as in a serosurvey.

    It takes the rest as `Poisson` does, and its `mean` is the share.

    Parameters
    ----------
    share : expression
        The chance that one test is positive, such as "R / N".
    trials : column name or int
        How many were tested.

    Examples
    --------
    >>> import epiframe as ef
    >>> survey = ef.Binomial("R / N", trials="tested")
    >>> survey.trials
    'tested'
    """

    x: Expression = attrs.field(converter=to_expression, alias="share")
    trials: Hashable = attrs.field(validator=_check_trials)
    _is_for_counts = True

    def log_density(self, y: Floats, mean: Floats, trials: Floats | None = None) -> Floats:
        from scipy.special import gammaln  # noqa: PLC0415 (slow to import)

        n, share = _own(self, "trials", trials), _as_share(mean)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        found = ways + y * np.log(share) + (n - y) * np.log1p(-share)
        return np.where(np.abs(mean - share) > _ROUNDING, -np.inf, found)

    def draw(
        self, mean: Floats, rng: np.random.Generator, trials: Floats | None = None
    ) -> NDArray[np.int64]:
        n = np.asarray(_own(self, "trials", trials), dtype=np.int64)
        return np.asarray(rng.binomial(n, np.clip(mean, 0, 1)))

    def _further(self) -> dict[str, Expression | None]:
        return {name: x for name, x in super()._further().items() if name != "trials"}

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        share = _as_share(mean)
        return {"mean": further["trials"] / (share * (1 - share))}


for _kind in (Poisson, NegativeBinomial, Normal, LogNormal, Binomial):
    _kind.log_density.__doc__ = Observation.log_density.__doc__
    _kind.draw.__doc__ = Observation.draw.__doc__


def _as_share(mean: Floats) -> Floats:
    return np.asarray(np.clip(mean, _LEAST_MEAN, 1 - 1e-16))
