"""What a run returns: dated tables, built when they are first asked for."""

import csv
import functools
import html
import io
import os
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from epiframe.analysis import reproduction
from epiframe.engine.evaluation import Floats
from epiframe.engine.graph import TRUTHS
from epiframe.errors import warn
from epiframe.hints import Axes, FloatSeries, Panels
from epiframe.lowering.checks import ambiguities
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import View, packed
from epiframe.modeling.expressions.trees import Expression, ExpressionLike, Name, as_expression
from epiframe.pickling import stored
from epiframe.plots.timeline import Timeline
from epiframe.simulation.by_group import outcomes_by_group, warn_of_totals
from epiframe.simulation.history import History
from epiframe.simulation.tables import Breakdown, event_names, event_table, heading_for


@stored("result")
class Result:
    """The whole history of a run. Its tables are plain DataFrames, indexed by `date`.

    ``result["I / N"]`` gives any name or expression as a dated Series.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 30)
    >>> list(result.states)
    ['S', 'I', 'R']
    >>> round(float(result["I / N"].max()), 2)
    0.48
    """

    def __init__(self, history: History, axes: tuple[str, ...] = ()) -> None:
        self._history, self._axes = history, axes

    @property
    def _breakdown(self) -> Breakdown:
        return Breakdown(self._history.scenario.definition.strata, self._axes)

    @functools.cached_property
    def _dates(self) -> pd.DatetimeIndex:
        return self._history.scenario.calendar.dates(self._history.times)

    def _untouched(self) -> "Result":
        """Return this result afresh, since a user may have changed the tables it has handed out."""
        return Result(self._history, self._axes)

    def _frame(self, values: Floats, names: Sequence[str], level: str) -> pd.DataFrame:
        dates = self._dates.view() if values.shape[1] == len(self._dates) else self._dates[:-1]
        return pd.DataFrame(values.T, dates, self._breakdown.columns(names, level), copy=False)

    @functools.cached_property
    def time(self) -> Floats:
        """The day number of each row."""
        return self._history.times.copy()

    @functools.cached_property
    def states(self) -> pd.DataFrame:
        """The people in each compartment."""
        stages = self._history.layout.stages
        people = self._breakdown.gather(self._history.cells(), stages)
        return self._frame(people, list(stages), "compartment")

    @functools.cached_property
    def flows(self) -> pd.DataFrame:
        """The people who passed along each flow from each row's time to the next."""
        counted, passed = self._history.layout.counted, self._history.passed()[:, 1:]
        people = self._breakdown.gather(passed, counted) if counted else passed[:0]
        return self._frame(people, list(counted), "flow")

    @functools.cached_property
    def parameters(self) -> pd.DataFrame:
        """The values in force. One that differs between groups is its mean over people."""
        return self._of_names(list(self._history.scenario.definition.parameters), "parameter")

    @functools.cached_property
    def variables(self) -> pd.DataFrame:
        """The variables. One that each group has for itself is its mean over people."""
        return self._of_names(list(self._history.scenario.definition.variables), "variable")

    @functools.cached_property
    def derived(self) -> pd.DataFrame:
        """N and the named expressions."""
        return self._of_names(
            list(dict.fromkeys(["N", *self._history.scenario.definition.derived])), "name"
        )

    @functools.cached_property
    def events(self) -> pd.DataFrame:
        """Each start and end of an intervention. `triggered` is the day before any delay."""
        history = self._history
        return event_table(history.events, event_names(history.known), history.scenario.calendar)

    @functools.cached_property
    def outcomes(self) -> FloatSeries:
        """The outcomes that the simulator was asked to measure. With `each`, `by` divides them."""
        if self._axes and any(known.group for known in self._history.known):
            return outcomes_by_group(self._history, self._breakdown)
        if self._axes and self._history.scenario.outcomes:
            warn_of_totals(self._breakdown)
        return pd.Series(
            self._history.outcomes.copy(), list(self._history.scenario.outcomes), float
        )

    @property
    def seed(self) -> int | None:
        """The seed that reproduces a stochastic run."""
        return self._history.seed

    @functools.cached_property
    def rt(self) -> FloatSeries:
        """The reproduction number at each row, with the state and the values then in force."""
        scope = self._history.new_scope()
        scope.lower_everything()
        values = reproduction.along(scope, self._history.evaluator(scope))
        return pd.Series(values, self._dates.view(), name="rt")

    def by(self, *axes: str) -> "Result":
        """Return this result by group: its tables have (name, group) columns.

        Parameters
        ----------
        *axes : str
            The axes to show. The others are added up.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR().stratify("age", {"young": 700, "old": 300})
        >>> list(ef.simulate(model, 10).by("age").states["I"])
        ['young', 'old']
        """
        return Result(self._history, Breakdown.along(self._breakdown.strata, axes).axes)

    def _evaluate(
        self, expressions: Sequence[Expression], *, warns: bool = True
    ) -> tuple[Floats, bool]:
        """Return a row for each expression and group shown, and whether all are conditions."""
        scope = self._history.new_scope()
        views = [View(mask=packed(mask)) for mask in self._breakdown.masks()]
        nodes = []
        for expression in expressions:
            scope.subject = f"Expression {self._title(expression)!r}"
            nodes += [scope.value(expression, view, Use.SHOWN) for view in views]
        values = self._history.evaluator(scope)
        if warns:
            for message in ambiguities.of_expressions(scope, values):
                warn(message)
        rows = np.empty((len(nodes), self._history.count))
        for row, node in zip(rows, nodes, strict=True):
            row[:] = values(node)[0]
        return rows, all(node.op in TRUTHS for node in nodes)

    def _of_names(self, names: list[str], level: str) -> pd.DataFrame:
        return self._frame(self._evaluate([Name(name) for name in names])[0], names, level)

    def __getitem__(self, expression: "ExpressionLike | Sequence[ExpressionLike]") -> Any:
        if isinstance(expression, (list, tuple)):
            return pd.concat({self._title(x): self[x] for x in expression}, axis=1)
        title = self._title(expression)
        rows, is_condition = self._evaluate([as_expression(expression)])
        values = self._frame(rows, [title], "name")[title]
        return values.astype(bool) if is_condition else values

    def __getattr__(self, name: str) -> Any:
        is_part = not name.startswith("_") and name in self._history.scenario.definition.parts
        advice = f" Write result[{name!r}]." if is_part else ""
        raise AttributeError(f"A result has no attribute {name!r}.{advice}", name=name, obj=self)

    __iter__ = None  # or Python would take result[0], result[1] and so on for its items

    def _title(self, expression: object) -> str:
        if isinstance(expression, str):
            return expression
        return str(self._history.scenario.definition.by_name(as_expression(expression)))

    def to_frame(self) -> pd.DataFrame:
        """Return time, states, variables, derived values, parameters and flows in one table.

        Examples
        --------
        >>> import epiframe as ef
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> list(result.to_frame())
        ['time', 'S', 'I', 'R', 'N', 'beta', 'gamma', 'infection', 'recovery']
        """
        own = self._untouched()
        tables = [
            own.states,
            own.variables,
            own.derived,
            own.parameters,
            own.flows.reindex(self._dates),
        ]
        frame = pd.concat([table for table in tables if table.shape[1]], axis=1)
        frame = frame.loc[:, ~frame.columns.duplicated()].copy()
        frame.insert(0, ("time", *[""] * len(self._axes)) if self._axes else "time", own.time)
        return frame

    def tidy(self) -> pd.DataFrame:
        """Return the states in long form: `date`, `time`, `compartment`, any axes, and `value`.

        Examples
        --------
        >>> import epiframe as ef
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> list(result.tidy())
        ['date', 'time', 'compartment', 'value']
        """
        states = self._untouched().states
        count = len(states.columns)
        keys = states.columns.set_names(["compartment", *self._axes]).to_frame(index=False)
        long = keys.loc[keys.index.repeat(len(states))].reset_index(drop=True)
        long.insert(0, "date", self._dates[np.tile(np.arange(len(states)), count)])
        long.insert(1, "time", np.tile(self._history.times, count))
        long.insert(len(long.columns), "value", states.to_numpy().T.ravel())
        return long

    def summary(self) -> pd.DataFrame:
        """Return each compartment's `peak`, `peak_date` and `final` value, among the rows.

        Examples
        --------
        >>> import epiframe as ef
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> round(result.summary()["peak"]["I"])
        478
        """
        states = self._untouched().states
        dates = pd.Series(states.index[states.to_numpy().argmax(axis=0)], states.columns)
        return pd.DataFrame({"peak": states.max(), "peak_date": dates, "final": states.iloc[-1]})

    def to_csv(self, path: "str | os.PathLike[str] | IO[str]") -> None:
        """Write `to_frame` as CSV. By group, a column is headed like ``I[65+]``.

        Examples
        --------
        >>> import io
        >>> import epiframe as ef
        >>> file = io.StringIO()
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> result.to_csv(file)
        >>> file.getvalue().splitlines()[0]
        'date,time,S,I,R,N,beta,gamma,infection,recovery'
        """
        frame = self.to_frame()
        if self._axes:
            # Every heading starts with a name and is quoted, so no label can become a formula.
            keys = list(frame.columns)[1:]
            frame.columns = ["time", *[heading_for(key[0], tuple(key[1:])) for key in keys]]
        frame.to_csv(
            path,
            quoting=csv.QUOTE_NONNUMERIC if self._axes else csv.QUOTE_MINIMAL,
            lineterminator="\n" if isinstance(path, io.TextIOBase) else None,  # it adds its own CR
        )

    def plot(
        self, *names: "ExpressionLike | Sequence[ExpressionLike]", ax: "Panels | None" = None
    ) -> Any:
        """Draw compartments or expressions over time, with interventions shaded and named.

        Parameters
        ----------
        *names : str or expression
            All compartments, by default. A flow is drawn as its people per day.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
            By group, an array of them: a panel for each group, unless `ax` is given.
            Otherwise it has every line, and a new figure repeats very small ones in panels below.

        Examples
        --------
        >>> import epiframe as ef
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> ax = result.plot("I", "infection")
        """
        from epiframe.simulation import figures  # noqa: PLC0415 (slow to import)

        history, totals = self._history, functools.partial(values_along, Result(self._history))
        return figures.over_time(
            self._untouched(), names, ax, history=history, shown=self._breakdown, totals=totals
        )

    def plot_phase(self, x: ExpressionLike, y: ExpressionLike, ax: "Axes | None" = None) -> "Axes":
        """Draw one name or expression against another. Return the Axes.

        Examples
        --------
        >>> import epiframe as ef
        >>> result = ef.simulate(ef.models.SIR(), 30)
        >>> ax = result.plot_phase("S", "I")
        """
        from epiframe.plots import lines, phase  # noqa: PLC0415 (slow to import)

        across, up = (pd.DataFrame(self[expression]) for expression in (x, y))
        paths = {key: [(across.iloc[:, k], up.iloc[:, k])] for k, key in enumerate(across.columns)}
        wording = lines.Wording.of(self._history.scenario.definition)
        titles = wording.label(self._title(x)), wording.label(self._title(y))
        return phase.draw_phase(paths, titles, ", ".join(self._axes), ax)

    def _repr_html_(self) -> str:
        return (
            f"<p>{html.escape(self._heading())}</p>{self._untouched().states.to_html(max_rows=10)}"
        )

    def _heading(self) -> str:
        history = self._history
        title, events = history.scenario.definition.title, len(history.events)
        return f"Result of {title} to day {history.times[-1]:g} (events: {events})"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._untouched().states.to_string(max_rows=10)}"


def history_of(result: Result) -> History:
    """Return what a run recorded."""
    return result._history


def values_along(result: Result, expressions: Sequence[Expression]) -> Floats:
    """Evaluate expressions at each row, without a warning."""
    return result._evaluate(expressions, warns=False)[0]


def timeline_of(result: Result) -> Timeline:
    """Return a run's days and interventions, for a figure."""
    from epiframe.simulation import figures  # noqa: PLC0415 (slow to import)

    return figures.timeline_of(result._history)
