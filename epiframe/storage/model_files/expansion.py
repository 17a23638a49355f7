"""Checks a model from a file, and refuses a short one that would expand to something enormous."""

import collections
import math
from typing import NoReturn

from epiframe.engine.graph import Node
from epiframe.errors import ModelError
from epiframe.lowering.checks.bounds import check_numbers
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.meaning.quantities import Quantity
from epiframe.lowering.meaning.views import View
from epiframe.modeling.definition import Definition, expressions_in, subject
from epiframe.modeling.expressions.trees import Expression, walk

MAX_PARTS = 20_000
MAX_PASSAGES = 20_000
MAX_CHANNELS = 1_000_000
MAX_MATRICES = 1_000
MAX_CONTACTS = 100_000_000
MAX_SLOTS = 10_000_000

# Each term is read a few times. Many more mean that lags or selections spell names out repeatedly.
_READINGS_PER_TERM, _SPARE_READINGS = 10, 30_000


def refuse_size(limit: int, unit: str) -> NoReturn:
    """Raise the error for a model that is past a limit."""
    raise ModelError(f"the model is too large: the limit for a file is {limit:,} {unit}.")


def check_expanded(definition: Definition) -> None:
    """Raise a ModelError for whatever is wrong with a model, and early if that is its size."""
    groups, layers = definition.strata.count, [len(x.layers) or 1 for x in definition.strata.axes]
    stages = collections.Counter(dict.fromkeys(definition.compartments, 1))
    for flow in definition.flows.values():
        source = subject(flow.source)[0]
        stages[source] = max(stages[source], flow.stages)
    passages = stages.total() + sum(stages[subject(x.source)[0]] for x in definition.legs.values())
    for size, limit, unit in [
        (passages, MAX_PASSAGES, "stages of compartments and flows from them"),
        (passages * groups, MAX_CHANNELS, "stages and flows over all groups"),
        (math.prod(layers), MAX_MATRICES, "combinations of layers of contacts"),
        (math.prod(layers) * groups**2, MAX_CONTACTS, "contacts between groups over all layers"),
    ]:
        if size > limit:
            refuse_size(limit, unit)
    scope = _Metered(definition)
    scope.lower_everything()
    check_numbers(scope, evaluator(scope), call_functions=False)


class _Metered(ModelGraph):
    """Lowers a model, with no more work than its length accounts for."""

    def __init__(self, definition: Definition) -> None:
        super().__init__(definition)
        parts = definition.parts.values()
        terms = sum(1 for part in parts for x in expressions_in(part) for _ in walk(x))
        self._most_readings, self._readings = _SPARE_READINGS + _READINGS_PER_TERM * terms, 0

    def read(self, expression: Expression, view: View) -> Quantity[Node]:
        """Read an expression, unless too much has been read or allotted already."""
        self._readings += 1
        if self._readings > self._most_readings:
            refuse_size(self._most_readings, "terms, once the names in this one are spelt out")
        self._check_slots()
        return super().read(expression, view)

    def own(self, name: str) -> Quantity[Node]:
        """Return a part as each group's own, unless too much has been allotted already."""
        self._check_slots()
        return super().own(name)

    def _check_slots(self) -> None:
        if len(self.slots.values) > MAX_SLOTS:
            refuse_size(MAX_SLOTS, "numbers over all groups")
