"""The numbers of a lowered model. They are data, so changing one never changes its code."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from epiframe.engine.graph import TIME, Node, operation
from epiframe.engine.records import Control
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.expressions.trees import Expression
from epiframe.pickling import stored

# What interventions change: ("part", name), ("layer", name), ("named", parameter), which says
# which groups were given a value of their own, ("following", action), or ("active", name).
TargetKey: TypeAlias = tuple[str, Hashable]


@stored("target")
@attrs.frozen
class Target:
    """How interventions act on one target."""

    is_selective: bool = False  # whether groups can come to differ
    ramps: int = 0


@stored("followed target")
@attrs.frozen(kw_only=True)
class FollowedTarget(Target):
    """How far a `Scale` that keeps reading its factor is in force: it is set from 0 to 1."""

    title: str  # of its intervention
    target: TargetKey
    factor: Expression = attrs.field(eq=fingerprint)
    each: str | None = None  # the axis of its intervention's copies


@stored("activity target")
@attrs.frozen
class ActivityTarget(Target):
    """Whether an intervention is active: its offset is 1 for the groups in which it is."""

    axis: str | None = None  # of its copies


class Slots:
    """Allots slots, and makes the nodes that read them."""

    def __init__(
        self, groups: int, is_stratified: bool, targets: Mapping[TargetKey, Target], walks: int
    ) -> None:
        self.groups, self.is_stratified, self.targets = groups, is_stratified, targets
        self.values: list[float] = []
        self.never_negative: set[Node] = set()
        self.moving: set[Node] = set()  # those that interventions and midnights change
        self.control_time = self.reserve(1)
        # One control for each walk, and then for each target and group, in their order.
        self.walk_levels = [self.variable(1.0) for _ in range(walks)]
        self.never_negative.update(self.walk_levels)
        self.controls = [Control(int(x.index), self.reserve(2), 1, 0) for x in self.walk_levels]
        self.of_walks = [slot for x in self.controls for slot in (x.factor, x.offset, x.offset + 1)]
        self.first_control: dict[TargetKey, int] = {}
        for target, how in targets.items():
            self.first_control[target] = len(self.controls)
            terms = (how.ramps + 1) * groups
            factor, offset = self.reserve(terms), self.reserve(terms)
            self.values[factor : factor + groups] = [1.0] * groups
            self.controls += [
                Control(factor + g, offset + g, groups, how.ramps) for g in range(groups)
            ]
        self._weights: dict[bytes, Node] = {}

    def reserve(self, count: int) -> int:
        """Allot slots that start at 0, and return the first."""
        self.values += [0.0] * count
        return len(self.values) - count

    def variable(self, value: float) -> Node:
        """Allot a slot whose value may be changed."""
        self.values.append(value)
        return Node("slot", index=len(self.values) - 1)

    def variables(self, values: ArrayLike) -> Node:
        """Allot a slot for each group, whose values may be changed."""
        first = len(self.values)
        self.values += np.asarray(values, dtype=np.float64).tolist()
        return Node("slot", index=first, is_grouped=self.is_stratified)

    def fixed(self, value: float) -> Node:
        """Allot a slot that keeps its value."""
        node = self.variable(value)
        if value >= 0:
            self.never_negative.add(node)
        return node

    def weights(self, values: ArrayLike) -> Node:
        """Return a slot for each group that keeps its value, which is not negative."""
        key = np.asarray(values, dtype=np.float64).tobytes()
        if key not in self._weights:
            self._weights[key] = self.variables(values)
            self.never_negative.add(self._weights[key])
        return self._weights[key]

    def counts(self) -> Node:
        """Allot a slot for each group, in which the engine counts people."""
        node = self.variables(np.zeros(self.groups))
        self.never_negative.add(node)
        self.moving.add(node)
        return node

    def scaled(self, target: TargetKey, base: Node) -> Node:
        """Apply the `Scale` actions in force to a value."""
        if target not in self.targets:
            return base
        factor = self._polynomial(target, self.controls[self.first_control[target]].factor)
        if factor.is_steady:
            self.never_negative.add(factor)
        return base * factor

    def controlled(self, target: TargetKey, base: Node) -> Node:
        """Apply the `Set` and `Scale` actions in force to a value."""
        if target not in self.targets:
            return base
        offset = self._polynomial(target, self.controls[self.first_control[target]].offset)
        return self.scaled(target, base) + offset

    def _polynomial(self, target: TargetKey, first: int) -> Node:
        how = self.targets[target]
        *lower, value = [
            Node("slot", index=first + power * self.groups, is_grouped=how.is_selective)
            for power in range(how.ramps + 1)
        ]
        self.moving.add(value)
        elapsed = operation("-", TIME, Node("slot", index=self.control_time))
        for coefficient in reversed(lower):
            value = value * elapsed + coefficient
        return value
