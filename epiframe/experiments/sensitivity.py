"""Which inputs an outcome's uncertainty comes from."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from epiframe.batches.runner import warn_of_overdraw
from epiframe.batches.varied import as_count
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, SimulationError
from epiframe.experiments.response import Response
from epiframe.experiments.samples import quantiles_of
from epiframe.hints import Distribution, Keyed, Moment, Whole
from epiframe.limits import check_memory
from epiframe.model import Model
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.parts import Reference
from epiframe.pickling import stored
from epiframe.simulation.options import SearchOptions

_RESAMPLES = 400
_KINDS = ("first_order", "total_order")


class _Plots(pd.plotting.PlotAccessor):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options.keys() - {"ax"}:
            return super().__call__(*arguments, **options)
        from epiframe.plots.studies import draw_sensitivity  # noqa: PLC0415 (slow to import)

        return draw_sensitivity(self._parent, options.get("ax"))  # type: ignore[attr-defined]


@stored("sensitivity")
class Sensitivity(pd.DataFrame):
    """Sobol indices, as a DataFrame."""

    @property
    def plot(self) -> Any:
        """``plot(ax=None)`` draws the indices with their intervals. The rest is as in pandas."""
        return _Plots(self)


def sensitivity(  # noqa: PLR0913
    model: Model,
    until: "Moment",
    outcome: Expression,
    over: "Keyed[Reference, Distribution]",
    *,
    samples: int = 4096,
    replicates: int | None = None,
    seed: Whole | None = 0,
    **simulator_options: Unpack[SearchOptions],
) -> Sensitivity:
    """Share out an outcome's variance among uncertain inputs, as Sobol indices.

    Parameters
    ----------
    model : Model
    until : number or date
    outcome : outcome
    over : dict
        For each parameter or initial value, ``(low, high)`` or a frozen SciPy distribution.
    samples : int
        Rounded up to a power of two. The model runs this many times for each name, plus two.
    replicates : int, optional
        With a stochastic solver, the outcome is the mean of this many runs: 100 by default.
    seed : int
    **simulator_options
        As for `Simulator`.

    Returns
    -------
    DataFrame
        A row for each name: `first_order` (its share alone) and `total_order` (with its
        interactions), each with a 95% bootstrap interval, ``_low`` and ``_high``.

    Examples
    --------
    >>> import epiframe as ef
    >>> over = {"beta": (0.2, 0.8), "gamma": (0.09, 0.11)}
    >>> indices = ef.sensitivity(ef.models.SIR(), 100, ef.Peak("I"), over, samples=64)
    >>> indices["total_order"].idxmax()
    'beta'
    """
    from scipy.stats import qmc  # noqa: PLC0415 (slow to import)

    options = {**simulator_options, "seed": seed}
    response = Response(model, until, {"outcome": outcome}, over, options, replicates=replicates)
    count, power = len(over), max(as_count(samples, "samples") - 1, 7).bit_length()
    check_memory(2**power * (count + 2) * (count + 1), "This analysis", "Use fewer samples.")
    random = np.random.default_rng(response.seed)
    shares = qmc.Sobol(2 * count, seed=random).random_base2(power).T.clip(1e-12, 1 - 1e-12)
    inputs = zip([*over.items()] * 2, shares, strict=True)
    columns = [quantiles_of(name, spread, own, response.calendar) for (name, spread), own in inputs]
    a, b = np.column_stack(columns[:count]), np.column_stack(columns[count:])
    points = np.concatenate([a, b, *[np.where(np.arange(count) == k, b, a) for k in range(count)]])
    found = response(points)[:, 0]
    if (failed := ~np.isfinite(found)).any():
        raise SimulationError(
            f"{failed.sum():,} of {len(found):,} runs failed, and the indices need them all. "
            f"Narrow the ranges. {response.why_failed(points[np.argmax(failed)])}"
        )
    if np.ptp(found) <= 1e-12 * np.abs(found).max():
        raise ModelError(
            f"{outcome} is {found[0]:g} whatever is varied, so it has no variance to share."
        )
    warn_of_overdraw(response.overdraw)
    return _tabulate(found.reshape(count + 2, -1), response.names, random)


def _indices(found: Floats) -> Floats:
    from scipy.stats import sobol_indices  # noqa: PLC0415

    blocks = {"f_A": found[:1].copy(), "f_B": found[1:2].copy(), "f_AB": found[2:, None].copy()}
    estimate = sobol_indices(func=blocks, n=found.shape[1])
    return np.reshape([estimate.first_order, estimate.total_order], (2, -1))


def _tabulate(found: Floats, names: list[str], random: np.random.Generator) -> Sensitivity:
    if len(names) == 1:  # SciPy cannot take a lone input, whose share is all of it
        found = np.vstack([found, found[:1]])
    size = found.shape[1]
    resampled = [_indices(found[:, random.integers(size, size=size)]) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    columns = dict(zip(_KINDS, _indices(found), strict=True))
    for place, kind in enumerate(_KINDS):
        columns |= {f"{kind}_low": low[place], f"{kind}_high": high[place]}
    kept = {name: column[: len(names)] for name, column in columns.items()}
    return Sensitivity(kept, pd.Index(names, name="parameter"))
