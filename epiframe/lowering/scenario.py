"""A scenario: a model with everything else that a user has asked of a run."""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.dates import Calendar
from epiframe.engine.schemes import Scheme
from epiframe.hints import Model
from epiframe.lowering.dynamics.slots import Target, TargetKey
from epiframe.lowering.policies.rules import Policy
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression
from epiframe.pickling import stored


@stored("lineage")
@attrs.frozen(eq=False)
class Lineage:
    """A particle's ancestors. Their places in a filter fix their draws, and so its whole past."""

    days: NDArray[np.float64]  # on which the filter's stages end
    seed: int
    places: NDArray[np.int64]  # by stage
    redraws_walks: bool
    # As a check: one of those days, some flows, and how many had passed along them by then.
    passed: tuple[float, tuple[str, ...], float] | None = None


@stored("scenario")
@attrs.define
class Scenario:
    """What is to be run. The fields up to `absent` decide its program, and the rest do not."""

    definition: Definition
    policies: tuple[Policy, ...]
    outcomes: Mapping[str, Expression]
    scheme: Scheme
    calendar: Calendar
    # What a run's earlier interventions changed, and how many of their effects remain.
    earlier_targets: Mapping[TargetKey, Target] = attrs.field(factory=dict)
    lasting_effects: int = 0
    absent: frozenset[str] = frozenset()  # interventions that only other scenarios have

    model: "Model | None" = None  # the user's own object, with that definition
    record_every: float = 1.0
    row_days: tuple[float, ...] | None = None  # in place of a row every `record_every`
    seed: int | None = None
    sample: int = 0
    replicate: int = 0
    lineages: tuple[Lineage, ...] = ()  # by sample: the past that each run is to take

    @property
    def is_random(self) -> bool:
        """Whether runs depend on the seed: by the solver, or by a random walk."""
        return self.scheme.is_stochastic or bool(self.definition.walks)

    def key(self) -> tuple[object, ...]:
        """Return what is equal for two scenarios only if they are lowered alike, models apart."""
        policies = [
            (p.identity, p.name, fingerprint(p.intervention), p.added) for p in self.policies
        ]
        outcomes = [(name, fingerprint(outcome)) for name, outcome in self.outcomes.items()]
        history = (*self.earlier_targets.items(), self.lasting_effects, self.absent)
        return *policies, *outcomes, self.scheme, self.calendar, history

    def for_program(self) -> "Scenario":
        """Leave out what belongs to one run, since any number of runs share a program."""
        return Scenario(*attrs.astuple(self, recurse=False)[:8])
