"""Priors: reading them, cutting them to bounds, and an unbounded coordinate for each."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy import special

from epiframe.batches.varied import as_range
from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, warn

_LEAST_MASS = 1e-3  # of a distribution, that must lie within the bounds
_FARTHEST = 700.0  # a coordinate whose exponential is still a float


@attrs.frozen(eq=False, slots=False)
class Prior:
    """One unknown's prior. Its coordinate is a logit, a logarithm or the value, by its ends."""

    distribution: Any  # None if it is uniform
    low: float
    high: float
    bounds: tuple[float, float]  # the unknown's own
    below: float = 0.0  # the distribution's mass below `low`
    mass: float = 1.0  # and between the ends

    def values(self, x: Floats) -> Floats:
        """Turn coordinates into values."""
        low, high = self.low, self.high
        if low > -np.inf and high < np.inf:
            return np.asarray(np.minimum(low + (high - low) * special.expit(x), high))
        return low + np.exp(x) if low > -np.inf else high - np.exp(-x) if high < np.inf else x

    def coordinates(self, values: Floats) -> Floats:
        """Turn values into coordinates."""
        if self.low == -np.inf and self.high == np.inf:
            return values
        with np.errstate(all="ignore"):
            above = np.log(values - self.low) if self.low > -np.inf else 0
            below = np.log(self.high - values) if self.high < np.inf else 0
        return np.asarray(np.clip(above - below, -_FARTHEST, _FARTHEST))

    def log_density(self, x: Floats) -> Floats:
        """Return the log density of some coordinates."""
        if self.low > -np.inf and self.high < np.inf:
            log_slope = -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))
            if self.distribution is None:
                return np.asarray(log_slope)
            log_slope += np.log(self.high - self.low)
        else:
            log_slope = x if self.low > -np.inf else -x if self.high < np.inf else 0 * x
        return np.asarray(self.distribution.logpdf(self.values(x)) + log_slope - np.log(self.mass))

    def rough_slope(self, x: Floats) -> Floats:
        """Return the log density's derivative, from a table: a call of SciPy costs far more."""
        return np.interp(x, *self._slopes)

    @functools.cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        x = np.unique(self.coordinates(self.quantiles(special.ndtr(np.linspace(-6, 6, 601)))))
        slopes = np.diff(self.log_density(x)) / np.diff(x)
        return (x[1:] + x[:-1]) / 2, np.where(np.isfinite(slopes), slopes, 0)

    def quantiles(self, shares: Floats) -> Floats:
        """Return the values below which some shares of the prior lie."""
        if self.distribution is None:
            return self.low + (self.high - self.low) * shares
        invert = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return np.asarray(np.clip(invert(self.below + self.mass * shares), self.low, self.high))

    def shares(self, values: Floats) -> Floats:
        """Return the share of the prior below each of some values."""
        if self.distribution is None:
            return (values - self.low) / (self.high - self.low)
        return np.asarray((self.distribution.cdf(values) - self.below) / self.mass)


def as_prior(name: str, given: Any, bounds: tuple[float, float], calendar: Calendar) -> Prior:
    """Read a SciPy distribution or a range, and cut it to some bounds."""
    is_range = isinstance(given, (tuple, list, np.ndarray))
    ends = as_range(name, given, calendar) if is_range else _support(name, given)
    low, high = max(ends[0], bounds[0]), min(ends[1], bounds[1])
    limits = f"its bounds ({bounds[0]:g}, {bounds[1]:g})"
    if is_range and low < high:
        if (low, high) != ends:
            warn(f"The range of {name!r} goes beyond {limits}, so ({low:g}, {high:g}) is used.")
        return Prior(None, low, high, bounds)
    below, within = map(float, given.cdf(np.array([low, high]))) if low < high else (0.0, 0.0)
    if not within - below >= _LEAST_MASS:
        raise ModelError(
            f"The prior of {name!r} lies {'almost wholly ' * (within > below)}outside {limits}. "
            "Change the one or the other. SciPy's distributions take loc and scale, not two ends."
        )
    return Prior(given, low, high, bounds, below, within - below)


def _support(name: str, given: Any) -> tuple[float, float]:
    """Check a distribution, and return its ends."""
    example = "such as stats.lognorm(0.5, scale=0.4)"
    if (
        hasattr(given, "freeze")
        and hasattr(given, "numargs")
        and type(given).__name__.endswith("_gen")
    ):
        raise ModelError(f"The prior of {name!r} is a family. Give it its parameters, {example}.")
    has_methods = all(hasattr(given, method) for method in ("support", "cdf"))
    if isinstance(given, type) or not has_methods:
        raise ModelError(
            f"The prior of {name!r} must be a range (low, high) or a SciPy distribution of one "
            f"number, {example}, not {given!r}. To fix a value, use model.replace."
        )
    ends = np.asarray(given.support(), dtype=np.float64)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ModelError(
            f"The prior of {name!r} is not one valid distribution: check its parameters. For "
            "groups, give each its own, as \"gamma.sel(age='65+')\"."
        )
    median = given.median()
    if not hasattr(given, "logpdf") or (hasattr(given, "pmf") and given.pmf(median) > 0):
        raise ModelError(f"The prior of {name!r} must be continuous, {example}, or a range.")
    return float(ends[0]), float(ends[1])
