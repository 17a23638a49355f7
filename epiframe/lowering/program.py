"""A program: a model, its interventions, its outcomes and a solver, ready to run."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.memory import Block, Template
from epiframe.engine.records import (
    Family,
    Plan,
    Run,
    Stepper,
)
from epiframe.engine.schemes import Scheme
from epiframe.errors import ModelError
from epiframe.lowering import doubts, levels, templates
from epiframe.lowering.checks import number_problems
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.evaluating import evaluator, stacked
from epiframe.lowering.grips import grips_of
from epiframe.lowering.kinetics import Kinetics
from epiframe.lowering.measuring import Measuring
from epiframe.lowering.memo import Memo
from epiframe.lowering.policies import Policies, Policy
from epiframe.lowering.routines import Routines
from epiframe.lowering.slots import Grip, Target
from epiframe.lowering.whole_people import round_initial
from epiframe.modeling.actions import Action, plain_number_in
from epiframe.modeling.declared import changed, fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions import Expression


@attrs.define
class Setup:
    """Everything that decides the course of a run, apart from its seed."""

    definition: Definition
    policies: tuple[Policy, ...]
    outcomes: Mapping[str, Expression]
    scheme: Scheme
    calendar: Calendar
    # What a run's earlier interventions changed, and how many of their effects remain.
    earlier_grips: Mapping[Target, Grip] = attrs.field(factory=dict)
    lasting_effects: int = 0
    absent: frozenset[str] = frozenset()  # see `Measuring`

    def key(self) -> tuple[object, ...]:
        """Return what is equal for two setups only if all but their models are the same."""
        policies = [
            (p.identity, p.name, fingerprint(p.intervention), p.added) for p in self.policies
        ]
        outcomes = [(name, fingerprint(outcome)) for name, outcome in self.outcomes.items()]
        history = (*self.earlier_grips.items(), self.lasting_effects, self.absent)
        return *policies, *outcomes, self.scheme, self.calendar, history


_programs, _programs_by_shape = Memo["Program"](), Memo["Program"]()


def program_for(setup: Setup, *, width: int = 1, keeps_flows: bool = True) -> "Program":
    """Lower a setup, unless it, or one that differs only in the model's numbers, has been."""
    key, definition = (setup.key(), width, keeps_flows), setup.definition

    def renumber() -> Program:
        lowered = _programs_by_shape.recall(
            (definition.shape, key), lambda: Program(setup, width, keeps_flows)
        )
        return lowered.renumbered(setup)

    return _programs.recall((fingerprint(definition), key), renumber)


def program_applying(setup: Setup) -> "Program":
    """Do as `program_for`, where the last policy is some actions that are applied now.

    A loop may apply new numbers every day, so those share the lowering of the same actions with 1s.
    """
    *others, policy = setup.policies
    actions = policy.intervention.actions
    if not all(numbers := list(map(plain_number_in, actions))):
        return program_for(setup)
    ones = [
        changed(x, **{found[0]: 1.0})
        for x, found in zip(actions, numbers, strict=True)
        if found and isinstance(x, Action)
    ]
    blank = Policy(-1, "", changed(policy.intervention, name="", actions=tuple(ones)))
    try:
        lowered = program_for(attrs.evolve(setup, policies=(*others, blank), lasting_effects=0))
        if all(subject != blank.title for subject, _ in lowered.scope.doubts):
            program = lowered.with_last_policy(setup, [found[1] for found in numbers if found])
            _ = program.start
            return program
    except ModelError:
        pass  # it is worded below, with the policy's own name and numbers
    return program_for(setup)


class Program:
    """The code and the starting memory of a run. Any number of runs can share it."""

    def __init__(self, setup: Setup, width: int, keeps_flows: bool) -> None:
        self.setup, self.width, self.is_stochastic = setup, width, setup.scheme.is_stochastic
        self.spare_drivers: list[Any] = []
        self.grips = grips_of(
            {p.title: p.intervention for p in setup.policies}, setup.definition, setup.earlier_grips
        )
        self.scope = scope = Dynamics(setup.definition, setup.calendar, self.grips)
        self.layout = scope.layout
        scope.lower_everything()
        self.routines = routines = Routines(scope)
        self.kinetics = Kinetics(routines, setup.scheme)
        self.policies = Policies(routines, setup.policies)
        self.known = self.policies.known
        self.measuring = Measuring(self.policies, setup.scheme.family, setup.absent)
        outcomes = self.measuring.lower(setup.outcomes)
        scope.lower_everything()
        scope.doubts += levels.of_model(scope, is_stochastic=self.is_stochastic)
        scope.doubts += list(doubts.of_amounts(scope, self.policies.actions.read_once))
        plan = Plan(outcomes=routines.add(outcomes) if outcomes else 0, outcome_count=len(outcomes))
        self.kinetics.describe(plan)
        is_fed_back = routines.reads_totals(self.kinetics.rates)
        needs_flows = routines.reads_flow_totals or is_fed_back or bool(scope.recents)
        is_tracking = keeps_flows or needs_flows or setup.scheme.family != Family.ADAPTIVE
        plan.tracked = self.tracked = self.layout.cells + self.layout.channels * is_tracking
        plan.first_midnight = setup.calendar.first_midnight
        stepper = Stepper(width=width, size=templates.whole_packs(self.tracked * width))
        if not self.is_stochastic:
            blocks = self.kinetics.derivative[: self.tracked // self.layout.groups]
            stepper.derivative = routines.add(blocks, width, is_for_stepper=True)
        self._plan = Block(templates.plan_template(plan, self.measuring))
        self._code, self._method = routines.compile(), setup.scheme.method(stepper.size)
        stepper.context, stepper.method = self._code.context, self._method.record
        self.stepper_template = templates.stepper_template(stepper, routines, is_fed_back)

    def renumbered(self, setup: Setup) -> "Program":
        """Return a program that shares this one's code, for a model of the same shape."""
        other = copy.copy(self)
        other.setup, other.scope = setup, self.scope.renumbered(setup.definition)
        other.spare_drivers = []
        return other

    def with_last_policy(self, setup: Setup, numbers: list[float]) -> "Program":
        """Return a program that shares this one's code, with other numbers in the last actions."""
        title, policy = self.setup.policies[-1].title, setup.policies[-1]
        other = self.renumbered(setup)
        other.doubts = self.doubts
        for name in ("start", "blank"):
            vars(other).pop(name, None)
        for place, number in enumerate(numbers):
            for slot in self.policies.actions.number_slots[title, place]:
                other.scope.slots.values[slot] = number
        other.known = (*self.known[:-1], attrs.evolve(self.known[-1], name=policy.name))
        other._plan = Block(self._plan.template)
        other._plan["rules"]["identity"][-1] = policy.identity
        return other

    @functools.cached_property
    def columns(self) -> int:
        """How many columns a full table of rows has."""
        return self.layout.cells + self.layout.channels + 2 * len(self.scope.slots.controls)

    @functools.cached_property
    def work_per_step(self) -> int:
        """Roughly how many nanoseconds one unit of the engine's budget takes."""
        size = self.tracked + len(self.scope.matrices) * self.layout.groups**2 // 20
        return 300 + 30 * size + 30 * len(self.policies.rules) + 100 * len(self.measuring.measures)

    @functools.cached_property
    def doubts(self) -> list[str]:
        """What a run should warn of: where its model or interventions can be read in two ways."""
        return doubts.messages(self.scope)

    def initial_state(self, values: Evaluator) -> tuple[Floats, dict[int, str]]:
        """Return the cells on day 0 at each point, and why any point cannot be run."""
        cells, problems = stacked(self.scope.initial, values), {}
        if self.is_stochastic:
            cells, is_fractional = round_initial(cells, self.layout)
            problems = dict.fromkeys(
                np.flatnonzero(is_fractional).tolist(),
                f"{self.setup.definition.title} looks like a model in proportions: its initial "
                "values are small fractions. A stochastic solver needs whole people, as in S=999.",
            )
        problems |= self.policies.timing_problems(values)
        return cells, problems | number_problems(self.scope.checks, values, self.scope.strata)

    @functools.cached_property
    def start(self) -> Template[Run]:
        """A run on day 0, once the declared numbers have been checked."""
        cells, problems = self.initial_state(evaluator(self.scope))
        if problems:
            raise ModelError(problems[0])
        return self._run_template(cells[:, 0])

    @functools.cached_property
    def blank(self) -> Template[Run]:
        """A run for a batch to fill in."""
        return self._run_template(np.zeros(self.layout.cells))

    def _run_template(self, cells: Floats) -> Template[Run]:
        run = Run(plan=self._plan.record, method=self._method.record, context=self._code.context)
        effects = self.policies.actions.effect_capacity + self.setup.lasting_effects
        run_template = templates.run_template(
            run, self.measuring, self.scope.slots.values, cells, effects
        )
        added = [policy.added for policy in self.setup.policies]
        run_template.view(run_template.words, "progress")["not_before"] = added
        return run_template
