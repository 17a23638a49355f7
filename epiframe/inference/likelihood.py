"""The likelihood as a function on the unit cube, with a coordinate for each unknown."""

import functools
from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.predictor import Prediction, Predictor, total_of
from epiframe.pickling import Fields, stored
from epiframe.quiet import quietly

IMPOSSIBLE = 1e100  # the negative log-likelihood of values at which the run fails
_NUDGE = 1e-6
_LEAST_SIZE = 1e-10
_WIDE_RANGE = 20.0  # from this ratio of its ends, a range is searched on a log scale
DISPERSIONS, _FIRST_DISPERSION = (1e-2, 1e6), 10.0


@attrs.frozen(eq=False, slots=False)
class Box:
    """The unknowns and their ranges."""

    names: list[str]
    low: Floats
    high: Floats

    @functools.cached_property
    def is_logarithmic(self) -> NDArray[np.bool_]:
        """Mark the unknowns that are searched on a log scale."""
        return (self.low > 0) & (self.high >= _WIDE_RANGE * self.low)

    def _warp(self, values: Floats) -> Floats:
        return np.where(self.is_logarithmic, np.log(np.maximum(values, 1e-300)), values)

    @functools.cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        return self._warp(self.low), self._warp(self.high)

    def sizes(self, points: Floats) -> Floats:
        """Return how far is far along each coordinate. Near a lower end of 0, that is relative."""
        return np.where(self.low == 0, np.clip(10 * points, _LEAST_SIZE, 1), 1.0)

    def values(self, points: Floats) -> Floats:
        """Map points of the unit cube to values."""
        low, high = self._ends
        values = low + (high - low) * points
        np.exp(values, out=values, where=self.is_logarithmic)
        return np.minimum(np.maximum(values, self.low), self.high)

    def points(self, values: Floats) -> Floats:
        """Map values to the nearest points of the unit cube."""
        low, high = self._ends
        return np.clip((self._warp(values) - low) / (high - low), 0, 1)


@stored("local optimum")
@attrs.frozen(eq=False)
class LocalOptimum:
    """A local maximum of the likelihood."""

    point: Floats
    nll: float
    is_converged: bool = False
    rivals: tuple["LocalOptimum", ...] = ()  # those that other starts led to


@stored("likelihood")
class Likelihood:
    """The negative log-likelihood (nll), for many points at once."""

    on_nlls: Callable[[Floats, Floats], None] | None = None  # is told of every batch

    def __init__(self, predictor: Predictor, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.predictor, self.shown, self.series = predictor, predictor.shown, predictor.series
        self.runner, self.varied_count = predictor.runner, predictor.varied_count
        self._ranges, self.first_spreads = ranges, list[float]()
        in_order = dict(list(ranges.items())[: self.varied_count])
        for spread in predictor.spreads:
            is_dispersion, size = spread.role == "dispersion", spread.size
            wide = DISPERSIONS if is_dispersion else (1e-9 * size, 1e3 * size)
            in_order[spread.name] = ranges.get(spread.name, wide)
            self.first_spreads.append(_FIRST_DISPERSION if is_dispersion else size)
        self.box = Box(list(in_order), *np.transpose(list(in_order.values())))

    def __getstate__(self) -> Fields:
        return {"shown": self.shown, "series": self.series, "ranges": self._ranges}

    def __setstate__(self, fields: Fields) -> None:
        with quietly():  # the fit gave its warnings when it was made
            Likelihood.__init__(
                self, Predictor(fields["shown"], fields["series"]), fields["ranges"]
            )

    def predictions(self, points: Floats) -> list[Prediction]:
        """Predict each series at each point."""
        return self.predictor.predictions(self.box.values(points))

    def nlls(self, points: Floats) -> Floats:
        """Return the nll at each point."""
        return self._nlls(points, self.predictions(points))

    def _nlls(self, points: Floats, predictions: list[Prediction]) -> Floats:
        total = -total_of(predictions)
        nlls = np.where(np.abs(total) < IMPOSSIBLE, total, IMPOSSIBLE)
        if self.on_nlls is not None:
            self.on_nlls(points, nlls)
        return nlls

    def _stencils(self, points: Floats, free: NDArray[np.bool_] | slice) -> tuple[Floats, Floats]:
        """Return each point, those just above and those just below; and how far apart they are."""
        nudges = _NUDGE * (self.box.sizes(points)[:, None] * np.eye(points.shape[1]))[:, free]
        middle = points[:, None]
        above, below = np.minimum(middle + nudges, 1), np.maximum(middle - nudges, 0)
        stencils = np.concatenate([middle, above, below], axis=1)
        return stencils.reshape(-1, points.shape[1]), (above - below).sum(axis=2)

    def nll_and_slope(self, point: Floats, free: NDArray[np.bool_]) -> tuple[float, Floats]:
        """Return the nll, and its gradient along the free coordinates, from one batch of runs."""
        stencil, widths = self._stencils(point[None], free)
        nlls = self.nlls(stencil)
        return float(nlls[0]), _slopes(nlls, widths)[0]

    def slopes_and_information(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the nll's gradient and the expected Fisher information at each point."""
        (stencils, widths), (count, size) = self._stencils(points, slice(None)), points.shape
        predictions, total = self.predictions(stencils), np.zeros((count, size, size))
        with np.errstate(all="ignore"):
            for prediction in predictions:
                shape = prediction.mean.shape
                arguments = {
                    name: np.broadcast_to(x, shape).reshape(count, 2 * size + 1, -1)
                    for name, x in {"mean": prediction.mean, **prediction.further}.items()
                }
                middle = {name: x[:, 0] for name, x in arguments.items()}
                weights = prediction.series.observation._information(middle.pop("mean"), middle)
                for name in [name for name in weights if name in arguments]:
                    values, weight = arguments[name], weights[name]
                    rises = values[:, 1 : size + 1] - values[:, size + 1 :]
                    slopes = np.nan_to_num(rises / widths[..., None])
                    total += (slopes * weight[:, None]) @ slopes.transpose(0, 2, 1)
        information = np.nan_to_num(total, posinf=IMPOSSIBLE, neginf=-IMPOSSIBLE)
        return _slopes(self._nlls(stencils, predictions), widths), information

    def information(self, point: Floats) -> Floats:
        """Return the expected Fisher information."""
        return np.asarray(self.slopes_and_information(point[None])[1][0])


def _slopes(nlls: Floats, widths: Floats) -> Floats:
    """Take gradients from the nlls on some stencils. A run that failed counts as no change."""
    nlls = nlls.reshape(len(widths), -1)
    middle, size = nlls[:, :1], widths.shape[1]
    around = np.where(nlls[:, 1:] < IMPOSSIBLE, nlls[:, 1:], middle)
    return np.asarray((around[:, :size] - around[:, size:]) / widths * (middle < IMPOSSIBLE))
