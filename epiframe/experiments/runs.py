"""What an experiment returns."""

import contextlib
import functools
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiframe.batches.batch import Keep
from epiframe.batches.chunks import ScenarioRuns
from epiframe.errors import ModelError, unknown, warn
from epiframe.experiments import economics, tables
from epiframe.experiments.decision import Decision, decide
from epiframe.experiments.solver_error import solver_errors
from epiframe.hints import Axes, Real, Whole
from epiframe.modeling.expressions.trees import ExpressionLike
from epiframe.pickling import stored
from epiframe.simulation.by_group import warn_of_totals
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import start_from
from epiframe.simulation.tables import Breakdown

_BENEFIT = re.compile(r"qaly|utility|life.?years|benefit|gain|saved|averted|surviv", re.IGNORECASE)
_LOSS = re.compile(r"los[st]|disutility|decrement|burden|against", re.IGNORECASE)

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@stored("runs")
class Runs:
    """The runs of an experiment. Tables are indexed by (scenario, sample, replicate).

    Examples
    --------
    >>> import epiframe as ef
    >>> runs = ef.Experiment(ef.models.SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5])).run(100)
    >>> runs.outcomes["final_R"].round().tolist()
    [936.0, 979.0, 993.0]
    """

    def __init__(
        self, scenarios: Sequence[ScenarioRuns], samples: pd.DataFrame, axes: tuple[str, ...] = ()
    ) -> None:
        self._scenarios, self._samples, self._axes = scenarios, samples, axes

    @functools.cached_property
    def outcomes(self) -> pd.DataFrame:
        """A column for each outcome, NaN for a run that failed. With `each`, `by` divides them."""
        return self._shown_outcomes()

    def _shown_outcomes(self) -> pd.DataFrame:
        if self._axes and tables.any_copies(self._scenarios):
            return tables.outcome_table_by_group(self._scenarios, self._axes)
        if self._axes:
            warn_of_totals(
                Breakdown(self._scenarios[0].batch.scenario.definition.strata, self._axes)
            )
        return tables.outcome_table(self._scenarios)

    @functools.cached_property
    def samples(self) -> pd.DataFrame:
        """The varied values, by sample."""
        return self._samples.copy()

    @functools.cached_property
    def failures(self) -> pd.DataFrame:
        """The runs that raised, each with its `reason`."""
        return tables.failure_table(self._scenarios)

    @functools.cached_property
    def states(self) -> pd.DataFrame:
        """The people in each compartment, by run and date."""
        self._require(Keep.STATES, "states")
        return self._lent(tables.row_table(self._scenarios, self._axes, flows=False))

    @functools.cached_property
    def flows(self) -> pd.DataFrame:
        """Who passed along each flow from each date to the next, by run and date."""
        self._require(Keep.ALL, "flows")
        return self._lent(tables.row_table(self._scenarios, self._axes, flows=True))

    @functools.cached_property
    def events(self) -> pd.DataFrame:
        """The starts and ends of interventions, by run and date."""
        self._require(Keep.STATES, "events")
        return tables.events_table(self._scenarios)

    @property
    def seed(self) -> int | None:
        """The seed that reproduces a stochastic experiment."""
        return self._scenarios[0].batch.scenario.seed

    @functools.cached_property
    def _originals(self) -> list[pd.DataFrame]:
        return []

    def _lent(self, table: pd.DataFrame) -> pd.DataFrame:
        """Hand out a table that shares the runs' memory, so that a change to it stays in it."""
        if not _COPIES_ON_WRITE:
            return table.copy()
        # For as long as the original is kept, pandas copies before any write.
        self._originals.append(table)
        return table.copy(deep=False)

    def _require(self, keep: Keep, what: str) -> None:
        if self._scenarios[0].batch.keep < keep:
            raise ModelError(
                f"The {what} were not kept. Run with keep={keep.name.lower()!r}, or get one run "
                "in full with runs.result(scenario, sample, replicate)."
            )

    def _scenario(self, name: Hashable | None) -> ScenarioRuns:
        by_name = {scenario.name: scenario for scenario in self._scenarios}
        if name is None and len(by_name) == 1:
            return self._scenarios[0]
        if name is None:
            raise ModelError(f"Say which scenario: one of {', '.join(map(repr, by_name))}.")
        if name not in by_name:
            raise ModelError(f"There is an {unknown('scenario', name, by_name, 'The experiment')}")
        return by_name[name]

    def _outcome(self, name: str) -> "pd.Series[float]":
        outcomes = tables.outcome_table(self._scenarios)  # a user may have changed `self.outcomes`
        if not isinstance(name, str) or name not in outcomes:
            known = outcomes.columns
            raise ModelError(f"There is an {unknown('outcome', name, known, 'The experiment')}")
        return outcomes[name]

    def by(self, *axes: str) -> "Runs":
        """Return these runs by group: states, flows and quantiles have (name, group) columns.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR().stratify("age", {"young": 700, "old": 300})
        >>> list(ef.Experiment(model).run(10).by("age").states["I"])
        ['young', 'old']
        """
        for scenario in self._scenarios:
            axes = Breakdown.along(scenario.batch.scenario.definition.strata, axes).axes
        return Runs(self._scenarios, self._samples, axes)

    def result(
        self, scenario: Hashable | None = None, sample: Whole = 0, replicate: Whole = 0
    ) -> Result:
        """Run one of the runs again, alone, and return it in full.

        Examples
        --------
        >>> import epiframe as ef
        >>> runs = ef.Experiment(ef.models.SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5])).run(100)
        >>> float(runs.result(sample=1)["beta"].iloc[0])
        0.4
        """
        found = self._scenario(scenario)
        limits = (("sample", sample, len(found.values)), ("replicate", replicate, found.replicates))
        for role, given, count in limits:
            if given not in range(count):
                raise ModelError(f"{role} must be from 0 to {count - 1}, not {given!r}.")
        alone = found.batch.scenario_for(found.values[int(sample)], int(sample), int(replicate))
        result = start_from(alone).run(found.batch.until)
        return result.by(*self._axes) if self._axes else result

    def compare(self, baseline: Hashable = "baseline") -> pd.DataFrame:
        """Compare each scenario with one, pairing runs of the same sample and replicate.

        Returns
        -------
        DataFrame
            By (scenario, outcome): the means `value` and `baseline`, `averted` (baseline less
            value), `averted_fraction`, and `low` and `high`, the central 95% of the differences.

        Examples
        --------
        >>> import epiframe as ef
        >>> scenarios = {"baseline": [], "masks": [ef.Intervention(ef.Scale("beta", 0.5))]}
        >>> runs = ef.Experiment(ef.models.SIR(), scenarios).run(100)
        >>> round(runs.compare()["averted"]["masks", "peak_I"])
        244
        """
        by_name = {
            s.name: pd.DataFrame(s.outcomes, columns=list(s.batch.scenario.outcomes))
            for s in self._scenarios
        }
        return economics.compare(by_name, self._scenario(baseline).name)

    def cost_effectiveness(self, cost: str, effect: str) -> pd.DataFrame:
        """Rank the scenarios by cost, and give incremental ratios along the efficient ones.

        Parameters
        ----------
        cost, effect : str
            Names of outcomes. The effect is a harm to avert, such as cases or deaths. For a
            benefit such as QALYs, measure its negative.

        Returns
        -------
        DataFrame
            By scenario: mean `cost` and `effect`, `incremental_cost`, `incremental_averted`,
            `icer`, and `status`: "efficient", "dominated", "extendedly dominated", or
            "equivalent" to the one before. A difference that is only the solver's error is none.

        Examples
        --------
        >>> import epiframe as ef
        >>> masks = ef.Intervention(ef.Scale("beta", 0.5), cost_per_day=10)
        >>> outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
        >>> scenarios = {"baseline": [], "masks": [masks]}
        >>> runs = ef.Experiment(ef.models.SIR(), scenarios, outcomes=outcomes).run(100)
        >>> round(float(runs.cost_effectiveness("cost", "cases")["icer"]["masks"]), 1)
        9.5
        """
        paired = self._paired(cost, effect).set_axis(["cost", "effect"], axis=1)
        means = paired.groupby(level="scenario", sort=False).mean()
        samples = paired.index.unique("sample").to_numpy()
        errors = solver_errors(self._scenarios, [cost, effect], samples, means.to_numpy())
        return economics.cost_effectiveness(means, errors)

    def decision(self, cost: str, effect: str, prices: Real | Iterable[Real]) -> Decision:
        """Find the best scenario at each price, its chance of being so, and the value of knowing.

        The samples are taken as equally likely. Each one's replicates are averaged first.

        Parameters
        ----------
        cost, effect : str
            Names of outcomes, as for `cost_effectiveness`: the effect is a harm to avert.
        prices : number or list of numbers
            What a unit of the effect averted is worth, in the units of the cost.

        Examples
        --------
        >>> import epiframe as ef
        >>> masks = ef.Intervention(ef.Scale("beta", 0.5), cost_per_day=10)
        >>> outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
        >>> scenarios, vary = {"none": [], "masks": [masks]}, ef.sample(50, seed=1, beta=(0.3, 0.6))
        >>> runs = ef.Experiment(ef.models.SIR(), scenarios, vary, outcomes=outcomes).run(100)
        >>> runs.decision("cost", "cases", prices=[1, 20]).acceptability["masks"].tolist()
        [0.0, 1.0]
        """
        return decide(self._scenarios, self._samples, self._paired(cost, effect), prices)

    def _paired(self, cost: str, effect: str) -> pd.DataFrame:
        """Return the cost and the effect, of the runs that have them in every scenario."""
        table = pd.concat([self._outcome(cost), self._outcome(effect)], axis=1)
        if _BENEFIT.search(effect) and not _LOSS.search(effect) and table.iloc[:, 1].mean() > 0:
            warn(
                f"The effect is a harm to avert, so less of {effect!r} counts as better. If it is "
                f"a benefit, measure its negative. If it is a loss, name it '{effect} lost'."
            )
        finished = table.notna().all(axis=1).groupby(level=["sample", "replicate"]).transform("sum")
        if (paired := table[finished == len(self._scenarios)]).empty:
            raise ModelError("No sample ran to its end in every scenario. See runs.failures.")
        return paired

    def quantiles(
        self, q: Real | Sequence[Real] | np.ndarray = tables.CENTRAL, of: str | None = None
    ) -> pd.DataFrame:
        """Return quantiles over each scenario's samples and replicates.

        Parameters
        ----------
        q : float or list of float
        of : {"states", "flows", "outcomes"}, optional
            The states if they were kept, and otherwise the outcomes.

        Returns
        -------
        DataFrame
            By (scenario, date, quantile), or for outcomes by (scenario, quantile).

        Examples
        --------
        >>> import epiframe as ef
        >>> runs = ef.Experiment(ef.models.SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5])).run(100)
        >>> runs.quantiles(0.5, of="outcomes")["peak_I"].round().tolist()
        [404.0]
        """
        with contextlib.suppress(TypeError, ValueError):  # fractions, or a column of objects
            q = np.asarray(q, dtype=float).tolist()
        shares = tables.as_levels(q)
        of = of or ("states" if self._scenarios[0].batch.keep else "outcomes")
        if of not in ("states", "flows", "outcomes"):
            raise ModelError(f"`of` is 'states', 'flows' or 'outcomes', not {of!r}.")
        if of == "outcomes":
            by_scenario = self._shown_outcomes().groupby(level="scenario", sort=False)
            table: Any = by_scenario.quantile(shares)
            return pd.DataFrame(table.rename_axis(["scenario", "quantile"]))
        self._require(Keep.ALL if of == "flows" else Keep.STATES, of)
        by_name = {
            s.name: tables.quantile_table(s, shares, self._axes, flows=of == "flows")
            for s in self._scenarios
        }
        return pd.DataFrame(pd.concat(by_name, names=["scenario"]))

    def plot(self, *names: ExpressionLike, ax: "Axes | None" = None) -> "Axes":
        """Draw each scenario's median over time, with the central 95% of its runs.

        Values that were chosen, as by `grid`, get a line each.

        Parameters
        ----------
        *names : str or expression
            By default every compartment, or only I where there are several scenarios or groups.
            What was not kept is worked out by running up to 2,000 of the runs again.

        Examples
        --------
        >>> import epiframe as ef
        >>> runs = ef.Experiment(ef.models.SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5])).run(100)
        >>> ax = runs.plot("I")
        """
        from epiframe.experiments import figures  # noqa: PLC0415 (slow to import)

        return figures.over_time(self._scenarios, self._samples, names, self._axes, ax)

    def plot_phase(self, x: ExpressionLike, y: ExpressionLike, ax: "Axes | None" = None) -> "Axes":
        """Draw one name or expression against another, for up to 100 runs of each scenario.

        Examples
        --------
        >>> import epiframe as ef
        >>> runs = ef.Experiment(ef.models.SIR(), vary=ef.grid(beta=[0.3, 0.4, 0.5])).run(100)
        >>> ax = runs.plot_phase("S", "I")
        """
        from epiframe.experiments import figures  # noqa: PLC0415 (slow to import)

        return figures.phase_portrait(self._scenarios, self._samples, (x, y), ax)

    def heatmap(
        self,
        x: str,
        y: str,
        outcome: str,
        scenario: Hashable | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw an outcome's mean over two varied names. Scattered samples are put in bins.

        Parameters
        ----------
        x, y : str
            Columns of `samples`.
        outcome : str
        scenario : str, optional
            The last, by default.

        Examples
        --------
        >>> import epiframe as ef
        >>> vary = ef.grid(beta=[0.3, 0.5], gamma=[0.1, 0.2])
        >>> runs = ef.Experiment(ef.models.SIR(), vary=vary).run(100)
        >>> ax = runs.heatmap("beta", "gamma", "peak_I")
        """
        from epiframe.experiments import figures  # noqa: PLC0415 (slow to import)

        found = self._scenarios[-1] if scenario is None else self._scenario(scenario)
        values = self._outcome(outcome).xs(found.name, level="scenario")
        meaning = f"{outcome} ({found.name})" if len(self._scenarios) > 1 else outcome
        return figures.heatmap(values, self._samples, (x, y), meaning, ax)

    def __repr__(self) -> str:
        first = self._scenarios[0]
        means = tables.outcome_table(self._scenarios).groupby(level="scenario", sort=False).mean()
        sizes = f"samples: {len(first.values):,}; replicates: {first.replicates:,}"
        return f"Runs ({sizes}), with mean outcomes\n{means}"
