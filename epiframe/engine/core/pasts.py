"""Keeping stretches of the past, each until it has been played back."""

from epiframe.engine.core.pieces import NEVER, is_due
from epiframe.engine.core.polynomials import LAST, transform
from epiframe.engine.primitives import PACK, FloatOrPack, Floats, at, load, store
from epiframe.engine.records import Run, Status
from epiframe.engine.records.delays import FROM, ROUGHNESS_FROM, ROUGHNESS_TO, SMOOTH, TO, VALUES


def stretch(run: Run, index: int, place: int) -> Floats:
    """Return one stretch of a delay's past."""
    return at(run.pasts[index].stretches, place * run.plan.delays[index].stride)


def has_room(run: Run, index: int, needed: int) -> bool:
    """Make room for more stretches, or ask the caller for it."""
    past, stride = run.pasts[index], run.plan.delays[index].stride
    if past.end + needed <= past.capacity:
        return True
    for word in range((past.end - past.first) * stride):
        past.stretches[word] = past.stretches[past.first * stride + word]
    past.first, past.end = 0, past.end - past.first
    past.wants_room = 4 * (past.end + needed) > 3 * past.capacity  # or it would soon move again
    if past.wants_room:
        run.status = Status.NEEDS_ROOM
    return not past.wants_room


def insert(run: Run, index: int, start: float, stop: float) -> Floats:
    """Add an empty stretch, for which there is room. A cohort joins one that leaves with it."""
    past, stride, place = run.pasts[index], run.plan.delays[index].stride, run.pasts[index].end
    while place > past.first and stretch(run, index, place - 1)[FROM] > start:
        place -= 1
    if start == stop and place > past.first:
        before = stretch(run, index, place - 1)
        if before[FROM] == start and before[TO] == stop:
            return before
    for word in range(past.end * stride - 1, place * stride - 1, -1):
        past.stretches[word + stride] = past.stretches[word]
    past.end += 1
    new = stretch(run, index, place)
    for word in range(stride):
        new[word] = 0.0
    new[FROM], new[TO], new[ROUGHNESS_TO] = start, stop, SMOOTH
    new[ROUGHNESS_FROM] = 0.0 if start == stop else past.roughness
    return new


def forget(run: Run, index: int, time: float) -> None:
    """Drop the oldest stretches, if they were over by a time."""
    past = run.pasts[index]
    while past.first < past.end and is_due(stretch(run, index, past.first)[TO], time):
        past.first += 1


def fit(run: Run, samples: Floats) -> None:
    """Turn samples into coefficients, of powers of the distance from the middle, in place."""
    first = samples[0]  # taken out, so that a constant stays exact
    store(samples, 0, load(samples, 0) - first)
    store(samples, 0, transform(run.plan.to_powers, samples, 0))
    samples[0] += first


def polynomial(coefficients: Floats, step: int, distance: FloatOrPack) -> FloatOrPack:
    """Evaluate a polynomial whose coefficients are `step` apart."""
    value = 0.0 * distance
    for power in range(LAST, -1, -1):
        value = value * distance + coefficients[power * step]
    return value


def played(part: Floats, group: int, time: float) -> float:
    """Return a group's value in a stretch, at a time or the nearest that the stretch covers."""
    fraction = (time - part[FROM]) / (part[TO] - part[FROM])
    return polynomial(at(part, VALUES + group * PACK), 1, min(max(fraction, 0.0), 1.0) - 0.5)


def note_jump(run: Run) -> None:
    """Note that anything may jump at this instant, so that steps stop when it is played back."""
    for index in range(run.plan.delay_count):
        run.pasts[index].roughness = 0.0


def pass_on_roughness(run: Run, index: int) -> None:
    """Let a jump or kink that is played back now reach what is being recorded.

    It comes out one order smoother, unless that is read straight from this delay.
    """
    past, roughness = run.pasts[index], SMOOTH
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if not is_due(part[FROM], run.time):
            break
        for side in range(2):
            if is_due(run.time, part[FROM + side]) and is_due(part[FROM + side], run.time):
                roughness = min(roughness, part[ROUGHNESS_FROM + side])
    for other in range(run.plan.delay_count):
        is_direct = run.plan.reads_delay[other * run.plan.delay_count + index]
        run.pasts[other].roughness = min(run.pasts[other].roughness, roughness + 1.0 - is_direct)


def next_break(run: Run, index: int) -> float:
    """Return when something is next played back that is too rough to step across."""
    past, soonest = run.pasts[index], NEVER
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if part[FROM] >= soonest:
            break
        for side in range(2):
            is_rough = part[ROUGHNESS_FROM + side] < run.plan.smooth_enough
            if is_rough and not is_due(part[FROM + side], run.time):
                soonest = min(soonest, part[FROM + side])
    return soonest
