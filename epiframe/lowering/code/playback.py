"""Describes a model's lags and fixed stays to the engine."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiframe.engine import records
from epiframe.engine.graph import Node, in_order
from epiframe.engine.memory import array_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Family, Plan, Reading
from epiframe.engine.records.delays import VALUES
from epiframe.engine.schemes import Scheme
from epiframe.lowering.code.routines import Routines
from epiframe.lowering.dynamics.delays import Delay
from epiframe.lowering.dynamics.tracers import entering

_SMOOTH_ENOUGH = {Family.GILLESPIE: 1, Family.CHAIN_BINOMIAL: 1}
_SMOOTH_ENOUGH_IF_ADAPTIVE = 4  # past that, the error control does better


def describe_delays(
    plan: Plan, routines: Routines, scheme: Scheme, recorded: Mapping[Delay, Node]
) -> dict[str, NDArray[Any]]:
    """Fill in a plan's delays, given what each lag records along a step."""
    scope, groups = routines.scope, routines.groups
    delays, members = list[records.Delay](), list[int]()
    queue_of, reads = np.full(scope.layout.cells, -1), np.zeros((len(scope.delays),) * 2)
    for index, delay in enumerate(scope.delays):
        depth = 1 if delay.queue and scheme.is_stochastic else PACK
        record = records.Delay(is_queue=bool(delay.queue), width=delay.width, series=delay.series)
        record.first_member, record.first_slot = len(members), delay.first_slot
        record.depth, record.stride = depth, VALUES + depth * delay.width
        if queue := delay.queue:
            _describe_queue(record, delay, routines)
            record.circuits, source = len(queue.circuits) * (depth > 1), entering(scope, queue)
            queue_of[queue.block * groups + np.flatnonzero(queue.mask)] = index
            members += queue.circuits.ravel().tolist()
        else:
            source = scope.source_of(delay)
            record.days, record.circuits = routines.reading(delay.days), delay.width
            record.source, record.now = routines.value(recorded[delay]), routines.add([source])
            if any(x.op == "time" for x in in_order([source], lambda x: x.op != "signed")):
                plan.longest_step = min(plan.longest_step, record.source.span)
            members += range(delay.width)
        slots = {node.index for node in in_order([source]) if node.op == "slot"}
        reads[index] = [other.first_slot in slots for other in scope.delays]
        delays.append(record)
    sources = [scope.source_of(delay) for delay in recorded]
    driving = in_order(
        [*scope.rates, *scope.changes_of_variables.values(), *sources] if delays else []
    )
    daily = {recent.slot for recent in scope.recents} | {scope.rt.index if scope.rt else -1}
    plan.delays_read_windows = any(x.op == "slot" and x.index in daily for x in driving)
    plan.delay_count, plan.playback_slot = len(delays), scope.playback_slot
    is_fixed = scheme.family == Family.FIXED and scheme.tableau is not None
    order = _SMOOTH_ENOUGH.get(scheme.family, _SMOOTH_ENOUGH_IF_ADAPTIVE)
    plan.smooth_enough = scheme.tableau.order if is_fixed and scheme.tableau else order
    return {
        "delays": array_of(records.Delay, delays),
        "queue_of": queue_of,
        "members": np.array(members, dtype=np.int64),
        "reads_delay": reads,
    }


def _describe_queue(record: records.Delay, delay: Delay, routines: Routines) -> None:
    scope, groups = routines.scope, routines.groups
    queue, ones = scope.layout.queues[delay.key[0]], scope.slots.weights(np.ones(groups))
    blocks = scope.layout.counted[queue.flow]
    record.days = Reading(0, routines.add([delay.days * ones]))
    record.first_cell, record.first_tracer = queue.block * groups, queue.first_tracer * groups
    record.first_channel, record.branches = blocks[0] * groups, len(blocks)
    shares = [scope.share_of(scope.layout.passages[block]) for block in blocks]
    record.shares = routines.add([share * ones for share in shares])
