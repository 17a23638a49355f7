"""A program: a model, its interventions, its outcomes and a solver, ready to run."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.dates import Calendar
from epiframe.engine import records
from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.memory import Block, Template, address_of, array_of, dtype_of, point
from epiframe.engine.native.codegen import pack_matrices
from epiframe.engine.primitives import PACK
from epiframe.engine.records import (
    FIRST_BEND,
    MAX_BENDS,
    Context,
    Family,
    Gauge,
    Plan,
    Run,
    Stepper,
)
from epiframe.engine.schemes import Scheme, sampling, ziggurat
from epiframe.errors import ModelError
from epiframe.lowering.checks import number_problems
from epiframe.lowering.dynamics import Dynamics
from epiframe.lowering.grips import grips_of
from epiframe.lowering.kinetics import Kinetics
from epiframe.lowering.measuring import Measuring
from epiframe.lowering.memo import Memo
from epiframe.lowering.policies import Policies, Policy
from epiframe.lowering.routines import Routines
from epiframe.lowering.slots import Grip, Target
from epiframe.lowering.snapshots import evaluator, stacked
from epiframe.lowering.whole_people import round_initial
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions import Expression

_FIRST_STEP = 1.0  # days; the error control shortens it at once if need be
_JUMPS_BEFORE_FORECAST = 10_000_000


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

    def key(self) -> tuple[Any, ...]:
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


class Program:
    """The code and the starting memory of a run. Any number of runs can share it."""

    def __init__(self, setup: Setup, width: int, keeps_flows: bool) -> None:
        self.setup, self.width = setup, width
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

        plan = Plan(outcomes=routines.add(outcomes) if outcomes else 0)
        self.kinetics.describe(plan)
        windows = [
            records.Window(
                routines.reading(r.days), r.block * scope.layout.groups, scope.layout.groups, r.slot
            )
            for r in scope.recents
        ]
        self.is_fed_back = routines.reads_totals(self.kinetics.rates)
        needs_flows = routines.reads_flow_totals or self.is_fed_back or bool(windows)
        is_tracking = keeps_flows or needs_flows or setup.scheme.family != Family.ADAPTIVE
        self.tracked = self.layout.cells + self.layout.channels * is_tracking
        self.derivative = 0
        if not self.is_stochastic:
            blocks = self.kinetics.derivative[: self.tracked // self.layout.groups]
            self.derivative = routines.add(blocks, width, is_for_stepper=True)
        self._plan = self._plan_block(plan, windows)
        self._context = self._compile()
        self._method = setup.scheme.method(self._whole_packs(self.tracked))
        self.stepper_template = self._room_for_a_step()

    def renumbered(self, setup: Setup) -> "Program":
        """Return a program that shares this one's code, for a model of the same shape."""
        other = copy.copy(self)
        other.setup, other.scope = setup, self.scope.renumbered(setup.definition)
        other.spare_drivers = []
        return other

    @functools.cached_property
    def is_stochastic(self) -> bool:
        """Whether people move in whole numbers."""
        return self.setup.scheme.is_stochastic

    @functools.cached_property
    def columns(self) -> int:
        """How many columns a full table of rows has."""
        return self.layout.cells + self.layout.channels + 2 * len(self.scope.slots.controls)

    @functools.cached_property
    def work_per_step(self) -> int:
        """Roughly how many nanoseconds one unit of the engine's budget takes."""
        size = self.tracked + len(self.scope.matrices) * self.layout.groups**2 // 20
        return 300 + 30 * size + 30 * len(self.policies.rules) + 100 * len(self.measuring.measures)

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
        """Lay out a run that starts from some cells."""
        layout, routines, rules = self.layout, self.routines, self.setup.policies
        run = Run(plan=self._plan.record, method=self._method.record, context=self._context)
        run.course.next_length, run.course.retake_until = _FIRST_STEP, math.inf
        run.course.last_ideal = math.inf
        run.course.last_flip, run.course.jump_limit = -math.inf, _JUMPS_BEFORE_FORECAST
        run.piece.is_still, run.piece.reach = True, math.inf
        entries = layout.cells + layout.channels
        tallies = [
            records.Tally(-math.inf if measure.kind == Gauge.PEAK else 0.0, 0.0)
            for measure in self.measuring.measures
        ]
        effects = self.policies.actions.effect_capacity + self.setup.lasting_effects
        scratch = {
            "context.scratch": routines.module.scratch,
            **{"piece.change": entries, "piece.bending": entries},
            **{"rows.unrecorded": layout.channels, "outcomes": len(self.setup.outcomes)},
            **{"now": 1, "instant": entries, "out": routines.most_outputs, "summary": PACK},
            **{"sample_times": PACK, "sample_states": entries * PACK},
            **{"samples": routines.most_samples * PACK},
            **{"inflow": layout.cells, "outflow": layout.cells, "exit_rates": layout.cells},
        }
        arrays = {
            "context.slots": np.array(self.scope.slots.values),
            "state": np.concatenate([cells, np.zeros(layout.channels)]),
            "progress": array_of(
                records.Progress, [records.Progress(not_before=p.added) for p in rules]
            ),
            "effects": np.zeros(effects, dtype_of(records.Effect)),
            "tallies": array_of(records.Tally, tallies),
            "reported_tally": np.zeros(1, dtype_of(records.Tally)),
        }
        return Template(run, arrays | {path: np.zeros(size) for path, size in scratch.items()})

    def _room_for_a_step(self) -> Template[Stepper]:
        method, size = self._method.record, self._whole_packs(self.tracked)
        cell_size = self._whole_packs(self.layout.cells)
        stepper = Stepper(method, self._context, self.derivative, width=self.width, size=size)
        stepper.cell_size, stepper.fed_back = cell_size, size if self.is_fed_back else cell_size
        sizes = {
            "context.slots": len(self.scope.slots.values) * self.width,
            "context.scratch": self.routines.module.scratch,
            **{
                "time": PACK,
                "reach": PACK,
                "length": PACK,
                "stage_time": PACK,
                "errors": PACK,
                "growths": PACK,
            },
            **{"state": size, "stage_state": size, "slopes": size * method.stages},
            "curves": size * (FIRST_BEND + MAX_BENDS),
            **{"zeros": size, "estimates": 2 * cell_size},
        }
        is_cell = (np.arange(cell_size) < self.layout.cells * self.width) * 1.0
        return Template(stepper, {"is_cell": is_cell} | {k: np.zeros(n) for k, n in sizes.items()})

    def _whole_packs(self, entries: int) -> int:
        return -(-entries * self.width // PACK) * PACK

    def _compile(self) -> Context:
        from epiframe.engine.native import jit  # noqa: PLC0415 (llvmlite is slow to import)

        module = self.routines.module
        self._library = jit.compile_assembly(module.text)
        addresses = [self._library.address(f"r{number + 1}") for number in range(module.count)]
        self._addresses = np.array([0, *addresses], dtype=np.int64)
        self._matrices = pack_matrices(self.scope.matrices, self.layout.groups)
        context = Context()
        point(context, "routines", address_of(self._addresses))
        point(context, "matrices", address_of(self._matrices))
        return context

    def _plan_block(self, plan: Plan, windows: list[records.Window]) -> Block[Plan]:
        layout, slots, measures = self.layout, self.scope.slots, self.measuring.measures
        channels, routes = layout.wiring()
        tapering = [
            p.is_total and self.scope.pressure(str(p.flow)).uses_state for p in layout.passages
        ]
        shares = [passage.flow in self.scope.shared_out for passage in layout.passages]
        channels["is_share"] = np.repeat(shares, layout.groups)
        channels["can_taper"] = np.repeat(tapering, layout.groups)
        changes = self._changes()
        plan.cells, plan.channel_count, plan.tracked = layout.cells, layout.channels, self.tracked
        plan.slot_count, plan.control_time_slot = len(slots.values), slots.control_time
        plan.rule_count, plan.control_count = len(self.policies.rules), len(slots.controls)
        plan.change_count, plan.window_count = len(changes), len(windows)
        plan.measure_count, plan.activity_slot = len(measures), self.measuring.activity_slot
        plan.has_totals = bool(layout.totals)
        plan.first_midnight = self.setup.calendar.first_midnight
        drainable, peak_of = np.zeros(layout.cells, np.int64), np.full(layout.cells, -1)
        drainable[channels["source"][channels["is_total"] & (channels["source"] >= 0)]] = 1
        peaks = {
            m.subject: k for k, m in enumerate(measures) if m.kind == Gauge.PEAK and m.subject >= 0
        }
        peak_of[list(peaks)] = list(peaks.values())
        counts = sum(measure.kind >= Gauge.DAYS_ACTIVE for measure in measures)
        plan.only_peaks_of_cells = len(peaks) + counts == len(measures)
        points = sampling()
        arrays = {
            **{"channels": channels, "routes": routes, "drainable": drainable, "peak_of": peak_of},
            "inputs": np.array(self.routines.inputs, dtype=np.int64),
            "rules": array_of(records.Rule, self.policies.rules),
            "actions": array_of(records.Action, self.policies.actions.records),
            "entries": array_of(records.Entry, self.policies.actions.entries),
            "controls": array_of(records.Control, slots.controls),
            "changes": changes,
            "ziggurat": ziggurat(),
            "windows": array_of(records.Window, windows),
            "measures": array_of(records.Measure, measures),
            **{
                "nodes": points.nodes,
                "to_slope": points.to_slope.T,
                "to_powers": points.to_powers.T,
            },
            **{"to_bernstein": points.to_bernstein.T, "to_summary": points.to_summary.T},
        }
        return Block(Template(plan, arrays))

    def _changes(self) -> NDArray[Any]:
        parts = [np.zeros(0, dtype_of(records.Change))]
        for slot, steps in self.scope.series.items():
            parts.append(part := np.zeros(len(steps.days) - 1, dtype_of(records.Change)))
            part["time"], part["slot"], part["value"] = steps.days[1:], slot, steps.values[1:]
        changes = np.concatenate(parts)
        return changes[np.argsort(changes["time"], kind="stable")]
