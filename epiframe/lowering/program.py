"""A program: a model, its interventions, its outcomes and a solver, ready to run."""

import copy
import functools
from typing import Any

import attrs
import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import in_order
from epiframe.engine.memory import Block, Template
from epiframe.engine.records import Family, Plan, Run, Stepper, Stepping
from epiframe.errors import ModelError
from epiframe.lowering import templates
from epiframe.lowering.activity import activity_targets, never_active
from epiframe.lowering.checks import ambiguities, populations, unused
from epiframe.lowering.checks.bounds import number_problems
from epiframe.lowering.code.equations import EquationsOf
from epiframe.lowering.code.playback import describe_delays
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.code.step_rates import StepRates
from epiframe.lowering.dynamics.delays import DelayKey, Playback
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Check
from epiframe.lowering.dynamics.signals import RT_IN_RATE
from epiframe.lowering.dynamics.targets import targets_of
from epiframe.lowering.functions.evaluating import evaluator, stacked
from epiframe.lowering.generations.daily_rt import describe_rt
from epiframe.lowering.memo import Memo
from epiframe.lowering.policies.outcomes import Measures
from epiframe.lowering.policies.rules import Policies, Policy
from epiframe.lowering.scenario import Scenario
from epiframe.lowering.whole_people import round_initial
from epiframe.modeling.actions import Action, plain_number_in
from epiframe.modeling.declared import changed, fingerprint

_programs, _programs_by_shape = Memo["Program"](), Memo["Program"]()


def program_for(scenario: Scenario, *, width: int = 1, keeps_flows: bool = True) -> "Program":
    """Lower a scenario, unless it, or one that differs only in the model's numbers, has been."""
    key, definition = (scenario.key(), width, keeps_flows), scenario.definition

    def renumber() -> Program:
        lowered = _programs_by_shape.recall(
            (definition.shape, key), lambda: Program(scenario, width, keeps_flows)
        )
        return lowered.renumbered(scenario)

    return _programs.recall((fingerprint(definition), key), renumber)


def program_applying(scenario: Scenario) -> "Program":
    """Do as `program_for`, where the last policy is some actions that are applied now.

    A loop may apply new numbers every day, so those share the lowering of the same actions with 1s.
    """
    *others, policy = scenario.policies
    actions = policy.intervention.actions
    is_asked_about = ("active", policy.name) in scenario.earlier_targets
    if is_asked_about or not all(numbers := list(map(plain_number_in, actions))):
        return program_for(scenario)
    ones = [
        changed(x, **{found[0]: 1.0})
        for x, found in zip(actions, numbers, strict=True)
        if found and isinstance(x, Action)
    ]
    blank = Policy(-1, "", changed(policy.intervention, name="", actions=tuple(ones)))
    try:
        lowered = program_for(attrs.evolve(scenario, policies=(*others, blank), lasting_effects=0))
        if all(subject != blank.title for subject, _ in lowered.scope.ambiguities):
            program = lowered.with_last_policy(scenario, [found[1] for found in numbers if found])
            _ = program.start
            return program
    except ModelError:
        pass  # it is worded below, with the policy's own name and numbers
    return program_for(scenario)


def _refuse_rt_in_rates(scope: ModelGraph) -> None:
    """Catch the uses that reading a rate cannot: by an initial value, or by a Python function."""
    roots = [*scope.initial, *scope.rates]
    if scope.rt and scope.rt in in_order(ambiguities.with_functions_opened(scope, roots)):
        raise ModelError(RT_IN_RATE)


@attrs.frozen
class Applied:
    """Where the numbers of each action that was applied last are, and what they must satisfy."""

    slots: list[list[int]]
    checks: list[Check]


class Program:
    """The code and the starting memory of a run. Any number of runs can share it."""

    applied: Applied | None = None  # if there is this, the program is one run's own

    def __init__(self, scenario: Scenario, width: int, keeps_flows: bool) -> None:
        self.scenario, self.width = scenario.for_program(), width
        self.is_stochastic = scenario.scheme.is_stochastic
        self.spare_drivers: list[Any] = []
        rules = {p.title: p.intervention for p in scenario.policies}
        self.targets = targets_of(rules, scenario.definition, scenario.earlier_targets)
        self.targets |= activity_targets(scenario)
        self.scope = scope = ModelGraph(scenario.definition, scenario.calendar, self.targets)
        scope.playback, scope.is_stochastic = Playback.RUN, self.is_stochastic
        self.layout = scope.layout
        scope.lower_everything()
        _refuse_rt_in_rates(scope)
        scope.ambiguities += never_active(scenario)
        scope.ambiguities += scope.randomness.left_out_by(scenario.scheme.family)
        self.routines = routines = Routines(scope)
        self.policies = Policies(routines, scenario.policies)
        self.known, self._read_by_rules = self.policies.known, list(routines.outputs)
        self.measures = Measures(self.policies, scenario.scheme.family, scenario.absent)
        routines.is_for_outcomes = True
        outcomes = self.measures.lower(scenario.outcomes)
        scope.lower_everything()
        self.step_rates = StepRates(routines, scenario.scheme)  # now that every lag is known
        scope.ambiguities += populations.of_model(scope, is_stochastic=self.is_stochastic)
        scope.ambiguities += list(ambiguities.of_amounts(scope, self.policies.actions.read_once))
        measured = list(scenario.outcomes.values())
        scope.ambiguities += unused.of_parameters(scenario.definition, rules, measured)
        plan = Plan(outcomes=routines.add(outcomes) if outcomes else 0, outcome_count=len(outcomes))
        routines.is_for_outcomes = False
        self.step_rates.describe(plan)
        delays = describe_delays(plan, routines, scenario.scheme, self.step_rates.recorded)
        generations = describe_rt(plan, routines)
        is_fed_back = routines.reads_totals([*self.step_rates.rates, *self.step_rates.others])
        needs_flows = (
            routines.reads_flow_totals
            or is_fed_back
            or bool(scope.recents or scope.delays or scope.rt)
        )
        is_tracking = keeps_flows or needs_flows or scenario.scheme.family != Family.ADAPTIVE
        plan.tracked = self.tracked = self.layout.cells + self.layout.channels * is_tracking
        plan.first_midnight = scenario.calendar.first_midnight
        stepper = Stepper(width=width, size=templates.whole_packs(self.tracked * width))
        if not self.is_stochastic or plan.is_drifting:
            blocks = self.step_rates.derivative[: self.tracked // self.layout.groups]
            if scenario.scheme.stepping == Stepping.EXPLICIT:
                stepper.derivative = routines.add(blocks, width, is_for_stepper=True)
        self.equations = EquationsOf(self.step_rates, self.tracked)
        self._plan = Block(templates.plan_template(plan, self.measures, delays | generations))
        scheme = scenario.scheme.drifting() if plan.is_drifting else scenario.scheme
        self._code, self._method = routines.compile(), scheme.method(stepper.size)
        stepper.context, stepper.method = self._code.context, self._method.record
        self.stepper_template = templates.stepper_template(stepper, routines, is_fed_back)

    def renumbered(self, scenario: Scenario) -> "Program":
        """Return a program that shares this one's code, for a model of the same shape."""
        other = copy.copy(self)
        other.scenario, other.spare_drivers = scenario.for_program(), []
        other.scope = self.scope.renumbered(scenario.definition)
        return other

    def with_last_policy(self, scenario: Scenario, numbers: list[float]) -> "Program":
        """Return a program that shares this one's code, with other numbers in the last actions."""
        title, policy = self.scenario.policies[-1].title, scenario.policies[-1]
        other = self.renumbered(scenario)
        other.ambiguities = self.ambiguities
        for name in ("start", "blank"):
            vars(other).pop(name, None)
        slots = [self.policies.actions.number_slots[title, k] for k in range(len(numbers))]
        for some, number in zip(slots, numbers, strict=True):
            for slot in some:
                other.scope.slots.values[slot] = number
        if not self.scope.rt:  # whose reading for today may have to be taken again
            own = {slot for some in slots for slot in some}
            checks = [x for x in self.scope.checks if self.routines.reads_slots([x.node], own)]
            other.applied = Applied(slots, checks)
        other.known = (*self.known[:-1], attrs.evolve(self.known[-1], name=policy.name))
        other._plan = Block(self._plan.template)
        other._plan["rules"]["identity"][-1] = policy.identity
        return other

    @functools.cached_property
    def columns(self) -> int:
        """How many columns a full table of rows has."""
        controls, delays = len(self.scope.slots.controls), self.delay_columns.values()
        return self.layout.cells + self.layout.channels + 2 * controls + sum(delays)

    @functools.cached_property
    def delay_columns(self) -> dict[DelayKey, int]:
        """How many of the last columns each delay has."""
        return {delay.key: delay.series * delay.width for delay in self.scope.delays}

    @functools.cached_property
    def work_per_step(self) -> int:
        """Roughly how many nanoseconds one unit of the engine's budget takes."""
        size = self.tracked + len(self.scope.matrices) * self.layout.groups**2 // 20
        return 300 + 30 * size + 30 * len(self.policies.rules) + 100 * len(self.measures.measures)

    @functools.cached_property
    def ambiguities(self) -> list[str]:
        """What a run should warn of: where its model or interventions can be read in two ways."""
        return ambiguities.messages(self.scope)

    @functools.cached_property
    def reads_walks_at_instants(self) -> bool:
        """Whether a walk's step could change anything at the instant when it is taken."""
        scope, timed = self.scope, [x for x in self.layout.passages if x.is_timed]
        read = [*self._read_by_rules, *[check.node for check in scope.sharing.watched]]
        read += [*map(scope.share_of, timed), *[delay.days for delay in scope.delays]]
        read += scope.randomness.counters.values() if timed else []
        levels = set(scope.slots.walk_levels)
        return bool(scope.calls or scope.rt) or not levels.isdisjoint(in_order(read))

    def initial_state(self, values: Evaluator) -> tuple[Floats, dict[int, str]]:
        """Return the cells on day 0 at each point, and why any point cannot be run."""
        cells, problems = stacked(self.scope.initial, values), {}
        if self.is_stochastic and self.layout.people:
            people = slice(self.layout.people)
            cells[people], is_fractional = round_initial(cells[people], self.layout)
            problems = dict.fromkeys(
                np.flatnonzero(is_fractional).tolist(),
                f"{self.scenario.definition.title} looks like a model in proportions: its initial "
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
        effects = self.policies.actions.effect_capacity + self.scenario.lasting_effects
        run_template = templates.run_template(run, self.measures, self.scope, cells, effects)
        added = [policy.added for policy in self.scenario.policies]
        run_template.view(run_template.words, "progress")["not_before"] = added
        return run_template
