"""What the copies of an intervention with `each` share: their conditions, and the watch on them."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np

from epiframe.engine.graph import Node
from epiframe.engine.records import Probe, Rule
from epiframe.lowering.code.routines import Routines
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.strata import Strata

Group: TypeAlias = tuple[str, Hashable]  # an axis, and a label on it


def selection_of(group: Group | None) -> Labels:
    """Select the people whom a copy is for. Any other intervention is for everyone."""
    return () if group is None else ((group[0], (group[1],)),)


def first_of(group: Group | None, strata: Strata) -> int:
    """Return the first of the model's groups that a copy is for, whose values stand for all."""
    return 0 if group is None else int(strata.mask(selection_of(group)).argmax())


class Copies:
    """The conditions of one intervention's copies, with a flag for each in its first group."""

    def __init__(self, routines: Routines, when: Node | None, until: Node | None) -> None:
        slots = routines.scope.slots
        self._verdicts = slots.reserve(slots.groups)
        self._waiting, self._ending, self.is_active = [
            slots.variables(np.zeros(slots.groups)) for _ in range(3)
        ]
        self._truths = when, until
        self._probes = [routines.condition(x) if x else Probe() for x in self._truths]
        watched = [(x, y) for x, y in ((self._waiting, when), (self._ending, until)) if y]
        self.any_copy = routines.any_flagged(watched) if watched else Probe()

    def describe(self, rule: Rule, first: int) -> None:
        """Give a copy's rule its conditions and its flags."""
        rule.when, rule.until = self._probes
        for probe, truth in zip((rule.when, rule.until), self._truths, strict=True):
            probe.output = first if truth and truth.is_grouped else 0
        rule.verdict_slot = self._verdicts
        rule.when_slot, rule.until_slot, rule.active_slot = [
            int(flags.index) + first for flags in (self._waiting, self._ending, self.is_active)
        ]
