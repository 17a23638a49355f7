"""Lowers a scenario as far as its graphs and its rules, and compiles nothing."""

from collections.abc import Sequence

import attrs

from epiframe.engine.graph import Node
from epiframe.lowering.activity import activity_targets
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.targets import targets_of
from epiframe.lowering.policies.rules import Policies
from epiframe.lowering.scenario import Scenario


class Recorded(Routines):
    """Keeps the nodes of each routine, in place of writing its code."""

    def __init__(self, scope: ModelGraph) -> None:
        super().__init__(scope)
        self.blocks: list[Sequence[Node]] = [()]  # 0 stands for no routine

    def add(self, blocks: Sequence[Node], width: int = 1, *, is_for_stepper: bool = False) -> int:
        """Note a routine, and return its number."""
        self.blocks.append(blocks)
        return len(self.blocks) - 1


def lowered(scenario: Scenario) -> tuple[Recorded, Policies]:
    """Lower a scenario. Each control has only its constant term, as if there were no ramps."""
    titled = {policy.title: policy.intervention for policy in scenario.policies}
    targets = targets_of(titled, scenario.definition, {}) | activity_targets(scenario)
    targets = {key: attrs.evolve(how, ramps=0) for key, how in targets.items()}
    scope = ModelGraph(scenario.definition, scenario.calendar, targets)
    scope.lower_everything()
    return (routines := Recorded(scope)), Policies(routines, scenario.policies)
