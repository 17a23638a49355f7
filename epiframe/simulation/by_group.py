"""Outcomes by group, which are measured by running again with each of them selected."""

from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.entry import engine
from epiframe.engine.evaluation import Floats
from epiframe.engine.records import Status
from epiframe.errors import ModelError, listing, warn
from epiframe.lowering.policies.outcomes import shares_a_cost
from epiframe.lowering.program import program_for
from epiframe.lowering.scenario import Scenario
from epiframe.modeling.actions import Action
from epiframe.modeling.expressions.trees import Expression, Selection, walk
from epiframe.modeling.outcomes import Spend
from epiframe.simulation.driver import Driver
from epiframe.simulation.history import History
from epiframe.simulation.options import engine_seed
from epiframe.simulation.tables import Breakdown


def _advice(breakdown: Breakdown) -> str:
    return (
        "Ask for each group's as an outcome of its own, as in ef.Peak('I').sel("
        f"{breakdown.axes[0]}={breakdown.labels[0][0]!r}). The totals are in the outcomes without "
        "by()."
    )


def warn_of_totals(breakdown: Breakdown) -> None:
    """Tell one who asks for outcomes by group that they are still the totals."""
    warn(
        "by() divides outcomes only where an intervention has each=, so these are for all groups "
        f"together. {_advice(breakdown)}"
    )


class Split:
    """A scenario that measures each outcome of another for each group shown."""

    def __init__(self, whole: Scenario, breakdown: Breakdown) -> None:
        self._breakdown = breakdown
        if not all(isinstance(x, Action) for p in whole.policies for x in p.intervention.actions):
            raise self.refusal("it has an action that is a function, which would be called again")
        self.columns = breakdown.columns(list(whole.outcomes), "outcome")
        is_shared = any(
            shares_a_cost(policy, mask, breakdown.strata)
            for policy in whole.policies
            for mask in (breakdown.masks() if _costs(whole.outcomes.values()) else ())
        )
        unknown = [name for name, x in whole.outcomes.items() if is_shared and _costs([x])]
        if unknown:
            warn(
                f"By {' and '.join(breakdown.axes)}, {listing(unknown)} is NaN: an intervention "
                "that has a cost is for several of those groups at once. The outcomes without by() "
                "have the total."
            )
        selections = breakdown.selections
        self._is_known = np.repeat([x not in unknown for x in whole.outcomes], len(selections))
        outcomes: dict[str, Expression] = {
            f"{name} ({place})": Selection(outcome, labels)
            for name, outcome in whole.outcomes.items()
            if name not in unknown
            for place, labels in enumerate(selections)
        }
        self.scenario = attrs.evolve(whole, outcomes=outcomes)

    def filled(self, measured: Floats) -> Floats:
        """Spread what some runs measured over `columns`."""
        values = np.full((len(measured), len(self.columns)), np.nan)
        values[:, self._is_known.astype(bool)] = measured
        return values

    def refusal(self, reason: str) -> ModelError:
        """Say why a run cannot be repeated, and what to do."""
        advice = _advice(self._breakdown)
        return ModelError(f"Outcomes by group are found by running again, but {reason}. {advice}")


def _costs(outcomes: Iterable[Expression]) -> bool:
    return any(isinstance(inner, Spend) for outcome in outcomes for inner in walk(outcome))


def outcomes_by_group(history: History, breakdown: Breakdown) -> "pd.Series[float]":
    """Measure a run's outcomes for each group shown."""
    split = Split(history.scenario, breakdown)
    if len(history.known) > len(history.scenario.policies):
        raise split.refusal("this run had actions given to apply()")
    again = _run_again(split.scenario, history)
    found = again.table[: history.layout.people, again.run.rows.reported - 1]
    expected = history.last_row[: history.layout.people]
    is_same = np.allclose(found, expected, rtol=1e-6, atol=1e-9 * expected.sum())
    if not (is_same and np.array_equal(again.log.events["identity"], history.events["identity"])):
        raise split.refusal("this run does not come out the same, as after add() or apply()")
    return pd.Series(split.filled(again.block["outcomes"][None])[0], split.columns, float)


def _run_again(scenario: Scenario, history: History) -> Driver:
    """Run a scenario as far as a history goes, with the same random stream."""
    driver = Driver(program_for(scenario), max(history.end, 1.0))
    if scenario.is_random:
        engine().seed_run(driver.run, engine_seed(history.seed), *history.stream)
    driver.make_room(history.end)
    while driver.advance(history.end) == Status.NEEDS_FORECAST:
        pass  # it got there before
    return driver
