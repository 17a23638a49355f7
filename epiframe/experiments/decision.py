"""Choosing among scenarios under uncertainty, at each price of the harm that they avert."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.batches.chunks import ScenarioRuns
from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError, listing, warn
from epiframe.experiments.samples import as_column, chosen_in
from epiframe.experiments.solver_error import without_solver_errors
from epiframe.experiments.tables import Integers
from epiframe.hints import Axes, FloatSeries, Panels
from epiframe.modeling.expressions.trees import is_number
from epiframe.pickling import stored

_ROUNDING = 1e-13
_MOST_DUE_TO_NOISE = 0.1  # of the highest value of information


@stored("decision")
@attrs.frozen(repr=False, eq=False)
class Decision:
    """Which scenario to choose at each price, how sure that is, and what certainty is worth.

    `Runs.decision` makes it. Each table is indexed by price.

    Attributes
    ----------
    net_benefit : DataFrame
        For each scenario, the mean of ``-(cost + price * effect)``. The difference between two
        columns is the worth of what one averts, less its further cost.
    acceptability : DataFrame
        For each scenario, the share of the samples in which its net benefit is the highest.
        Scenarios that tie in a sample share it.
    best : Series
        The scenario with the highest mean net benefit, or the first of those that tie. It need
        not be the likeliest to be best.
    evpi : Series
        The expected value of perfect information, in the units of the cost: the mean gain from
        knowing, before the choice, which sample is true.

    Examples
    --------
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), cost_per_day=10)
    >>> outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
    >>> scenarios, vary = {"baseline": [], "masks": [masks]}, ef.sample(50, seed=1, beta=(0.3, 0.6))
    >>> runs = ef.Experiment(ef.models.SIR(), scenarios, vary, outcomes=outcomes).run(100)
    >>> runs.decision("cost", "cases", prices=[1, 20]).best.tolist()
    ['baseline', 'masks']
    """

    net_benefit: pd.DataFrame
    acceptability: pd.DataFrame
    best: pd.Series
    evpi: FloatSeries
    _effect: str

    def plot(self, ax: "Panels | None" = None) -> "Axes":
        """Draw the acceptability curves with the best choice marked, and below them the EVPI.

        Parameters
        ----------
        ax : Axes or two Axes, optional
            With one, only the acceptability curves are drawn.

        Returns
        -------
        Axes
            Those of the acceptability curves.

        Examples
        --------
        >>> import epiframe as ef
        >>> masks = ef.Intervention(ef.Scale("beta", 0.5), cost_per_day=10)
        >>> outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
        >>> scenarios, vary = {"none": [], "masks": [masks]}, ef.sample(50, seed=1, beta=(0.3, 0.6))
        >>> runs = ef.Experiment(ef.models.SIR(), scenarios, vary, outcomes=outcomes).run(100)
        >>> ax = runs.decision("cost", "cases", prices=range(21)).plot()
        """
        from epiframe.plots.decisions import draw_decision  # noqa: PLC0415 (slow to import)

        return draw_decision(self.acceptability, self.best, self.evpi, self._effect, ax)

    def _summary(self) -> pd.DataFrame:
        chances = [self.acceptability[name].iloc[k] for k, name in enumerate(self.best)]
        return pd.DataFrame({"best": self.best, "acceptability": chances, "evpi": self.evpi})

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().to_html(max_rows=60)


def decide(
    scenarios: Sequence[ScenarioRuns], samples: pd.DataFrame, paired: pd.DataFrame, prices: object
) -> Decision:
    """Decide from two columns, the cost and the effect, of the runs that every scenario has."""
    index, names = _as_prices(prices), list(paired.columns)
    if len(scenarios) < 2:
        raise ModelError("A decision needs two or more scenarios. Add one that does nothing: [].")
    if (infinite := np.isinf(paired.to_numpy()).any(axis=0)).any():
        raise ModelError(
            f"{names[infinite.argmax()]!r} is infinite in some runs, and so has no mean."
        )
    _warn_of_samples(samples, len(paired) // len(scenarios), scenarios[0].count)
    means, kept = _by_sample(paired, len(scenarios))
    settled = without_solver_errors(scenarios, names, kept, means)
    shares, best, evpi = map(np.array, zip(*[_at(x, settled) for x in index], strict=True))
    if any(runs.batch.scenario.is_random for runs in scenarios):
        _warn_of_stochastic_noise(paired, len(scenarios), index, evpi)
    columns = pd.Index([runs.name for runs in scenarios], name="scenario", tupleize_cols=False)
    cost, effect = means.mean(axis=1).T
    return Decision(
        pd.DataFrame(0.0 - cost - np.outer(index, effect), index, columns),
        pd.DataFrame(shares, index, columns),
        pd.Series(columns[best], index, name="best"),
        pd.Series(evpi, index, name="evpi"),
        names[1],
    )


def _as_prices(given: object) -> "pd.Index[Any]":
    prices = list(as_column(given))
    wrong = [x for x in prices if not (is_number(x) and 0 <= x < np.inf)]
    if wrong or not prices:
        raise ModelError(
            "prices are what a unit of effect averted is worth: one or more numbers from 0 up, "
            f"not {(wrong or [given])[0]!r}. If the effect is a benefit, measure its negative."
        )
    return pd.Index(np.array(prices, dtype=np.float64), name="price").unique()


def _by_sample(paired: pd.DataFrame, scenarios: int) -> tuple[Floats, Integers]:
    """Return the means of the replicates by scenario, sample and outcome, and the samples."""
    means = paired.groupby(level=["scenario", "sample"], sort=False).mean()
    return means.to_numpy().reshape(scenarios, -1, 2), means.index.unique("sample").to_numpy()


def _at(price: float, means: Floats) -> tuple[Floats, int, float]:
    """Return each scenario's acceptability at a price, the place of the best, and the EVPI."""
    cost, harm = means[..., 0], price * means[..., 1]
    losses, rounding = cost + harm, _ROUNDING * (np.abs(cost) + np.abs(harm))
    regrets = losses - losses.min(axis=0)
    regrets[regrets <= rounding] = 0.0
    wins, expected = regrets == 0, regrets.mean(axis=1)
    best = int(np.argmax(expected <= expected.min() + rounding.mean(axis=1)))
    return (wins / wins.sum(axis=0)).mean(axis=1), best, float(expected[best])


def _warn_of_samples(samples: pd.DataFrame, finished: int, runs: int) -> None:
    if finished < runs:
        warn(
            f"{runs - finished:,} of each scenario's {runs:,} runs are left out of the decision, "
            "as they lack a cost or an effect in some scenario. If those are not like the rest, "
            "it is biased. See runs.failures."
        )
    if chosen := list(chosen_in(samples)):
        warn(
            f"The values of {listing(chosen)} were listed, not drawn, and the decision takes them "
            "as equally likely and unknown. If so, give them as vary=pd.DataFrame(values), or "
            "draw them with ef.sample. If they are yours to choose, make each a scenario."
        )


def _warn_of_stochastic_noise(
    paired: pd.DataFrame, scenarios: int, prices: "pd.Index[Any]", evpi: Floats
) -> None:
    """Warn where chance, which no information could foretell, passes for uncertainty."""
    replicates = paired.index.get_level_values("replicate")
    if len(paired.index.unique("sample")) == 1:
        warn(
            "These runs differ only by chance, which no information could foretell. So the "
            "replicates are averaged: one scenario has all the acceptability, and the EVPI is 0. "
            "Give what is uncertain as vary=. For the spread due to chance, see runs.compare()."
        )
    elif replicates.nunique() == 1:
        warn(
            "With one random run for each sample, chance cannot be told from uncertainty, so the "
            "EVPI is too high and the acceptability too even. Run with replicates=20 or more."
        )
    else:
        # What chance adds to the EVPI falls as 1 / replicates, so half of them double it.
        halves = [_by_sample(paired[replicates % 2 == k], scenarios)[0] for k in range(2)]
        noisier = [[_at(x, half)[2] for x in prices] for half in halves if half.size]
        excess = (np.mean(noisier, axis=0) - evpi).max()
        if excess > _MOST_DUE_TO_NOISE * evpi.max() > 0:
            warn(
                f"About {excess:.3g} of the EVPI, whose highest is {evpi.max():.3g}, is chance "
                f"that {replicates.nunique():,} replicates do not average away. Run with more."
            )
