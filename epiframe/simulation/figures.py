"""Works out what the figure of a run shows, and hands that to `plots`."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.hints import Panels, Result
from epiframe.lowering.dynamics.targets import by_label, changes_of
from epiframe.lowering.policies.copies import selection_of
from epiframe.modeling.actions import Move, Scale, Set
from epiframe.modeling.definition import Definition, unselected
from epiframe.modeling.expressions.syntax import CONNECTIVES, Labels
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    Selection,
    as_expression,
    children,
)
from epiframe.modeling.strata import Mask
from epiframe.plots.lines import TimelineFor, Wording, draw_series
from epiframe.plots.timeline import Span, Threshold, Timeline
from epiframe.simulation.history import History
from epiframe.simulation.tables import Breakdown

Totals = Callable[[Sequence[Expression]], Floats]  # evaluates at each row, over all groups

_COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}


def over_time(  # noqa: PLR0913
    result: Result,
    names: Sequence[Any],
    ax: Panels | None,
    *,
    history: History,
    shown: Breakdown,
    totals: Totals,
) -> Any:
    """Draw names or expressions, each panel with the interventions that concern it."""
    table, timeline_for = table_and_marks(
        result, names, history=history, shown=shown, totals=totals
    )
    return draw_series(table, timeline_for, Wording.of(history.scenario.definition), ax)


def table_and_marks(
    result: Result, names: Sequence[Any], *, history: History, shown: Breakdown, totals: Totals
) -> tuple[pd.DataFrame, TimelineFor]:
    """Evaluate names or expressions, and give a way to find what to mark for some columns."""
    definition = history.scenario.definition
    wanted = [x for name in names for x in (name if isinstance(name, (list, tuple)) else [name])]
    wanted = wanted or ([] if definition.compartments else list(definition.variables))
    if wanted:
        parts = [(result[[x]], as_expression(x)) for x in wanted]
        by_title = {part.columns.get_level_values(0)[0]: (part, x) for part, x in parts}
        table = pd.concat([part for part, _ in by_title.values()], axis=1).astype(float)
        expressions = {title: definition.by_name(x) for title, (_, x) in by_title.items()}
    else:
        table, expressions = result.states, {name: Name(name) for name in definition.compartments}
    columns = [
        (title, _within(expression, labels))
        for title, expression in expressions.items()
        for labels in shown.selections
    ]
    wording, watchers, reach = Wording.of(definition), _Watchers(history, totals), _reach(history)

    def timeline_for(places: Sequence[int]) -> Timeline:
        thresholds = dict[tuple[str, bytes], Threshold]()
        is_shared = len({columns[place][0] for place in places}) > 1
        for place in places:
            title, expression = columns[place]
            for found in watchers.of(expression, table.iloc[:, place].to_numpy()):
                named = attrs.evolve(found, watched=wording.label(title) if is_shared else "")
                thresholds[named.label, named.levels.tobytes()] = named
        groups = np.any([_groups_in(columns[place][1], definition) for place in places], axis=0)
        spans = _spans(history, {identity for identity, own in reach if (own & groups).any()})
        return Timeline(history.scenario.calendar, history.times, spans, [*thresholds.values()])

    return table, timeline_for


def timeline_of(history: History) -> Timeline:
    """Return a run's days and all its interventions."""
    spans = _spans(history, set(range(len(history.known))))
    return Timeline(history.scenario.calendar, history.times, spans)


def _own_group(history: History, identity: int) -> Labels:
    """Select the group that an intervention is one copy for, if it is."""
    return selection_of(history.known[identity].group)


def _within(expression: Expression, labels: Labels) -> Expression:
    return Selection(expression, labels) if labels else expression


def places_of(history: History) -> dict[str, int]:
    """Order interventions by when they first act, so that each looks the same in every panel."""
    identities = [*dict.fromkeys(history.events["identity"]), *range(len(history.known))]
    names = dict.fromkeys(history.known[identity].name for identity in identities)
    return {name: place for place, name in enumerate(names)}


def _spans(history: History, identities: set[int]) -> list[Span]:
    """List the activations of some interventions. Copies for several groups are shown as one."""
    places, copies = places_of(history), dict[str, list[Labels]]()
    for identity in identities:
        copies.setdefault(history.known[identity].name, []).append(_own_group(history, identity))
    titles = {
        name: f"{name} (any {own[0][0][0]})" if len(own) > 1 and own[0] else name
        for name, own in copies.items()
    }
    spans, open_spans = list[Span](), dict[int, Span]()
    for event in history.events[np.isin(history.events["identity"], list(identities))]:
        identity, time = event["identity"], event["time"]
        known = history.known[identity]
        if event["is_start"]:
            end = history.end if known.is_lasting else time
            open_spans[identity] = Span(titles[known.name], time, end, places[known.name])
            spans.append(open_spans[identity])
        elif (span := open_spans.pop(identity)).end > span.start:
            span.end = time
    return _merged(spans)


def _merged(spans: Sequence[Span]) -> list[Span]:
    """Join the spans of a name that overlap, or their shades would add up."""
    merged, latest = list[Span](), dict[str, Span]()
    for span in spans:
        last = latest.get(span.name)
        if last is not None and (span.start < last.end or span.start == last.start):
            last.end = max(last.end, span.end)
        else:
            merged.append(span)
            latest[span.name] = span
    return merged


def _reach(history: History) -> list[tuple[int, Mask]]:
    """Mark the groups that each intervention acts on. What cannot be told acts on all."""
    definition, found = history.scenario.definition, []
    actions = {policy.identity: policy.intervention.actions for policy in history.scenario.policies}
    for identity in range(len(history.known)):
        chosen = [x for action in actions.get(identity, ()) for x in _selected(action, definition)]
        own = _own_group(history, identity)
        masks = [definition.strata.mask(own + labels) for labels in chosen or [()]]
        found.append((identity, np.any(masks, axis=0)))
    return found


def _selected(action: object, definition: Definition) -> Iterator[Labels]:
    if isinstance(action, (Set, Scale)):
        yield from (change.labels for change in changes_of(action, definition))
    elif isinstance(action, Move):
        source, target = unselected(action.source)[1], unselected(action.target)[1]
        amount = action.count if action.fraction is None else action.fraction
        for labels, _ in by_label(amount, source or target, definition):
            yield labels
            if source:  # those who change group arrive with their other labels
                yield target + tuple(x for x in labels if x[0] not in dict(target))
    else:
        yield ()


def _groups_in(expression: Expression, definition: Definition) -> Mask:
    """Mark the groups that an expression reads."""
    parts = [x for x in children(expression) if not isinstance(x, Number)]
    chosen = definition.strata.mask(expression.labels if isinstance(expression, Selection) else ())
    return chosen & np.any([_groups_in(x, definition) for x in parts], axis=0) if parts else chosen


@attrs.frozen(eq=False)
class _Comparison:
    """One comparison in a `when` or `until`, of a quantity with a level."""

    name: str
    is_trigger: bool
    operation: Operation
    labels: Labels
    watched: int  # which operand


class _Watchers:
    """Finds the thresholds that a run's interventions hold a quantity against."""

    def __init__(self, history: History, totals: Totals) -> None:
        self._definition, self._totals = history.scenario.definition, totals
        self._places = places_of(history)
        self._key_of_name = functools.cache(self._spell_out)
        self._by_key: dict[int, list[_Comparison]] = {}
        for policy in history.scenario.policies:
            own, rule = _own_group(history, policy.identity), policy.intervention
            for is_trigger, condition in ((True, rule.when), (False, rule.until)):
                if condition is not None:
                    named = self._definition.by_name(condition)
                    self._note(policy.name, named, own, is_trigger=is_trigger)

    def of(self, expression: Expression, values: Floats) -> Iterator[Threshold]:
        """Yield the thresholds of an expression, which has these values along the rows."""
        for found in self._by_key.get(self._key(expression, ()), ()):
            parts = [found.operation, *found.operation.operands]
            holds, *sides = self._totals([_within(part, found.labels) for part in parts])
            # Among groups, what is written alike can be added up differently; the numbers tell.
            is_same = np.allclose(sides[found.watched], values, rtol=1e-9, atol=0, equal_nan=True)
            if is_same and (_COMPARISONS[found.operation.operator](*sides) == holds).all():
                levels, place = sides[1 - found.watched], self._places[found.name]
                yield Threshold(found.name, found.is_trigger, levels, place)

    def _note(self, name: str, condition: Expression, labels: Labels, *, is_trigger: bool) -> None:
        derived, pending, seen = self._definition.derived, [(condition, labels)], set()
        while pending:
            part, labels = pending.pop()
            if isinstance(part, Selection):
                pending.append((part.operand, labels + part.labels))
            elif isinstance(part, Name) and part.name in derived:
                if (part.name, labels) not in seen:
                    seen.add((part.name, labels))
                    pending.append((derived[part.name].expression, labels))
            elif isinstance(part, Operation) and part.operator in CONNECTIVES:
                pending += [(operand, labels) for operand in reversed(part.operands)]
            elif isinstance(part, Operation) and part.operator in _COMPARISONS:
                for side in (0, 1):
                    if self._is_level(part.operands[1 - side]):
                        found = _Comparison(name, is_trigger, part, labels, side)
                        key = self._key(part.operands[side], labels)
                        self._by_key.setdefault(key, []).append(found)

    def _is_level(self, expression: Expression) -> bool:
        """Tell whether an expression is made of numbers and parameters, and perhaps N."""
        known = {"N", *self._definition.parameters, *self._definition.derived}
        return all(
            x.name in known if isinstance(x, Name) else isinstance(x, Number) or children(x)
            for x in self._definition.reach_of(expression)
        )

    def _key(self, expression: Expression, labels: Labels) -> int:
        """Hash what an expression reads, wherever its selections stand and whatever it is named."""
        if isinstance(expression, Selection):
            return self._key(expression.operand, labels + expression.labels)
        if isinstance(expression, Name):
            return self._key_of_name(expression.name, labels)
        if isinstance(expression, Operation):
            keys = [self._key(operand, labels) for operand in expression.operands]
            commutes = expression.operator in ("+", "*")
            return hash((expression.operator, *(sorted(keys) if commutes else keys)))
        return hash(str(expression))

    def _spell_out(self, name: str, labels: Labels) -> int:
        if name in self._definition.derived:
            return self._key(self._definition.derived[name].expression, labels)
        return hash((name, self._definition.strata.mask(labels).tobytes()))
