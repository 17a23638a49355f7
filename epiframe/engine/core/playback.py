"""Playing the past back. A model's routines read it as a polynomial in time, held in slots."""

from epiframe.engine.core.cohorts import shortest_stay
from epiframe.engine.core.lags import lagged_value
from epiframe.engine.core.pasts import fit, polynomial, stretch
from epiframe.engine.core.pieces import NEVER, is_due, read
from epiframe.engine.core.polynomials import LAST, mean_and_doubt
from epiframe.engine.core.queues import leavers_by, leaving_now, member
from epiframe.engine.primitives import PACK, Floats
from epiframe.engine.records import Delay, Family, Run
from epiframe.engine.records.delays import TO

# The doubt is two terms of a series whose next, the error, is far smaller.
_DOUBT_PER_TOLERANCE = 30.0
# LSODA starts each window with tiny steps. Were windows cut to those, they would multiply.
_SHORTEST_WINDOW = 0.1  # days


def hold(run: Run, time: float) -> None:
    """Let every delay stand at its value just after a time."""
    for index in range(run.plan.delay_count):
        delay = run.plan.delays[index]
        for place in range(delay.circuits * delay.series):
            group = member(run, delay, 0, place)
            if group >= 0:
                for power in range(PACK):
                    run.samples[power] = 0.0
                if delay.is_queue:
                    run.samples[0] = leaving_now(run, index, group)
                else:
                    run.samples[0] = lagged_value(run, index, group, time, False)
                _put(run, delay, place, run.samples)


def _put(run: Run, delay: Delay, place: int, coefficients: Floats) -> None:
    """Give one member's polynomial to every group in its circuit."""
    first = delay.first_slot + place % delay.series * PACK * delay.width
    for other in range(delay.series):
        group = member(run, delay, place // delay.series, other)
        if group >= 0:
            for power in range(PACK):
                run.context.slots[first + power * delay.width + group] = coefficients[power]


def play(run: Run, reach: float) -> float:
    """Fit each delay up to the end of a step. Return that end, brought forward if need be."""
    plan, exact_until = run.plan, NEVER
    for index in range(plan.delay_count):
        delay, past = plan.delays[index], run.pasts[index]
        days = shortest_stay(run, index) if delay.is_queue else read(run, delay.days)
        if days > 0.0 and delay.circuits > 0 and not is_due(reach, run.time + days):
            reach = run.time + days  # or it would read what it has yet to record
        for place in range(past.first, past.end if delay.circuits > 0 else 0):
            if not is_due(stretch(run, index, place)[TO], run.time):
                exact_until = min(exact_until, stretch(run, index, place)[TO])
                break
    if run.method.family == Family.FOREIGN:
        exact_until = max(exact_until, run.time + _SHORTEST_WINDOW)
    while not _fit_all(run, reach) and run.method.family != Family.FIXED and reach > exact_until:
        reach = max(0.5 * (run.time + reach), exact_until)
    run.context.slots[plan.playback_slot] = 0.5 * (run.time + reach)
    run.context.slots[plan.playback_slot + 1] = 1.0 / (reach - run.time)
    run.slots_changed = True
    return reach


def _fit_all(run: Run, reach: float) -> bool:
    """Fill the slots, and tell whether every polynomial is within the tolerance."""
    is_accurate, samples, length = True, run.samples, reach - run.time
    for index in range(run.plan.delay_count):
        delay = run.plan.delays[index]
        for place in range(delay.circuits * delay.series):
            group = member(run, delay, 0, place)
            if group < 0:
                continue
            size = run.state[delay.first_cell + group] if delay.is_queue else 0.0
            for node in range(PACK):
                time = run.time + run.plan.nodes[node] * length
                if delay.is_queue:
                    samples[node] = leavers_by(run, index, group, time)
                else:
                    samples[node] = lagged_value(run, index, group, time, node > 0)
                size = max(size, abs(samples[node]))
            allowed = run.method.atol + max(_DOUBT_PER_TOLERANCE * run.method.rtol, 1e-12) * size
            is_accurate &= not mean_and_doubt(run, 0)[1] > allowed
            people = samples[LAST]
            fit(run, samples)
            if delay.is_queue:
                _per_day(run, people, length)
            _put(run, delay, place, samples)
    return is_accurate


def _per_day(run: Run, people: float, length: float) -> None:
    """Turn a running count into its rate, so that the solver's own sum of that gives the count."""
    method, samples = run.method, run.samples
    for power in range(PACK):
        samples[power] = (power + 1) * samples[power + 1] / length if power < LAST else 0.0
    if method.family == Family.FIXED:
        summed = 0.0
        for stage in range(method.stages):
            summed += method.weights[stage] * polynomial(samples, 1, method.times[stage] - 0.5)
        samples[0] += people / length - summed
