"""The routine and the memory with which particles take their chain binomial steps together."""

import itertools

import numpy as np

from epiframe.engine.memory import Template, dtype_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import TOGETHER, Bundle, Family, Plan, Random
from epiframe.lowering.code.routines import MachineCode, Routines
from epiframe.lowering.code.step_rates import StepRates

_LARGEST_SHEET = 2**16  # floats. Beyond it, a bundle would not stay in the cache


def bundle_template(
    bundle: Bundle, plan: Plan, rates: StepRates
) -> tuple[Template[Bundle], MachineCode | None]:
    """Complete a bundle. It points into the code, which the caller keeps alive."""
    outputs = plan.channel_count + 1 + plan.noise_count
    parts = plan.tracked, plan.slot_count, outputs, plan.cells, plan.cells
    *firsts, bundle.sheet_size = itertools.accumulate(PACK * count for count in parts)
    bundle.slots, bundle.rates, bundle.exit_rates, bundle.leaving = firsts
    whole = np.zeros(TOGETHER, np.int64)
    if not _can_be_quiet(plan, rates) or bundle.sheet_size > _LARGEST_SHEET:
        return Template(bundle, {"is_member": whole}), None
    routines = Routines(rates.scope)
    bundle.routine = routines.add(rates.drawn, PACK, is_for_stepper=True)
    bundle.context = (code := routines.compile()).context
    arrays = {
        **dict.fromkeys(("is_member", "members", "draws.small", "draws.large"), whole),
        **{f"draws.{x}": np.zeros(TOGETHER) for x in ("trials", "chances", "hazards", "found")},
        "draws.streams": np.zeros(TOGETHER, dtype_of(Random)),
        "draws.packed": np.zeros(4 * TOGETHER),
        "context.scratch": np.zeros(routines.module.scratch),
        "sheets": np.zeros(TOGETHER // PACK * bundle.sheet_size),
    }
    return Template(bundle, arrays), code


def _can_be_quiet(plan: Plan, rates: StepRates) -> bool:
    """Tell whether steps change nothing but the state, and a pause reads nothing else."""
    is_stepped = rates.scheme.family == Family.CHAIN_BINOMIAL and not plan.is_drifting
    is_followed = plan.measure_count or plan.window_count or plan.delay_count or plan.counter_count
    return is_stepped and not (is_followed or plan.shortfall or rates.scope.calls)
