"""Checks a model from a file, and refuses a short one that would expand to something enormous."""

import collections
import contextlib
import graphlib
import math
from collections.abc import Iterable, Iterator
from typing import NoReturn

from epiframe.errors import ModelError
from epiframe.lowering.checks.bounds import check_definition
from epiframe.modeling.branches import shares_in
from epiframe.modeling.definition import Definition, expressions_in, subject
from epiframe.modeling.expressions.trees import Expression, Name, Points, Selection, walk
from epiframe.modeling.parts import ByGroup, Infection

MAX_PARTS = 20_000

_MOST_SPELT_OUT = 100_000
_LOOKING_BACK = ("lag", "cumulative", "recent")

Size = tuple[int, int, str]  # a product that the work of lowering grows with, its limit, its name


def refuse_size(limit: int, unit: str) -> NoReturn:
    """Raise the error for a model that is past a limit."""
    raise ModelError(f"the model is too large: the limit for a file is {limit:,} {unit}.")


def check_expanded(definition: Definition) -> None:
    """Raise a ModelError for whatever is wrong with a model, and at once if that is its size."""
    for sizes in (_of_flows(definition), _of_expressions(definition)):
        for size, limit, unit in sizes:
            if size > limit:
                refuse_size(limit, unit)
    check_definition(definition)


def _of_flows(definition: Definition) -> Iterator[Size]:
    branches = sum(len(shares_in(flow.target)) ** 2 for flow in definition.flows.values())
    yield branches, 250_000, "pairs of branches of one flow"
    groups, legs = definition.strata.count, definition.legs.values()
    stages = collections.Counter(
        dict.fromkeys([*definition.compartments, *definition.variables], 1)
    )
    for leg in legs:
        source = subject(leg.source)[0]
        stages[source] = max(stages[source], leg.stages)
    passages = stages.total() + sum(stages[subject(leg.source)[0]] for leg in legs)
    yield passages, 20_000, "stages of compartments and flows from them"
    yield passages * groups, 1_000_000, "stages and flows over all groups"
    matrices = math.prod(len(axis.layers) or 1 for axis in definition.strata.axes)
    infections = sum(isinstance(leg, Infection) for leg in legs)
    yield matrices * max(infections, 1), 20_000, "combinations of layers over all infections"
    yield matrices * groups**2, 100_000_000, "contacts between groups over all layers"


def _of_expressions(definition: Definition) -> Iterator[Size]:
    parts = [
        part for name, part in definition.parts.items() if name not in definition.interventions
    ]
    inside = [x for part in parts for whole in expressions_in(part) for x in walk(whole)]
    weights = sum(len(x.times) * max(x.choices) for x in inside if isinstance(x, Points))
    yield weights, 10_000_000, "points of interpolate times their expressions"

    # A name is read once, except in these, each of which reads afresh all that it leads to.
    selections = [x for x in inside if isinstance(x, Selection)]
    pasts = [x for x in inside if getattr(x, "operator", "") in _LOOKING_BACK]
    confined = [x for x in definition.legs.values() if subject(x.source)[1] or subject(x.target)[1]]
    lengths = _lengths(definition)
    lagged = _length(pasts, lengths)
    yield lagged, 20_000, "terms in lags and counts, once names are spelt out"
    selected = _length(
        [*selections, *[x for leg in confined for x in expressions_in(leg)]], lengths
    )
    yield selected, _MOST_SPELT_OUT, "terms in selections, once names are spelt out"

    held = [x for part in parts for x in vars(part).values() if isinstance(x, ByGroup)]
    own = sum(1 + sum(not isinstance(x, float) for *_, x in value.entries) for value in held)
    by_group = len(selections) + lagged + own
    yield by_group * definition.strata.count, 10_000_000, "numbers that are kept for each group"


def _lengths(definition: Definition) -> dict[str, int]:
    """Count the terms in each named expression, with the names in it spelt out."""
    derived, lengths = definition.derived, dict[str, int]()
    uses = {
        name: {x.name for x in walk(part.expression) if isinstance(x, Name) and x.name in derived}
        for name, part in derived.items()
    }
    sorter = graphlib.TopologicalSorter(uses)
    with contextlib.suppress(graphlib.CycleError):  # which lowering words better
        sorter.prepare()
    while ready := sorter.get_ready():
        for name in ready:
            lengths[name] = _length([derived[name].expression], lengths)
        sorter.done(*ready)
    return lengths


def _length(expressions: Iterable[Expression], lengths: dict[str, int]) -> int:
    """Count terms with the names spelt out, and stop once they are past every limit."""
    total = 0
    for term in (x for expression in expressions for x in walk(expression)):
        total += lengths.get(term.name, 1) if isinstance(term, Name) else 1
        if total > _MOST_SPELT_OUT:
            break
    return total
