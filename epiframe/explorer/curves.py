"""What a chart shows of a run: its curves, with their interventions and thresholds."""

import functools

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.explorer.session import Group
from epiframe.modeling.expressions.trees import Expression, Selection
from epiframe.plots.timeline import Timeline
from epiframe.simulation import figures
from epiframe.simulation.result import Result, history_of, values_along
from epiframe.simulation.tables import Breakdown

_MOST_POINTS = 2000


@attrs.frozen(eq=False)
class Curves:
    """Values at each row of a run, with a row for each curve."""

    values: Floats
    timeline: Timeline
    interventions: list[str]  # by the `place` of their marks


def selected(expression: Expression, group: Group) -> Expression:
    """Narrow an expression to a group."""
    return expression if group is None else Selection(expression, ((group[0], (group[1],)),))


def curves_of(result: Result, expression: Expression | None, group: Group) -> Curves:
    """Evaluate an expression, or else all compartments, for everyone or for a group."""
    history = history_of(result)
    axes = (group[0],) if group and expression is None else ()
    shown = Breakdown(history.scenario.definition.strata, axes)
    table, timeline_for = figures.table_and_marks(
        Result(history, axes),
        [] if expression is None else [selected(expression, group)],
        history=history,
        shown=shown,
        totals=functools.partial(values_along, result),
    )
    first = shown.labels.index(group[1:]) if group and axes else 0
    columns = range(first, table.shape[1], len(shown.labels))
    values = table.to_numpy()[:, columns].T
    return Curves(values, timeline_for(columns), list(figures.places_of(history)))


def thinned(days: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Keep as many points as a screen can show: the lowest and highest of each short stretch."""
    if len(days) <= _MOST_POINTS:
        return days, values
    length = -(-2 * len(days) // _MOST_POINTS)
    stretches = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    starts = np.arange(len(stretches)) * length
    kept = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), [0, len(days)]]
    rows = np.unique(np.minimum(np.concatenate(kept), len(days) - 1))
    return days[rows], values[rows]
