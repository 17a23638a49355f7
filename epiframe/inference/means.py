"""What a run must record for each series' mean: a value at an instant, or a running count."""

import attrs

from epiframe.errors import FitWarning, ModelError, warn
from epiframe.inference.data import Observed
from epiframe.inference.observations import Binomial
from epiframe.lowering.checks import ambiguities
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import TOTAL
from epiframe.lowering.program import Program
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition, expressions_in, subject, unselected
from epiframe.modeling.expressions.functions import cumulative, maximum
from epiframe.modeling.expressions.trees import (
    Expression,
    Function,
    Name,
    Number,
    Operation,
    Selection,
    children,
    walk,
)
from epiframe.modeling.parts import Compartment, Derived, Flow, Part
from epiframe.simulation.history import scope_for_rows


class Means:
    """Turns observations into expressions. `definition` gains whatever counters those need.

    Another way of counting overrides `scope`, `running_count` and `counter`.
    """

    def __init__(self, program: Program, definition: Definition) -> None:
        self.program, self.definition = program, definition

    def of(self, series: Observed) -> tuple[Expression, Expression | None]:
        """Return the expression whose value, or whose rise over a period, is a series' mean.

        With a delay, that is the mean before it. A share reported that changes must then be applied
        after the delay, and is returned too.
        """
        observation = series.observation
        x, reporting = map(self.definition.by_name, (observation.x, observation.reporting))
        if observation.delay is None or self.is_steady(reporting):
            return self._undelayed(series, x, reporting), None
        problem = None
        if self.scope().read(reporting, TOTAL).differing:
            problem = "differs by group. Observe each group in a column, with its own share"
        elif series.since is None and any(map(_is_count, self.definition.reach_of(x))):
            problem = "the data are a running count. Observe the flow, and their differences"
        if problem:
            raise ModelError(
                f"{series.name!r} has a delay and a share reported that changes, and {problem}. If "
                "the share is settled as people pass, multiply the flow by it instead."
            )
        if any(isinstance(y, Operation) for y in walk(reporting)):
            reporting = self.added(f"share {len(self.definition.parts)}", Derived(reporting))
        return self._undelayed(series, x, Number(1.0)), reporting

    def is_steady(self, expression: Expression) -> bool:
        """Tell whether an expression is sure to keep its value of day 0."""
        if isinstance(expression, Number):
            return True
        scope = self.scope()
        with scope.about(f"Expression {str(expression)!r}"):
            node = scope.read(self.definition.by_name(expression), TOTAL).value
        # A callable could change any parameter, for all that can be told.
        return not (scope.can_change(node) or self.program.policies.actions.callables)

    def scope(self) -> ModelGraph:
        """Lower the model, so that expressions can be read in it."""
        scope = scope_for_rows(self.program.scenario, self.program.targets)
        scope.lower_everything()
        return scope

    def _undelayed(self, series: Observed, x: Expression, reporting: Expression) -> Expression:
        is_whole = isinstance(reporting, Number) and reporting.value == 1
        reported = x if is_whole else reporting * x
        scope = self.scope()
        with scope.about(f"Expression {str(x)!r}"):
            scope.value(reported, TOTAL, Use.SHOWN)
        for message in ambiguities.of_expressions(scope):
            warn(message)
        if any(isinstance(y, Operation) and y.operator == "lag" for y in walk(reported)):
            self.added(f"lagged {len(self.definition.parts)}", Derived(reported))  # to record it
        if isinstance(series.observation, Binomial) and scope.read(x, TOTAL).compartments:
            raise ModelError(
                f"{series.name!r} is observed as {x}, which is people, but Binomial takes a share. "
                f"Write '({x}) / N'."
            )
        if series.since is None:
            if series.observation.period is None and _is_per_day(x, scope):
                warn(
                    f"{series.name!r} is observed as {x}, which is people per day at the instant "
                    "of each date. If the data are counts, give the days that each covers, as "
                    "period=7. If they are that rate, write period=0.",
                    FitWarning,
                )
            return self._at_instant(series, x, reporting, reported, scope)
        if scope.read(x, TOTAL).compartments:
            raise ModelError(
                f"{series.name!r} is observed as {x}, which is people and not people per day, so "
                "it cannot be counted over a period. Leave period out, or observe a flow."
            )
        return self.running_count(reported, scope)

    def _at_instant(
        self,
        series: Observed,
        x: Expression,
        reporting: Expression,
        reported: Expression,
        scope: ModelGraph,
    ) -> Expression:
        """Let `reporting` apply to those in a running count as each passed, not as it is now."""
        definition = self.definition
        counts = [inner for inner in definition.reach_of(x) if _is_count(inner)]
        if counts and scope.can_change(scope.read(reporting, TOTAL).value):
            count, labels = unselected(x)
            while isinstance(count, Name) and count.name in definition.derived:
                count, more = unselected(definition.derived[count.name].expression)
                labels += more
            if not (isinstance(count, Operation) and _is_count(count)):
                raise ModelError(
                    f"{series.name!r} is observed as {x}, with a share reported that changes. That "
                    "applies to each person as they pass, so observe one cumulative or recent "
                    "count of a sum of flows. For the share of the moment, multiply by it yourself."
                )
            flows, *days = count.operands
            counter = self.counter(Selection(reporting * flows, labels))
            reported = Operation(count.operator, (counter, *days))
        if any(inner.operator == "recent" for inner in counts if isinstance(inner, Operation)):
            return self.added(f"named {len(self.definition.parts)}", Derived(reported))  # by day
        return reported

    def running_count(self, per_day: Expression, scope: ModelGraph) -> Expression:
        """Return what rises over any period by the count of some people per day."""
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
            return cumulative(self.counter(per_day))
        return cumulative(self.counter(maximum(per_day, 0)) - self.counter(maximum(-per_day, 0)))

    def counter(self, per_day: Expression) -> Name:
        """Add a flow of some people per day, so that the solver does the counting."""
        flows = self.definition.flows_and_branches
        for name in [x.name for x in self.definition.reach_of(per_day) if isinstance(x, Name)]:
            if name in flows and flows[name].after is not None and self._has_cohorts(flows[name]):
                warn(
                    f"{per_day} is counted from the rate of {name}, which leaves out any who were "
                    "in its source on day 0 or were moved there. To count them too, observe the "
                    "flow with a share reported that does not change.",
                    FitWarning,
                )
        count = len(self.definition.parts)  # no part of a user's has a space in its name
        counter = self.added(f"count {count}", Compartment(alive=False))
        return self.added(f"{per_day} ({count})", Flow(None, counter, total=Selection(per_day, ())))

    def _has_cohorts(self, flow: Flow) -> bool:
        """Tell whether people may enter a fixed stay all at once."""
        source = subject(flow.source)[0]
        cells = self.program.layout.stages[source][0] * self.program.layout.groups
        entries = self.program.policies.actions.entries
        is_moved_to = any(0 <= x.target - cells < self.program.layout.groups for x in entries)
        return is_moved_to or self.definition.numbers.get(source) != 0

    def added(self, name: str, part: Part) -> Name:
        """Add a part to the definition."""
        parts = {**self.definition.parts, name: changed(part, name=name)}
        self.definition = attrs.evolve(self.definition, parts=parts)
        return Name(name)


def _is_count(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.operator in ("cumulative", "recent")


def _is_per_day(expression: Expression, scope: ModelGraph) -> bool:
    """Tell whether an expression reads a flow's rate, or spells one out as `sigma * E` does."""
    definition, node = scope.definition, scope.read(expression, TOTAL).value
    names, pending = set[str](), [expression, *map(Name, ambiguities.names_read(scope, [node]))]
    while pending:
        inner = definition.by_name(pending.pop())
        if isinstance(inner, Name) and inner.name not in names:
            names.add(inner.name)
            is_formula = inner.name in definition.derived or inner.name in definition.parameters
            pending += expressions_in(definition.parts[inner.name]) if is_formula else ()
        elif not _is_count(inner):
            pending += children(inner)
    return any(
        name in names
        or (isinstance(flow.rate, Name) and {flow.rate.name, subject(flow.source)[0]} <= names)
        for name, flow in definition.flows_and_branches.items()
    )
