"""What a run must record for each series' mean: a value at an instant, or a running count."""

import attrs

from epiframe.errors import FitWarning, ModelError, warn
from epiframe.lowering import doubts
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import TOTAL
from epiframe.lowering.program import Program
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition, expressions_in, subject
from epiframe.modeling.expressions import (
    Expression,
    Function,
    Name,
    Number,
    Operation,
    Selection,
    children,
)
from epiframe.modeling.functions import maximum
from epiframe.modeling.parts import Compartment, Flow
from epiframe.simulation.history import scope_for_rows
from epiframe.studies.fitting.data import Observed


class Means:
    """Turns observations into expressions. `definition` gains whatever counters those need."""

    def __init__(self, program: Program, definition: Definition) -> None:
        self.program, self.definition = program, definition

    def of(self, series: Observed) -> Expression:
        """Return the expression whose value, or whose rise over a period, is a series' mean."""
        x, reporting = self.definition.by_name(series.observation.x), series.observation.reporting
        is_whole = isinstance(reporting, Number) and reporting.value == 1
        reported = x if is_whole else self.definition.by_name(reporting) * x
        scope = scope_for_rows(self.program.setup, self.program.grips)
        scope.lower_everything()
        with scope.about(f"Expression {str(x)!r}"):
            scope.value(reported, TOTAL, Use.SHOWN)
        for message in doubts.of_expressions(scope):
            warn(message)
        if series.since is None:
            if series.observation.period is None and _is_per_day(x, scope):
                warn(
                    f"{series.name!r} is observed as {x}, which is people per day at the instant "
                    "of each date. If the data are counts, give the days that each covers, as "
                    "period=7. If they are that rate, write period=0.",
                    FitWarning,
                )
            return reported
        if scope.read(x, TOTAL).compartments:
            raise ModelError(
                f"{series.name!r} is observed as {x}, which is people and not people per day, so "
                "it cannot be counted over a period. Leave period out, or observe a flow."
            )
        return self._running_count(reported, scope)

    def _running_count(self, per_day: Expression, scope: Dynamics) -> Expression:
        count = Operation("cumulative", (per_day,))
        inside = self.definition.reach_of(per_day)
        has_parameters = any(
            isinstance(x, Name) and x.name in scope.definition.parameters for x in inside
        )
        # A callable could change any parameter, for all that can be told.
        if not (has_parameters and self.program.policies.actions.callables):
            try:
                scope.read(count, TOTAL)
            except ModelError:
                pass  # it is more than a sum of flows with fixed factors
            else:
                return count
        is_signed = any(
            isinstance(x, Function)
            or (isinstance(x, Operation) and x.operator in ("-", "negative"))
            for x in inside
        )
        if not is_signed:
            return self._counter(per_day)
        return self._counter(maximum(per_day, 0)) - self._counter(maximum(-per_day, 0))

    def _counter(self, per_day: Expression) -> Name:
        """Add a compartment that fills at some rate, so that the solver does the counting."""
        name = f"count {len(self.definition.parts)}"  # no part can have a space in its name
        flow = Flow(None, Name(name), total=Selection(per_day, ()))
        parts = {name: Compartment(alive=False), f"{per_day} ({name})": flow}
        named = {own: changed(part, name=own) for own, part in parts.items()}
        self.definition = attrs.evolve(self.definition, parts={**self.definition.parts, **named})
        return Name(name)


def _is_per_day(expression: Expression, scope: Dynamics) -> bool:
    """Tell whether an expression reads a flow's rate, or spells one out as `sigma * E` does."""
    definition, node = scope.definition, scope.read(expression, TOTAL).value
    names, pending = set[str](), [expression, *map(Name, doubts.names_read(scope, [node]))]
    while pending:
        inner = definition.by_name(pending.pop())
        if isinstance(inner, Name) and inner.name not in names:
            names.add(inner.name)
            is_formula = inner.name in definition.derived or inner.name in definition.parameters
            pending += expressions_in(definition.parts[inner.name]) if is_formula else ()
        elif not (isinstance(inner, Operation) and inner.operator in ("cumulative", "recent")):
            pending += children(inner)
    return any(
        name in names
        or (isinstance(flow.rate, Name) and {flow.rate.name, subject(flow.source)[0]} <= names)
        for name, flow in definition.flows.items()
    )
