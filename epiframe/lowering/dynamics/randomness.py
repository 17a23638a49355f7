"""How large a model's random walks and noises are, with the checks on them."""

import math

from epiframe.engine.graph import Node
from epiframe.engine.records import Family
from epiframe.errors import ModelError
from epiframe.lowering.dynamics.parameters import Values
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.sharing import Sharing
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.reading import Use
from epiframe.lowering.meaning.views import EACH, TOTAL
from epiframe.modeling.assembly import describe
from epiframe.modeling.counter import Counter
from epiframe.modeling.parts import Infection
from epiframe.modeling.strata import Mask


class Randomness:
    """The sd of each walk, in order; and by flow, each noise and what each counter counts."""

    def __init__(self, scope: Values, sharing: Sharing) -> None:
        self.scope, self._sharing = scope, sharing
        self.sds, self.noises = list[Node](), dict[str, Node]()
        self.counters: dict[str, Node] = {}
        definition = scope.definition
        for walk in definition.walks:
            parameter = definition.parameters[walk.parameter]
            with scope.about(describe(parameter)):
                self.sds.append(self._sd(scope.value(walk.declared.sd, EACH)))
                self._hold_within(
                    scope.before_actions(walk.parameter), parameter.bounds, walk.groups
                )
        for name, flow in definition.flows.items():
            if isinstance(flow, Infection) and flow.noise is not None:
                with scope.about(describe(flow)):
                    self.noises[name] = self._noise(scope.value(flow.noise, EACH))
            elif isinstance(flow, Counter):
                with scope.about(f"Expression {str(flow.counts)!r}"):
                    self.counters[name] = scope.value(flow.counts, TOTAL, Use.SHOWN)

    def _sd(self, sd: Node) -> Node:
        if self.scope.can_change(sd) or sd.is_grouped:
            raise ModelError(
                "the sd of a RandomWalk is one number for the whole run, so it cannot move, be "
                "changed by an intervention, or differ between groups. Groups can each have a "
                "walk, as in {'north': ef.RandomWalk(...), 'south': ef.RandomWalk(...)}."
            )
        self._sharing.require("the sd of its walk", sd, 0)
        return sd

    def _hold_within(self, value: Node, bounds: tuple[float, float] | None, groups: Mask) -> None:
        """Have a run fail where a walk leaves its parameter's bounds. It has no way below 0."""
        low, high = bounds or (0.0, math.inf)
        if low > 0 or high < math.inf:
            self._sharing.require("its RandomWalk", value, max(low, 0.0), high, groups)
        elif not value.uses_state:
            title = f"{self.scope.subject}: the initial value of its RandomWalk"
            self.scope.checks.append(Check(title, value, low=0, groups=groups))

    def _noise(self, noise: Node) -> Node:
        if noise.is_grouped:
            raise ModelError(
                "all groups share one draw of its noise, so that cannot differ between them. For "
                "noise of their own, write an Infection for each, out of S.sel(...)."
            )
        self._sharing.require("its noise", noise, 0)
        return noise

    def left_out_by(self, family: Family) -> list[tuple[str, Ambiguity[Node]]]:
        """Question the noise that a solver does not draw."""
        message = (
            "its noise is drawn only by ef.ChainBinomial(dt), and this solver leaves it out. Use "
            "that one, or to run without the noise, give noise=0."
        )
        return [
            (
                describe(self.scope.definition.flows[name]),
                Ambiguity("noise", message, None if self.scope.can_change(x) else x),
            )
            for name, x in self.noises.items()
            if family != Family.CHAIN_BINOMIAL
        ]
