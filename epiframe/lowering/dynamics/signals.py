"""What only a run can tell an expression: which interventions are active, and `rt`."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from epiframe.engine.graph import ZERO, Node, in_order, operation
from epiframe.errors import ModelError, unknown
from epiframe.lowering.dynamics.scope import Scope
from epiframe.lowering.dynamics.slots import ActivityTarget, Target, TargetKey
from epiframe.lowering.meaning.quantities import Ambiguity, Quantity
from epiframe.lowering.meaning.views import View, unpacked
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.expressions.trees import Operation

RT_IN_RATE = (
    "rt is worked out from the rates, so no rate, parameter or initial value can use it. To react "
    "to it, use an intervention, as in ef.Intervention(ef.Scale('beta', 0.5), when='rt > 1')."
)


class Signals(Scope):
    """A scope that knows `active(name)` and `rt`."""

    def __init__(self, definition: Definition, targets: Mapping[TargetKey, Target]) -> None:
        super().__init__(definition, targets)
        self.rt: Node | None = None  # if it is used. The slot after it is for outcomes
        # After a run: the interventions to be read from its events, each with the axis of its
        # copies, and the slots of those that were asked about.
        self.logged: Mapping[str, str | None] | None = None
        self.logged_slots: dict[str, Node] = {}
        self._of_any_copy: dict[Node, tuple[str, str]] = {}  # each with its name and axis

    def _meaning(self, name: str, view: View) -> Quantity[Node]:
        if name != "rt" or name in self.definition.parts:
            return super()._meaning(name, view)
        if any(user not in self.definition.derived for user in self._path):
            raise ModelError(RT_IN_RATE)
        if self.rt is None:
            self.rt = self.slots.variable(1.0)
            self.slots.reserve(1)
            self.slots.moving.add(self.rt)
        if view.mask is None and not view.is_per_copy:
            return Quantity(self.rt)
        message = (
            "rt is that of the whole population, since no group has one of its own. In an "
            f"intervention with each, write rt.sel({self.strata.everyone}) if that is meant. To "
            "follow a group's own growth, compare its recent(flow, 7) with its recent(flow, 14)."
        )
        return Quantity(self.rt, ambiguities=(Ambiguity("rt", message),))

    def _operation(self, expression: Operation, view: View) -> Quantity[Node]:
        if expression.operator != "active":
            return super()._operation(expression, view)
        name = subject(expression.operands[0])[0]
        flags, axis = self._activity(name)
        if axis is None or not view.adds_up:
            return Quantity(operation(">", flags, ZERO))
        truth = operation(">", self.sums.total(flags, view), ZERO)
        labels = self.strata.places_on([axis])[unpacked(view.mask, self.strata)]
        if axis not in (view.kept or ()) and len(set(labels)) > 1:
            self._of_any_copy[truth] = name, axis
        return Quantity(truth)

    def _activity(self, name: str) -> tuple[Node, str | None]:
        """Return what is 1 while an intervention is active, and the axis of its copies."""
        slots, how = self.slots, self.slots.targets.get(("active", name))
        if self.logged is not None and name in self.logged:
            axis = self.logged[name]
            if name not in self.logged_slots:
                flags = slots.variables(np.zeros(slots.groups)) if axis else slots.variable(0.0)
                slots.moving.add(self.logged_slots.setdefault(name, flags))
            return self.logged_slots[name], axis
        if isinstance(how, ActivityTarget):
            return slots.controlled(("active", name), ZERO), how.axis
        if self.logged is not None:
            raise ModelError(unknown("intervention", name, self.logged, "The run"))
        return ZERO, None  # outside a run, as for R0, no intervention is in force

    def combine(
        self, op: str, operands: Sequence[Quantity[Node]], view: View, written: object
    ) -> Quantity[Node]:
        """Apply an operation, and question people who meet the activity of any copy at all."""
        found = super().combine(op, operands, view, written)
        if not (self._of_any_copy and op in ("*", "where") and any(x.is_people for x in operands)):
            return found
        for node in in_order([x.value for x in operands if not x.is_people]):
            if node in self._of_any_copy:
                name, axis = self._of_any_copy[node]
                message = (
                    f"in {written}, active({name!r}) holds while it is active in any {axis}. If "
                    f"that is meant, write active({name!r}).sel({axis}=...). To count each one's "
                    f'own people, give the model on=ef.Parameter("1 * active({name!r})"), and '
                    "multiply them by that."
                )
                return found.with_ambiguities(Ambiguity("any", message))
        return found

    def selected(
        self, inner: Quantity[Node], labels: Labels, view: View, written: object
    ) -> Quantity[Node]:
        """Bring into a view what was read in a selection, which says whose activity is meant."""
        if inner.value in self._of_any_copy:
            inner = attrs.evolve(inner, value=Node(">", inner.value.operands))
        return super().selected(inner, labels, view, written)
