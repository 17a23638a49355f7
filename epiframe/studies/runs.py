"""What an experiment returns."""

import functools
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.engine.records import SAME_INSTANT
from epiframe.errors import ModelError, unknown
from epiframe.modeling.expressions import ExpressionLike, Selection, as_expression
from epiframe.plots.timeline import Timeline
from epiframe.simulation.result import Result
from epiframe.simulation.simulator import start_from
from epiframe.simulation.tables import Breakdown
from epiframe.studies import economics, frames
from epiframe.studies.chunks import Gathered, kept_names
from epiframe.studies.design import Keep
from epiframe.studies.runner import Runner, jobs_for
from epiframe.studies.samples import name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT = 1  # of pickled runs
_CENTRAL = (0.025, 0.5, 0.975)
_MOST_PATHS = 100
_MOST_RUN_AGAIN = 2_000
_BINS = 10


class Runs:
    """The runs of an experiment. Tables are indexed by (scenario, sample, replicate)."""

    def __init__(
        self, scenarios: Sequence[Gathered], samples: pd.DataFrame, axes: tuple[str, ...] = ()
    ) -> None:
        self._scenarios, self._samples, self._axes = scenarios, samples, axes

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, "parts": (self._scenarios, self._samples, self._axes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ModelError("These runs were pickled by a later epiframe. Upgrade to open them.")
        self._scenarios, self._samples, self._axes = state["parts"]

    @functools.cached_property
    def outcomes(self) -> pd.DataFrame:
        """A column for each outcome. It is NaN for a run that failed."""
        return frames.outcome_table(self._scenarios)

    @functools.cached_property
    def samples(self) -> pd.DataFrame:
        """The varied values, by sample."""
        return self._samples.copy()

    @functools.cached_property
    def failures(self) -> pd.DataFrame:
        """The runs that raised, each with its `reason`."""
        return frames.failure_table(self._scenarios)

    @functools.cached_property
    def states(self) -> pd.DataFrame:
        """The people in each compartment, by run and date."""
        self._require(Keep.STATES, "states")
        return frames.row_table(self._scenarios, self._axes, flows=False)

    @functools.cached_property
    def flows(self) -> pd.DataFrame:
        """Who passed along each flow from each date to the next, by run and date."""
        self._require(Keep.ALL, "flows")
        return frames.row_table(self._scenarios, self._axes, flows=True)

    @functools.cached_property
    def events(self) -> pd.DataFrame:
        """The starts and ends of interventions, by run and date."""
        self._require(Keep.STATES, "events")
        return frames.events_table(self._scenarios)

    @property
    def seed(self) -> int | None:
        """The seed that reproduces a stochastic experiment."""
        return self._scenarios[0].design.origin.seed

    def _require(self, keep: Keep, what: str) -> None:
        if self._scenarios[0].design.keep < keep:
            raise ModelError(
                f"The {what} were not kept. Run with keep={keep.name.lower()!r}, or get one run "
                "in full with runs.result(scenario, sample, replicate)."
            )

    def _scenario(self, name: Hashable | None) -> Gathered:
        by_name = {scenario.name: scenario for scenario in self._scenarios}
        if name is None and len(by_name) == 1:
            return self._scenarios[0]
        if name is None:
            raise ModelError(f"Say which scenario: one of {', '.join(map(repr, by_name))}.")
        if name not in by_name:
            raise ModelError(f"There is an {unknown('scenario', name, by_name, 'The experiment')}")
        return by_name[name]

    def _outcome(self, name: str) -> "pd.Series[float]":
        if not isinstance(name, str) or name not in self.outcomes:
            known = self.outcomes.columns
            raise ModelError(f"There is an {unknown('outcome', name, known, 'The experiment')}")
        return self.outcomes[name]

    def by(self, *axes: str) -> "Runs":
        """Return these runs by group: states, flows and quantiles have (name, group) columns."""
        for scenario in self._scenarios:
            axes = Breakdown.along(scenario.design.origin.setup.definition.strata, axes).axes
        return Runs(self._scenarios, self._samples, axes)

    def result(
        self, scenario: Hashable | None = None, sample: int = 0, replicate: int = 0
    ) -> Result:
        """Run one of the runs again, alone, and return it in full."""
        found = self._scenario(scenario)
        limits = (("sample", sample, len(found.values)), ("replicate", replicate, found.replicates))
        for role, given, count in limits:
            if given not in range(count):
                raise ModelError(f"{role} must be from 0 to {count - 1}, not {given!r}.")
        origin = found.design.origin_of(found.values[int(sample)], int(sample), int(replicate))
        result = start_from(origin).run(found.design.until)
        return result.by(*self._axes) if self._axes else result

    def compare(self, baseline: Hashable = "baseline") -> pd.DataFrame:
        """Compare each scenario with one, pairing runs of the same sample and replicate.

        Returns
        -------
        DataFrame
            By (scenario, outcome): the means `value` and `baseline`, `averted` (baseline less
            value), `averted_fraction`, and `low` and `high`, the central 95% of the differences.
        """
        tables = {
            s.name: pd.DataFrame(s.outcomes, columns=list(s.design.origin.setup.outcomes))
            for s in self._scenarios
        }
        return economics.compare(tables, self._scenario(baseline).name)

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
            "equivalent" to the one before.
        """
        pair = pd.DataFrame({"cost": self._outcome(cost), "effect": self._outcome(effect)})
        finished = pair.notna().all(axis=1).groupby(level=["sample", "replicate"]).transform("sum")
        paired = pair[finished == len(self._scenarios)]
        if paired.empty:
            raise ModelError("No sample ran to its end in every scenario. See runs.failures.")
        return economics.cost_effectiveness(paired.groupby(level="scenario", sort=False).mean())

    def quantiles(
        self, q: float | Sequence[float] = _CENTRAL, of: str | None = None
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
        """
        shares = np.atleast_1d(np.asarray(q, dtype=float))
        of = of or ("states" if self._scenarios[0].design.keep else "outcomes")
        if of not in ("states", "flows", "outcomes") or not ((shares >= 0) & (shares <= 1)).all():
            raise ModelError("q must be from 0 to 1, and `of` 'states', 'flows' or 'outcomes'.")
        if of == "outcomes":
            table: Any = self.outcomes.groupby(level="scenario", sort=False).quantile(shares)
            return pd.DataFrame(table.rename_axis(["scenario", "quantile"]))
        self._require(Keep.ALL if of == "flows" else Keep.STATES, of)
        tables = {
            s.name: self._row_quantiles(s, shares, flows=of == "flows") for s in self._scenarios
        }
        return pd.DataFrame(pd.concat(tables, names=["scenario"]))

    def _row_quantiles(self, scenario: Gathered, shares: Floats, *, flows: bool) -> pd.DataFrame:
        setup = scenario.design.origin.setup
        names = list(setup.definition.flows if flows else setup.definition.compartments)
        breakdown = Breakdown(setup.definition.strata, self._axes)
        values = _on_shared_days(scenario, frames.trajectories(scenario, names, breakdown))
        found = _quantiles(values[:, :, int(flows) :], shares)
        dates = setup.calendar.dates(scenario.days[: found.shape[2]])
        index = pd.MultiIndex.from_product([dates, shares], names=["date", "quantile"])
        columns = breakdown.columns(names, "flow" if flows else "compartment")
        return pd.DataFrame(found.transpose(2, 0, 1).reshape(len(index), -1), index, columns)

    def _paths(self, scenario: Gathered, wanted: ExpressionLike) -> Iterator[tuple[str, Floats]]:
        """Yield an expression by run and row, for each group shown, with that group's label."""
        design, name = scenario.design, name_of(wanted)
        definition = design.origin.setup.definition
        breakdown = Breakdown(definition.strata, self._axes)
        if name in definition.compartments and name in kept_names(design):
            values = _on_shared_days(scenario, frames.trajectories(scenario, [name], breakdown))
        else:
            selections = [tuple(zip(self._axes, zip(key), strict=True)) for key in breakdown.labels]
            observed = tuple(Selection(as_expression(wanted), labels) for labels in selections)
            runner = Runner(attrs.evolve(design, keep=Keep.ALL, observed=observed))
            jobs = jobs_for(len(scenario.values), scenario.replicates)
            jobs = jobs[:: -(-len(jobs) // _MOST_RUN_AGAIN)].copy()
            jobs["values"] = np.arange(len(jobs))
            values = np.asarray(runner.run(scenario.values[jobs["sample"]], jobs).observed)
        return zip([", ".join(map(str, key)) for key in breakdown.labels], values, strict=True)

    def plot(self, *names: ExpressionLike, ax: "Axes | None" = None) -> "Axes":
        """Draw each scenario's median over time, with the central 95% of its runs.

        Parameters
        ----------
        *names : str or expression
            By default every compartment, or only I where there are several scenarios or groups.
            What was not kept is worked out by running up to 2,000 of the runs again.
        """
        from epiframe.plots import lines, studies  # noqa: PLC0415 (slow to import)

        setup = self._scenarios[0].design.origin.setup
        is_crowded, wording = len(self._scenarios) > 1, lines.Wording.of(setup.definition)
        has_lead = (is_crowded or self._axes) and "I" in setup.definition.compartments
        names = names or (("I",) if has_lead else tuple(setup.definition.compartments))
        bands, days = [], self._scenarios[0].design.days
        for scenario in self._scenarios:
            for name in names:
                for group, values in self._paths(scenario, name):
                    low, middle, high = _quantiles(values[None], np.array(_CENTRAL))[:, 0]
                    is_named = len(names) > 1 or not (is_crowded or group)
                    words = [
                        str(scenario.name) * is_crowded,
                        wording.label(name_of(name)) * is_named,
                    ]
                    label = ", ".join(filter(None, [*words, group]))
                    bands.append(studies.Band(label, days, middle, low, high))
        unit = wording.unit([name_of(name) for name in names])
        return studies.draw_bands(bands, Timeline(setup.calendar, days), unit, ax)

    def plot_phase(self, x: ExpressionLike, y: ExpressionLike, ax: "Axes | None" = None) -> "Axes":
        """Draw one name or expression against another, for up to 100 runs of each scenario."""
        from epiframe.plots import lines  # noqa: PLC0415 (slow to import)

        totals, paths = Runs(self._scenarios, self._samples), dict[Any, list[Any]]()
        is_by_sample = len(self._scenarios) == 1 and 1 < len(self._samples) <= 12
        for scenario in self._scenarios:
            across, up = (next(totals._paths(scenario, wanted))[1] for wanted in (x, y))
            if len(across) != len(up):  # one was kept in full, and the other run again in part
                across, up = (v[:: -(-len(v) // _MOST_RUN_AGAIN)] for v in (across, up))
            for run in range(0, len(across), -(-len(across) // _MOST_PATHS)):
                sample = self._samples.iloc[run // scenario.replicates if is_by_sample else 0]
                key = tuple(map(lines.short_text, sample)) if is_by_sample else scenario.name
                paths.setdefault(key, []).append((across[run], up[run]))
        wording = lines.Wording.of(self._scenarios[0].design.origin.setup.definition)
        titles = wording.label(name_of(x)), wording.label(name_of(y))
        heading = ", ".join(map(str, self._samples.columns)) if is_by_sample else ""
        return lines.draw_phase(paths, titles, heading, ax, is_graded=is_by_sample)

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
        """
        from epiframe.plots.heatmaps import draw_heatmap  # noqa: PLC0415 (slow to import)

        found = self._scenarios[-1] if scenario is None else self._scenario(scenario)
        values = self._outcome(outcome).xs(found.name, level="scenario")
        samples = self._samples.iloc[values.index.get_level_values("sample")]
        keys = []
        for name in map(name_of, (y, x)):
            if name not in samples:
                raise ModelError(
                    f"There is an {unknown('varied name', name, samples, 'The experiment')}"
                )
            keys.append(samples[name].reset_index(drop=True))
        is_grid = keys[0].nunique() * keys[1].nunique() <= max(2 * len(self._samples), _BINS**2)
        keys = [key if is_grid or key.nunique() <= _BINS else _binned(key) for key in keys]
        table = values.reset_index(drop=True).groupby(keys).mean().unstack()
        return draw_heatmap(table, outcome + f" ({found.name})" * (len(self._scenarios) > 1), ax)

    def __repr__(self) -> str:
        first = self._scenarios[0]
        means = self.outcomes.groupby(level="scenario", sort=False).mean()
        sizes = f"samples: {len(first.values):,}; replicates: {first.replicates:,}"
        return f"Runs ({sizes}), with mean outcomes\n{means}"


def _binned(values: "pd.Series[Any]") -> Any:
    width = (values.max() - values.min()) / _BINS
    return values.min() + (((values - values.min()) // width).clip(upper=_BINS - 1) + 0.5) * width


def _on_shared_days(scenario: Gathered, values: Floats) -> Floats:
    """Blank the rows of failed runs, and those after a stop."""
    is_reached = scenario.days <= scenario.ends[:, None] * (1 + SAME_INSTANT)
    is_reached &= np.arange(len(scenario.days)) < scenario.rows[:, None]
    return values if is_reached.all() else np.where(is_reached, values, np.nan)


def _quantiles(values: Floats, shares: Floats) -> Floats:
    """Take quantiles over the runs, which are the second axis, ignoring blanks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # on a day that no run reached
        take = np.nanquantile if np.isnan(values).any() else np.quantile
        return np.asarray(take(values, shares, axis=1))
