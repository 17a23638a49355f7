"""Puts into words why a run failed, or why its step was too long."""

import math

import numpy as np

from epiframe.engine.evaluation import Evaluator
from epiframe.engine.graph import in_order
from epiframe.engine.records import Overdraw, Status
from epiframe.lowering.checks.bounds import number_problems
from epiframe.lowering.program import Program
from epiframe.simulation.driver import Driver

_SAFETY = 0.9


def explain(driver: Driver) -> str:
    """Say what stopped a run, and what to do about it."""
    run, program = driver.run, driver.program
    day = f"day {run.time:.6g}"
    values = driver.values(run.time, driver.block["state"])
    if run.status == Status.OVERDRAWN:
        return describe_overdraw(program, run.course.overdraw)
    if run.status == Status.NEEDS_ROOM:
        return f"By {day}, interventions have started and ended more often than memory can hold."
    if run.status == Status.ENDLESS_SWITCH:
        return (
            f"{_switching_part(program, values)} switches endlessly on {day}: a condition "
            "in its rate undoes itself as soon as it holds. Use a smooth function, or an "
            "intervention with a gap between its thresholds, min_duration or review_every."
        )
    if run.status == Status.BAD_DELAY and run.culprit < 0:
        return "A lag is read by what it lags, and no value on day 0 agrees with itself."
    if run.status == Status.BAD_DELAY:
        flow = program.scope.delays[run.culprit].key[0]
        return f"Flow {flow!r}: on {day}, its stay (after) is no longer a number of days above 0."
    if run.status in (Status.BAD_RATE, Status.STALLED):
        return _rate_problem(driver, values, day)
    title = program.scenario.policies[run.culprit].full_title
    if run.status == Status.BAD_NUMBER:
        return (
            f"{title}: on {day}, one of its numbers came to {run.culprit_value:g}. Lengths, "
            "factors and counts cannot be negative, a fraction is at most 1, and all are finite."
        )
    return (
        f"{title} switches on and off endlessly on {day}. "
        "Leave a gap between the thresholds of when and until, or give it a min_duration, or read "
        "its conditions only now and then, with review_every."
    )


def _rate_problem(driver: Driver, values: Evaluator, day: str) -> str:
    program, run = driver.program, driver.run
    if run.status == Status.BAD_RATE:
        values = driver.values(run.culprit_value, driver.block["state"])
    scope = program.scope
    if run.status == Status.BAD_RATE:
        for problem in number_problems(scope.sharing.watched, values, scope.strata).values():
            return f"{problem[:-1]} on {day}."
    rates = {
        name: values(program.scope.pressure(name)) for name in program.scenario.definition.legs
    }
    changes = {name: values(x) for name, x in program.scope.changes_of_variables.items()}
    for name in [name for name, x in changes.items() if not (rates and np.isfinite(x).all())]:
        return f"Variable {name!r}: its change is not finite, or grows without bound, on {day}."
    broken = [name for name, rate in rates.items() if not np.isfinite(rate).all()]
    if broken := broken or _broken_in_last_step(driver):
        return f"Flow {broken[0]!r}: its rate is not finite (NaN or infinite) on {day}."
    lowest = min(rates, key=lambda name: rates[name].min())
    if run.status == Status.BAD_RATE and rates[lowest].min() < 0:
        return (
            f"Flow {lowest!r}: its rate is negative ({rates[lowest].min():.3g}) on {day}. "
            "To stop it at zero, use ef.maximum(rate, 0)."
        )
    fastest = max(_flows_at_worst_cell(driver) or rates, key=lambda name: rates[name].max())
    stuck = f"The solver cannot get past {day}, where flow {fastest!r} has a rate of "
    stuck += f"{rates[fastest].max():.3g} a day."
    if changes:
        wildest = max(changes, key=lambda name: np.abs(changes[name]).max())
        stuck += f" Variable {wildest!r} changes by {np.abs(changes[wildest]).max():.3g} a day."
    if run.plan.has_functions:
        stuck += (
            " If a Python function jumps at a threshold there, it may be switching endlessly: make "
            "it smooth, or use an intervention with a gap between its thresholds."
        )
    return f"{stuck} The model may grow without bound there."


def _flows_at_worst_cell(driver: Driver) -> list[str]:
    """Name the flows into and out of the cell that an adaptive step got most wrong."""
    layout, state = driver.program.layout, driver.block["state"]
    errors = np.abs(driver.stepper["estimates"][: layout.cells])
    with np.errstate(all="ignore"):
        worst = int(np.argmax(np.nan_to_num(errors / state[: layout.cells]))) // layout.groups
    leaving = [x.flow for x in layout.passages if x.flow and x.source == worst]
    entering = [x.flow for x in layout.passages if x.flow and x.target == worst]
    return leaving + entering if errors.any() else []


def _broken_in_last_step(driver: Driver) -> list[str]:
    """Name the flows that were the first not to be finite, in the stages of the last step."""
    layout = driver.program.layout
    stages = driver.stepper["slopes"].reshape(-1, driver.stepper.record.size)
    _, channels = np.nonzero(~np.isfinite(stages[:, layout.cells : layout.cells + layout.channels]))
    return [layout.passages[c // layout.groups].flow or "moves" for c in channels[:1]]


def _switching_part(program: Program, values: Evaluator) -> str:
    step_rates = program.step_rates
    pairs = zip(step_rates.switches, step_rates.positions, strict=True)
    moved = {held for live, held in pairs if (values(live) != values(held)).any()}
    suspects, passages = moved or set(step_rates.positions), program.layout.passages
    rates = zip(passages, step_rates.rates, strict=True)
    users = (p.flow for p, rate in rates if not suspects.isdisjoint(in_order([rate])))
    return f"Flow {flow!r}" if (flow := next(users, None)) else "A variable or a lag"


def describe_overdraw(program: Program, overdraw: Overdraw) -> str:
    """Say which compartment a fixed step overdrew, and what step would not."""
    scheme = program.scenario.scheme
    longest = min(_SAFETY / overdraw.fastest, _SAFETY * scheme.dt)
    unit = 10.0 ** (math.floor(math.log10(longest)) - 1) if longest > 0 else 1.0
    remedies = {
        "LIMIT": "Its outflows were scaled down to what it held, so the result is inaccurate.",
        "FLOOR": "It was set to 0 (negatives='floor'), which invents people.",
        "RAISE": "The run stops here (negatives='raise').",
    }
    return (
        f"The step of {scheme.dt:g} overdraws {program.layout.describe_cell(overdraw.cell)} on day "
        f"{overdraw.time:.6g}. {remedies[scheme.negatives.name]} "
        f"A safe step is dt={math.floor(longest / unit) * unit:.2g} or less, or use ef.Adaptive(). "
        "Other days may need less: a step-size study's longest_step() tries the whole run."
    )


def ambiguities_met(driver: Driver) -> list[str]:
    """Word the ambiguities that only running could raise."""
    place = driver.run.course.shortfall
    found = [describe_shortfall(driver.program, place)] if place else []
    return found + (driver.callback.ambiguities if driver.callback else [])


def describe_shortfall(program: Program, place: int) -> str:
    """Say which total flow, counted from 1, left some of its supply unused."""
    name, flow = list(program.scenario.definition.legs.items())[place - 1]
    source, name = program.layout.ends[name].source, program.scope.definition.declared_name(name)
    return (
        f"Flow {name!r}: its total is shared among groups by their size on day 0, so some of it "
        f"goes unused, or passes a group by, while there are still people in {source}. To allocate "
        f"all of it among those who are there, write total=ef.allocate({str(flow.total)!r}). To "
        "keep fixed shares, make it a parameter and give each group its value by label."
    )
