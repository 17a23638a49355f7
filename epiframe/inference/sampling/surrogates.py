"""Densities that are fitted to some points, to propose from: mixtures of mapped Student's t."""

import math
from collections.abc import Sequence
from typing import TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.maps import Map, curved_map, linear_map
from epiframe.inference.sampling.target import Chart

_Chart = TypeVar("_Chart", bound=Chart)

_FREEDOMS = (3.0, 5.0, 8.0, 15.0, 30.0)
_COMPONENTS, _EM_STEPS, _MOST_IN_EM = (2, 4, 8), 10, 1500
_LEAST_WEIGHT = 0.02  # so that a chain can reach a small mode, and leave it


@attrs.frozen(eq=False)
class Surrogate:
    """A density that is easy to draw from, and to move about in."""

    maps: Sequence[Map]
    weights: Floats
    freedom: float
    chart: Chart | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is one t, with no bends."""
        return len(self.maps) == 1 and not self.maps[0].blocks

    def _parts(self, x: Floats) -> tuple[Floats, Floats]:
        """Return, by component, the round coordinates and the log of the weighted density."""
        y, log_slope = (x, 0.0) if self.chart is None else self.chart.forward(x)
        z, log_slopes = map(np.array, zip(*[one.forward(y) for one in self.maps], strict=True))
        densities = _log_student((z * z).sum(axis=2), self.freedom, x.shape[1])
        return z, densities + log_slopes + log_slope + np.log(self.weights)[:, None]

    def log_density(self, x: Floats) -> Floats:
        """Return the log density at some coordinates."""
        return np.asarray(np.logaddexp.reduce(self._parts(x)[1]))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw coordinates."""
        z = random.standard_normal((count, len(self.maps[0].centre)))
        z /= np.sqrt(random.chisquare(self.freedom, (count, 1)) / self.freedom)
        return self._undone(z, random.choice(len(self.maps), count, p=self.weights))

    def near(self, x: Floats, reach: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Take a Crank-Nicolson step, which is reversible for this density.

        `reach` is from 0 to 1. Return the new coordinates, and the log density at the old.
        """
        z, densities = self._parts(x)
        chosen = (densities + random.gumbel(size=densities.shape)).argmax(axis=0)
        z = z[chosen, np.arange(len(x))]
        variances = (self.freedom + (z * z).sum(axis=1, keepdims=True)) / random.chisquare(
            self.freedom + x.shape[1], (len(x), 1)
        )
        z = np.sqrt(1 - reach**2) * z + reach * np.sqrt(variances) * random.standard_normal(x.shape)
        return self._undone(z, chosen), np.logaddexp.reduce(densities)

    def shifted(
        self, x: Floats, steps: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Step in one component's round coordinates. Add the log Jacobian, before and after."""
        one = self.maps[int(random.integers(len(self.maps)))]
        y, outer = (x, 0.0) if self.chart is None else self.chart.forward(x)
        z, inner = one.forward(y)
        y = one.inverse(z + steps)
        moved = y if self.chart is None else self.chart.inverse(y)
        after = one.forward(y)[1] + (0.0 if self.chart is None else self.chart.forward(moved)[1])
        return moved, inner + outer, after

    def _undone(self, z: Floats, chosen: NDArray[np.intp]) -> Floats:
        for place, one in enumerate(self.maps):
            z[chosen == place] = one.inverse(z[chosen == place])
        return z if self.chart is None else self.chart.inverse(z)


def _log_student(squares: Floats, freedom: float, size: int) -> Floats:
    half = (freedom + size) / 2
    constant = math.lgamma(half) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
    return np.asarray(constant - half * np.log1p(squares / freedom))


def most_normal(charts: Sequence[_Chart], x: Floats) -> _Chart:
    """Choose the coordinates in which a normal distribution fits some points best."""

    def fit(chart: Chart) -> float:
        y, log_slopes = chart.forward(x)
        found = log_slopes.mean() - np.linalg.slogdet(np.atleast_2d(np.cov(y.T, ddof=0)))[1] / 2
        return float(np.nan_to_num(found, nan=-np.inf))

    return max(charts, key=fit)


def fit_surrogate(  # noqa: PLR0913
    x: Floats,
    effective: float,
    chart: Chart | None,
    scales: Sequence[int],
    random: np.random.Generator,
    *,
    is_thorough: bool,
) -> Surrogate:
    """Fit one t to points that are worth `effective` independent ones.

    If `is_thorough`, try a curved map and mixtures too, and keep the best by Akaike's criterion.
    """
    y = x if chart is None else chart.forward(x)[0]
    linear = linear_map(y, scales, effective)

    def scored(maps: Sequence[Map], weights: Floats) -> tuple[float, Surrogate]:
        z, log_slopes = map(np.array, zip(*[one.forward(y) for one in maps], strict=True))
        squares, rest = (z * z).sum(axis=2), log_slopes + np.log(weights)[:, None]
        freedoms = [k for k in _FREEDOMS if k <= 5 + y.shape[1]]  # tails must not be too light
        fits = [
            np.logaddexp.reduce(_log_student(squares, k, y.shape[1]) + rest).mean()
            for k in freedoms
        ]
        penalty = 1.5 * sum(one.terms for one in maps) / effective
        return max(fits) - penalty, Surrogate(maps, weights, freedoms[np.argmax(fits)], chart)

    found = [scored([linear], np.ones(1))]
    if is_thorough:
        for count in [k for k in _COMPONENTS if 2.5 * k * linear.terms < effective]:
            found.append(scored(*_mixture(y, linear, count, effective, random)))
            if count > _COMPONENTS[0] and found[-1][0] < found[-2][0] + 0.03:
                break
        if y.shape[1] > 1:
            found.append(scored([curved_map(y, linear, effective)], np.ones(1)))
    return max(found, key=lambda pair: pair[0])[1]


def _mixture(
    y: Floats, linear: Map, count: int, effective: float, random: np.random.Generator
) -> tuple[list[Map], Floats]:
    """Fit normal distributions by expectation-maximisation, from centres chosen as in k-means++."""
    u = linear.forward(y[random.permutation(len(y))[:_MOST_IN_EM]])[0]
    size, worth = u.shape[1], min(effective / len(u), 1.0)
    distances = ((u - u[0]) ** 2).sum(axis=1)[None]
    while len(distances) < count and (nearest := distances.min(axis=0)).sum() > 0:
        centre = u[random.choice(len(u), p=nearest / nearest.sum())]
        distances = np.vstack([distances, ((u - centre) ** 2).sum(axis=1)])
    shares = (distances == distances.min(axis=0)) * 1.0
    for _ in range(_EM_STEPS):
        shares = shares[shares.sum(axis=1) > 0.5]
        totals = shares.sum(axis=1)[:, None, None]
        centres = (shares @ u)[:, None] / totals
        offsets = u - centres
        scatter = (offsets.transpose(0, 2, 1) * shares[:, None]) @ offsets
        # A component with few points leans on the shape that all have.
        lean, pooled = 1 / worth, scatter.sum(axis=0) / len(u) + 1e-12 * np.eye(size)
        lean = lean * np.minimum(1, (3 * size / (worth * totals)) ** 2)
        lowers = np.linalg.cholesky((scatter + lean * pooled) / (totals + lean))
        z = offsets @ np.linalg.inv(lowers).transpose(0, 2, 1)
        log_volumes = np.log(np.einsum("kii->ki", lowers)).sum(axis=1, keepdims=True)
        shares = np.log(totals[:, 0]) - log_volumes - 0.5 * np.einsum("kni,kni->kn", z, z)
        shares = np.exp(shares - shares.max(axis=0))
        shares /= shares.sum(axis=0)
    maps = [
        Map.of(linear.centre + centre[0] @ linear.root, lower.T @ linear.root)
        for centre, lower in zip(centres, lowers, strict=True)
    ]
    weights = totals.ravel() / len(u) + _LEAST_WEIGHT
    return maps, weights / weights.sum()
