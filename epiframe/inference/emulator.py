"""A stand-in for the runs, which gives a posterior with random walks an approximate gradient.

A walk that the data pin down lies on a curved ridge in many dimensions, which only a gradient can
follow. The predictions are far smoother than the posterior, so a quadratic fits their logarithms.
"""

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.predictor import Prediction, total_of
from epiframe.inference.sampling.maps import linear_map
from epiframe.inference.sampling.surrogates import most_normal
from epiframe.inference.threads import Workers
from epiframe.inference.unknowns import Unknowns

_MOST_TERMS = 1800  # beyond which the emulator is linear
_SCATTER = 0.25  # standard deviations
_NUDGE = 1e-6


@attrs.frozen(eq=False)
class _Output:
    """One argument of a series' density, among the columns that are emulated."""

    name: str
    columns: slice
    is_log: bool


class Emulator:
    """What each series' density is given, as a quadratic in the coordinates of a chart."""

    def __init__(
        self, unknowns: Unknowns, workers: Workers, x: Floats, random: np.random.Generator
    ) -> None:
        self.chart = most_normal(unknowns.charts, x)
        y = self.chart.forward(x)[0]
        size, whitening = y.shape[1], linear_map(y, (), len(y))
        self._positive = [(k, prior) for k, prior in unknowns.placed if prior.low >= 0]
        # Points repeat, so they are scattered. Any that then leave the chart or fail stay out.
        u = np.resize(whitening.forward(y)[0], (self.runs_needed(size), size))
        y = whitening.inverse(u + _SCATTER * random.standard_normal(u.shape))
        predictions = workers.predictions(unknowns.values(self.chart.inverse(y)))
        is_kept = np.isfinite(total_of(predictions))
        self._series: list[tuple[Prediction, list[_Output]]] = []
        found, inputs = self._tabled(predictions, is_kept), self._inputs(y[is_kept])
        self._map = linear_map(inputs, (), len(inputs))
        u = self._map.forward(inputs)[0]
        rows, columns = np.triu_indices(size if _terms(size) > size + 1 else 0)
        terms = np.column_stack([np.ones(len(u)), u, u[:, rows] * u[:, columns]])
        normal = terms.T @ terms + 1e-6 * len(u) * np.eye(terms.shape[1])
        self._middle = found.mean(axis=0)
        fitted = np.linalg.solve(normal, terms.T @ (found - self._middle))
        self._middle, self._slopes = self._middle + fitted[0], fitted[1 : size + 1]
        curvatures = np.zeros((size, size, found.shape[1]))
        curvatures[rows, columns] = fitted[size + 1 :]
        self._curvatures = (curvatures + curvatures.transpose(1, 0, 2)).reshape(size, -1)

    @staticmethod
    def runs_needed(size: int) -> int:
        """Say how many points to fit it to."""
        return 3 * _terms(size) + 100

    def _inputs(self, y: Floats) -> Floats:
        """Put logarithms for logits, whose levelling off no quadratic can follow."""
        inputs = y.copy()
        for place, prior in self._positive:
            inputs[:, place] = np.log(prior.values(y[:, place]) + 1e-300)
        return inputs

    def _tabled(self, predictions: list[Prediction], is_kept: NDArray[np.bool_]) -> Floats:
        """Lay side by side the arguments that differ between runs."""
        table, count = list[Floats](), 0
        for prediction in predictions:
            outputs, fixed = [], {}
            for name, every in {"mean": prediction.mean, **prediction.further}.items():
                values = every[is_kept]
                if name != "mean" and (values == values[:1]).all():
                    fixed[name] = values[:1]
                    continue
                own = (
                    values[:, :1] if name != "mean" and (values == values[:, :1]).all() else values
                )
                is_log = bool((own >= 0).all() and (own > 0).mean() > 0.5)
                table.append(np.log(np.maximum(own, 1e-100)) if is_log else own)
                outputs.append(_Output(name, slice(count, count := count + own.shape[1]), is_log))
            self._series.append((attrs.evolve(prediction, further=fixed), outputs))
        return np.hstack(table)

    def slope(self, y: Floats, temperature: float) -> Floats:
        """Return roughly the gradient of the log of the prior times a power of the likelihood."""
        inputs, nudged = np.split(self._inputs(np.vstack([y, y + _NUDGE])), 2)
        u = (inputs - self._map.centre) @ self._map.whitener
        slopes = self._slopes + (u @ self._curvatures).reshape(*u.shape, -1)
        found = self._middle + (u[:, None] @ (slopes + self._slopes))[:, 0] / 2
        rises = np.empty_like(found)
        for prediction, outputs in self._series:
            given = {x.name: found[:, x.columns] for x in outputs}
            given |= {x.name: np.exp(given[x.name]) for x in outputs if x.is_log}
            before = _log_densities(prediction, given)
            for x in outputs:
                values = given[x.name]
                nudge = _NUDGE * (values if x.is_log else np.abs(values) + 1e-3)
                rise = _log_densities(prediction, given | {x.name: values + nudge}) - before
                rise /= _NUDGE if x.is_log else nudge
                rises[:, x.columns] = (
                    rise if rise.shape == values.shape else rise.sum(axis=1)[:, None]
                )
        likelihood = (slopes @ rises[..., None])[..., 0] @ self._map.whitener.T
        return np.asarray(
            temperature * likelihood * (nudged - inputs) / _NUDGE + self.chart.prior_slope(y)
        )


def _log_densities(prediction: Prediction, given: dict[str, Floats]) -> Floats:
    further = prediction.further | given
    return Prediction(prediction.series, further.pop("mean"), further).log_densities()


def _terms(size: int) -> int:
    quadratic = (size + 1) * (size + 2) // 2
    return quadratic if quadratic <= _MOST_TERMS else size + 1
