"""Chooses what to show where the user has not said, and reads `sliders` where they have."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs
import pandas as pd

from epiframe.batches.varied import as_range, find_varied, name_of
from epiframe.errors import ModelError, blaming, unknown
from epiframe.explorer import ranges
from epiframe.explorer.dials import Dial, Horizon, declared_in
from epiframe.explorer.literals import is_given, text_of
from epiframe.hints import Keyed, Range
from epiframe.modeling import outcomes
from epiframe.modeling.actions import Scale, Set
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.syntax import COMPARISONS
from epiframe.modeling.expressions.trees import Expression, Name, Operation, walk
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import ByGroup, Infection, Reference
from epiframe.plots.lines import Wording

Sliders: TypeAlias = Reference | Iterable[Reference] | Keyed[Reference, Range | None]

_MOST_BY_GROUP = 20  # sliders for one value, unless they are asked for
_MOST_PEAKS = 8


def chosen_dials(
    dials: Sequence[Dial], sliders: object, definition: Definition, horizon: Horizon
) -> list[Dial]:
    """Keep the dials that `sliders` names, in its order and with its ranges."""
    if sliders is None:
        initial = definition.compartments | definition.variables
        counts = Counter(map(_value_of, dials))
        return [
            dial
            for dial in dials
            if counts[_value_of(dial)] <= _MOST_BY_GROUP
            and (dial.owner not in initial or not is_of_model(dial))
        ]
    if isinstance(sliders, (str, Expression)):
        sliders = [sliders]
    if not isinstance(sliders, Iterable):
        raise ModelError(
            f"sliders is a list of names, or a dict such as {{'beta': (0, 1)}}, not {sliders!r}."
        )
    chosen = dict[Dial, Dial]()
    ranged = sliders.items() if isinstance(sliders, Mapping) else [(x, None) for x in sliders]
    for name, ends in ranged:
        with blaming("sliders"):
            for dial in _named(name, dials, definition):
                chosen[dial] = dial if ends is None else _with_range(dial, ends, horizon)
    return list(chosen.values())


def is_of_model(dial: Dial) -> bool:
    """Tell a dial of a parameter or an initial value from one of an intervention."""
    return dial.path[:1] in ((), ("entries",), ("others",), ("walk",))


def _value_of(dial: Dial) -> tuple[object, ...]:
    """Return what is equal for the dials of one value by group."""
    return (dial.owner,) if is_of_model(dial) else (dial.owner, *dial.path[:3])


def _named(reference: object, dials: Sequence[Dial], definition: Definition) -> list[Dial]:
    if not isinstance(reference, (str, Expression)):
        raise ModelError(f"expected a name, not {reference!r}.")
    name = name_of(
        definition.by_name(reference) if isinstance(reference, Expression) else reference
    )
    if found := [x for x in dials if name in (x.key, x.owner, x.key.rpartition("[")[0] or None)]:
        return found
    try:
        varied = find_varied(name, definition)
    except ModelError:
        if ".sel(" in name:
            raise
        raise ModelError(unknown("number", name, [x.key for x in dials], "The explorer")) from None
    path = ("entries", varied.label)
    if found := [x for x in dials if (x.owner, x.path) == (varied.name, path)]:
        return found
    declared = declared_in(definition.parts[varied.name])  # type: ignore[arg-type]
    if varied.label is not None and isinstance(declared, (float, ByGroup)):
        raise ModelError(
            f"{name} has no number of its own. Give it one first, as in "
            f"model.replace({varied.name}={{{varied.label!r}: ...}})."
        )
    raise ModelError(
        f"{name} is not a number that can change: it is a formula or a Series, or its bounds leave "
        "no room. To scale it, multiply it by a new ef.Parameter(1) and name that."
    )


def _with_range(dial: Dial, given: object, horizon: Horizon) -> Dial:
    low, high = ends = as_range(dial.key, given, horizon.calendar)
    if low < dial.bounds[0] or high > dial.bounds[1]:
        raise ModelError(
            f"the range of {dial.key}, ({low:g}, {high:g}), goes outside its bounds, "
            f"({dial.bounds[0]:g}, {dial.bounds[1]:g})."
        )
    if isinstance(dial.value, pd.Timestamp) or dial.path in (("start",), ("end",)):
        return attrs.evolve(dial, stops=horizon.stops(dial.value, ends))
    return attrs.evolve(dial, stops=ranges.stops(dial.value, ends, is_whole=dial.is_whole))


def quantities(definition: Definition, rules: Iterable[Intervention]) -> dict[str, Expression]:
    """List what can be drawn, by its text. First come what interventions watch, then the ill."""
    infections = [x for x in definition.flows.values() if isinstance(x, Infection)]
    moving = {*definition.compartments, *definition.variables, *definition.flows, "rt"}
    conditions = [x for rule in rules for x in (rule.when, rule.until) if x is not None]
    sides = [
        side
        for condition in conditions
        for inner in definition.reach_of(condition)
        if isinstance(inner, Operation) and inner.operator in COMPARISONS
        for side in inner.operands
        if any(isinstance(x, Name) and x.name in moving for x in definition.reach_of(side))
    ]
    infectious = [x.name for flow in infections for x in walk(flow.by) if isinstance(x, Name)]
    names = [name for name in infectious if name in definition.compartments][:1]
    names = [*(names or _passing(definition)[:1]), *definition.compartments, *definition.variables]
    names += [*definition.flows, *definition.derived, *["rt"] * bool(infections)]
    names += definition.parameters
    return {text: x for x in [*sides, *map(Name, names)] if (text := text_of(x))}


def _passing(definition: Definition) -> list[str]:
    """Name the compartments that people pass through, the susceptible apart."""
    legs = definition.legs.values()
    between = {subject(x.source)[0] for x in legs} & {subject(x.target)[0] for x in legs}
    susceptible = {subject(x.source)[0] for x in legs if isinstance(x, Infection)}
    return [name for name in definition.compartments if name in between - susceptible]


def default_outcomes(
    definition: Definition, rules: Iterable[Intervention], drawn: Sequence[str]
) -> dict[str, Expression]:
    """Measure the infections, the peaks, the dead, and what interventions take."""
    wording, passing, rules = Wording.of(definition), _passing(definition), list(rules)
    labels = [wording.label(name) for name in definition.quantities]

    def title(name: str) -> str:
        return wording.label(name) if labels.count(wording.label(name)) == 1 else name

    peaks = [name for name in dict.fromkeys([*drawn, *passing]) if name in passing][:_MOST_PEAKS]
    found: dict[str, Expression] = {
        f"Total {name}": outcomes.Total(name)
        for name, flow in definition.flows.items()
        if isinstance(flow, Infection)
    }
    found |= {f"Peak: {title(name)}": outcomes.Peak(name) for name in peaks[:1]}
    dead = [name for name, part in definition.compartments.items() if not part.alive]
    found |= {f"Final: {title(name)}": outcomes.Final(name) for name in dead if name not in passing}
    for rule in rules:
        if any(isinstance(action, (Set, Scale)) for action in rule.actions):
            found[f"Days of {rule.name}"] = outcomes.DaysActive(str(rule.name))
    if any(
        is_given(role, getattr(x, role)) for x in rules for role in ("cost_per_day", "cost_once")
    ):
        found["Spending"] = outcomes.Spend()
    found |= {f"Day of peak: {title(name)}": outcomes.PeakTime(name) for name in peaks[:1]}
    found |= {f"Peak: {title(name)}": outcomes.Peak(name) for name in peaks[1:]}
    sources = {subject(leg.source)[0] for leg in definition.legs.values()}
    ends = [name for name in definition.compartments if name not in sources]
    ends = ends if ends or found else [*definition.compartments, *definition.variables]
    return found | {f"Final: {title(name)}": outcomes.Final(name) for name in ends[:_MOST_PEAKS]}
