"""Lays out the engine's memory for a lowered model: its plan, a fresh run, and room for a step."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiframe.engine import records
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Template, array_of, dtype_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import FIRST_BEND, MAX_BENDS, Gauge, Plan, Run, Stepper
from epiframe.engine.schemes import sampling, ziggurat
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.walks import first_steps, fixed_steps, stream_of
from epiframe.lowering.policies.outcomes import Measures

Arrays = dict[str, NDArray[Any]]
_FIRST_STEP = 1.0  # days; the error control shortens it at once if need be
_JUMPS_BEFORE_FORECAST = 10_000_000


def whole_packs(floats: int) -> int:
    """Round a number of floats up to whole packs."""
    return -(-floats // PACK) * PACK


def plan_template(plan: Plan, measures: Measures, others: Arrays) -> Template[Plan]:
    """Complete a plan. This may add routines and slots, so it comes before compiling."""
    scope, routines, policies = measures.scope, measures.routines, measures.policies
    arrays = _wiring(plan, scope) | _instants(plan, routines) | _measures(plan, measures)
    arrays |= _randomness(plan, routines)
    plan.slot_count, plan.control_time_slot = len(scope.slots.values), scope.slots.control_time
    plan.rule_count, plan.control_count = len(policies.rules), len(scope.slots.controls)
    plan.first_mark, plan.last_mark = policies.marks.start, policies.marks.stop
    points = sampling()
    arrays |= {
        "inputs": np.array(routines.inputs, dtype=np.int64),
        "rules": array_of(records.Rule, policies.rules),
        "actions": array_of(records.Action, policies.actions.records),
        "entries": array_of(records.Entry, policies.actions.entries),
        "controls": array_of(records.Control, scope.slots.controls),
        "ziggurat": ziggurat(),
        "nodes": points.nodes,
    }
    for matrix in ("to_slope", "to_powers", "to_bernstein", "to_summary"):
        arrays[matrix] = getattr(points, matrix).T
    return Template(plan, arrays | others)


def _wiring(plan: Plan, scope: ModelGraph) -> Arrays:
    layout = scope.layout
    plan.cells, plan.channel_count = layout.cells, layout.channels
    plan.has_totals = bool(layout.totals)
    channels, routes = layout.wiring()
    for block, passage in zip(channels.reshape(-1, layout.groups), layout.passages, strict=True):
        block["can_taper"] = passage.is_total and scope.pressure(str(passage.flow)).uses_state
        block["is_share"] = passage.flow in scope.demands.shared_out
    drainable = np.zeros(layout.cells, np.int64)
    drainable[channels["source"][channels["is_total"] & (channels["source"] >= 0)]] = 1
    plan.people, floors = layout.people, np.zeros(layout.cells + layout.channels)
    floors[layout.people : layout.cells] = -math.inf
    return {"channels": channels, "routes": routes, "drainable": drainable, "floors": floors}


def _instants(plan: Plan, routines: Routines) -> Arrays:
    """List the steps of every series in order, and the windows that move at each midnight."""
    scope, groups = routines.scope, routines.groups
    windows = [
        records.Window(routines.reading(recent.days), recent.block * groups, groups, recent.slot)
        for recent in scope.recents
    ]
    parts = [np.zeros(0, dtype_of(records.Change))]
    for slot, steps in scope.series.items():
        parts.append(part := np.zeros(len(steps.days) - 1, dtype_of(records.Change)))
        part["time"], part["slot"], part["value"] = steps.days[1:], slot, steps.values[1:]
    changes = np.concatenate(parts)
    plan.change_count, plan.window_count = len(changes), len(windows)
    in_order = changes[np.argsort(changes["time"], kind="stable")]
    return {"changes": in_order, "windows": array_of(records.Window, windows)}


def _randomness(plan: Plan, routines: Routines) -> Arrays:
    """List the walks and the counters, and which noise each channel has."""
    scope, walks = routines.scope, routines.scope.definition.walks
    plan.walk_count, noise_of = len(walks), np.full(len(scope.layout.passages), -1)
    for place, flow in enumerate(scope.randomness.noises):
        noise_of[scope.layout.blocks_of(flow)] = place
    described = [
        records.Walk(x.declared.every, routines.reading(sd), stream_of(x), k, len(x.declared.steps))
        for x, sd, k in zip(walks, scope.randomness.sds, first_steps(walks), strict=True)
    ]
    counters = scope.randomness.counters if scope.is_stochastic else {}
    plan.counters = routines.add(list(counters.values())) if counters else 0
    plan.counter_count, blocks = len(counters), [scope.layout.blocks_of(x)[0] for x in counters]
    return {
        "counter_channels": np.array(blocks, dtype=np.int64) * routines.groups,
        "walks": array_of(records.Walk, described),
        "noise_of": noise_of.repeat(routines.groups),
    }


def _measures(plan: Plan, lowered: Measures) -> Arrays:
    measures, peak_of = lowered.measures, np.full(lowered.scope.layout.cells, -1)
    peaks = {
        m.subject: k for k, m in enumerate(measures) if m.kind == Gauge.PEAK and m.subject >= 0
    }
    peak_of[list(peaks)] = list(peaks.values())
    of_rules = sum(measure.kind >= Gauge.DAYS_ACTIVE for measure in measures)
    plan.only_peaks_of_cells = len(peaks) + of_rules == len(measures)
    plan.measure_count, plan.activity_slot = len(measures), lowered.activity_slot
    return {"measures": array_of(records.Measure, measures), "peak_of": peak_of}


def run_template(
    run: Run, measures: Measures, scope: ModelGraph, cells: Floats, effects: int
) -> Template[Run]:
    """Lay out a run that starts from a scope's numbers and some cells, with room for effects."""
    run.course.next_length, run.course.jump_limit = _FIRST_STEP, _JUMPS_BEFORE_FORECAST
    run.course.retake_until = run.course.last_ideal = run.piece.reach = math.inf
    run.course.last_flip, run.piece.is_still = -math.inf, True
    tallies = [
        records.Tally(-math.inf if measure.kind == Gauge.PEAK else 0.0, 0.0)
        for measure in measures.measures
    ]
    arrays = {
        "context.slots": np.array(scope.slots.values),
        "fixed_steps": fixed_steps(scope.definition.walks),
        "state": np.concatenate([cells, np.zeros(run.plan.channel_count)]),
        "progress": np.zeros(run.plan.rule_count, dtype_of(records.Progress)),
        "effects": np.zeros(effects, dtype_of(records.Effect)),
        "tallies": array_of(records.Tally, tallies),
        "reported_tally": np.zeros(1, dtype_of(records.Tally)),
    }
    return Template(run, arrays | _scratch(run.plan, measures.routines))


def _scratch(plan: Plan, routines: Routines) -> Arrays:
    entries = plan.cells + plan.channel_count
    sizes = {
        **dict.fromkeys(("piece.change", "piece.bending", "instant"), entries),
        **dict.fromkeys(("inflow", "outflow", "exit_rates", "carried"), plan.cells),
        **dict.fromkeys(("hazards", "chances"), plan.cells),
        "solving": max([x.series * (x.series + 1) for x in routines.scope.delays], default=0),
        **dict.fromkeys(("summary", "sample_times"), PACK),
        "context.scratch": routines.module.scratch,
        "rows.unrecorded": plan.channel_count,
        "outcomes": plan.outcome_count,
        "generating": plan.generations.room,
        "now": 1,
        "moved": routines.groups,
        "out": routines.most_outputs,
        "sample_states": entries * PACK,
        "samples": routines.most_samples * PACK,
    }
    return {path: np.zeros(size) for path, size in sizes.items()}


def stepper_template(stepper: Stepper, routines: Routines, is_fed_back: bool) -> Template[Stepper]:
    """Lay out room for a step. The totals of flows are fed back only if some rate reads them."""
    size, cells = stepper.size, routines.scope.layout.cells * stepper.width
    stepper.cell_size = whole_packs(cells)
    stepper.fed_back = size if is_fed_back else stepper.cell_size
    sizes = {
        **dict.fromkeys(("time", "reach", "length", "stage_time", "errors", "growths"), PACK),
        **dict.fromkeys(("state", "stage_state", "zeros"), size),
        "context.slots": len(routines.scope.slots.values) * stepper.width,
        "context.scratch": routines.module.scratch,
        "slopes": size * stepper.method.stages,
        "curves": size * (FIRST_BEND + MAX_BENDS),
        "estimates": 2 * stepper.cell_size,
    }
    is_cell, layout = (np.arange(stepper.cell_size) < cells) * 1.0, routines.scope.layout
    for queue in layout.queues.values():  # those new to it are as accurate as all who are in it
        first, count = queue.first_tracer + queue.series, layout.groups * stepper.width
        is_cell[first * count : (first + queue.series) * count] = 0
    return Template(stepper, {"is_cell": is_cell} | {k: np.zeros(n) for k, n in sizes.items()})
