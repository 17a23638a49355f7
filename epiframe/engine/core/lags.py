"""Lags: a value is recorded along each piece, and played back some days later."""

from epiframe.engine.core.pasts import fit, has_room, insert, played, stretch
from epiframe.engine.core.pieces import evaluate, fail, is_due, read, sample_across
from epiframe.engine.primitives import PACK, at, load, store
from epiframe.engine.records import Run, Status
from epiframe.engine.records.delays import ROUGHNESS_FROM, SMOOTH, TO, VALUES

_MOST_ROUNDS = 200


def record_lag(run: Run, index: int) -> None:
    """Record the piece that is about to close."""
    delay, days = run.plan.delays[index], read(run, run.plan.delays[index].days)
    if days > 0.0 and run.time + days < run.piece.end + days:
        sample_across(run, delay.source, run.time, run.piece.end)
        new = insert(run, index, run.time + days, run.piece.end + days)
        for first in range(0, delay.width * PACK, PACK):
            store(new, VALUES + first, load(run.samples, first))
            fit(run, at(new, VALUES + first))


def lagged_value(run: Run, index: int, group: int, time: float, is_end: bool) -> float:
    """Return what is played back just after a time or, at the end of a step, just before it."""
    past = run.pasts[index]
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        covers = is_due(time, part[TO]) if is_end else not is_due(part[TO], time)
        if covers or place == past.end - 1:
            return played(part, group, time)
    return 0.0


def begin_lags(run: Run) -> None:
    """Let each lag hold its value of day 0. One that reads a lag is found by iterating."""
    plan, slots = run.plan, run.context.slots
    for _ in range(_MOST_ROUNDS):
        is_moving = False
        for index in range(plan.delay_count):
            delay, past = plan.delays[index], run.pasts[index]
            past.first = past.first if delay.is_queue else past.end
            days = 0.0 if delay.is_queue else read(run, delay.days)
            if days > 0.0 and has_room(run, index, 1):
                new = insert(run, index, 0.0, days)
                new[ROUGHNESS_FROM] = SMOOTH
                evaluate(run, delay.now)
                for group in range(delay.width):
                    value, slot = run.out[group], delay.first_slot + group
                    is_moving |= abs(value - slots[slot]) > 1e-14 * abs(value)
                    new[VALUES + group * PACK] = slots[slot] = value
        if not is_moving:
            return
    fail(run, Status.BAD_DELAY, -1)
