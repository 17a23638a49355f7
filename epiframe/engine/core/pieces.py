"""Reading the state, and expressions of it, anywhere along the current piece."""

from epiframe.engine.primitives import (
    PACK,
    FloatOrPack,
    Pack,
    at,
    call,
    larger,
    load,
    smaller,
    splat,
    store,
)
from epiframe.engine.records import SAME_INSTANT, Family, Piece, Probe, Reading, Run, Status

NEVER = float("inf")


def slack(time: float) -> float:
    """Return how close two times must be to count as one instant, as 3 * 0.1 and 0.3 do."""
    return SAME_INSTANT * max(1.0, time)


def is_due(moment: float, time: float) -> bool:
    """Tell whether a moment has come."""
    return moment <= time + slack(time)


def multiples_by(interval: float, time: float) -> int:
    """Count the multiples of an interval that have come, after 0."""
    return int((time + slack(time)) / interval)


def next_multiple(interval: float, time: float) -> float:
    """Return the first multiple of an interval that has not yet come."""
    return (multiples_by(interval, time) + 1) * interval


def is_multiple(interval: float, time: float) -> bool:
    """Tell whether an instant is a multiple of an interval."""
    return abs(time - int(time / interval + 0.5) * interval) <= slack(time)


def is_stochastic(run: Run) -> bool:
    """Tell whether people move in whole numbers."""
    return run.method.family >= Family.GILLESPIE


def fail(run: Run, status: int, culprit: int) -> None:
    """End the run, unless something else already has."""
    if run.status < Status.BAD_RATE:
        run.status = status
        run.culprit = culprit


def fail_on_rate(run: Run, time: float) -> None:
    """End the run over a rate that was negative or not finite at some time."""
    run.culprit_value = time
    fail(run, Status.BAD_RATE, -1)


def fraction_at(run: Run, time: FloatOrPack) -> FloatOrPack:
    """Return how far along the piece a time is."""
    return (time - run.time) / (run.piece.reach - run.time)


def movement(piece: Piece, entry: int, fraction: FloatOrPack) -> FloatOrPack:
    """Return how far an entry of the state has moved, a fraction of the way along a piece."""
    bend = 0.0 * fraction
    if piece.is_still:
        return bend
    if piece.bend_count > 0:
        bends, stride = at(piece.bends, entry * piece.entry_stride), piece.bend_stride
        low = bends[0] + bends[stride] * fraction
        middle = bends[2 * stride] + bends[3 * stride] * fraction
        high = bends[4 * stride] + bends[5 * stride] * fraction
        square = fraction * fraction  # in pairs, so that fewer operations wait for one another
        bend = (high * square + middle) * square + low
    return fraction * (piece.change[entry] + (1.0 - fraction) * bend)


def movements(piece: Piece, first: int, fraction: float) -> Pack:
    """Do as `movement`, for a pack of entries whose bends lie side by side."""
    bend = splat(0.0 * fraction)
    if piece.bend_count > 0:
        bends, stride = at(piece.bends, first), piece.bend_stride
        low = load(bends, 0) + load(bends, stride) * fraction
        middle = load(bends, 2 * stride) + load(bends, 3 * stride) * fraction
        high = load(bends, 4 * stride) + load(bends, 5 * stride) * fraction
        square = fraction * fraction
        bend = (high * square + middle) * square + low
    return fraction * (load(piece.change, first) + (1.0 - fraction) * bend)


def level(run: Run, entry: int, fraction: FloatOrPack) -> FloatOrPack:
    """Return an entry of the state, a fraction of the way along the piece."""
    return larger(run.state[entry] + movement(run.piece, entry, fraction), run.plan.floors[entry])


def extent(run: Run, entry: int) -> tuple[float, float]:
    """Return quick bounds on the lowest and highest that an entry gets along the piece."""
    piece, start = run.piece, run.state[entry]
    if piece.is_still:
        return start, start
    bulge = 0.25 * piece.bending[entry] if piece.bend_count > 0 else 0.0
    end = start + piece.change[entry]
    return min(start, end) - bulge, max(start, end) + bulge


def is_monotonic(piece: Piece, entry: int) -> bool:
    """Tell, erring towards no, whether an entry only rises or only falls along the piece."""
    is_straight = piece.is_still or piece.bend_count == 0
    return is_straight or piece.bending[entry] <= abs(piece.change[entry])


def evaluate(run: Run, routine: int) -> float:
    """Run a routine on the state at `run.time`. Return the first of its outputs, `run.out`."""
    run.now[0] = run.time
    call(routine, run.now, run.state, run.out, run.context)
    return run.out[0]


def read(run: Run, reading: Reading) -> float:
    """Return a number as it stands at `run.time`."""
    if reading.routine == 0:
        return run.context.slots[reading.slot]
    evaluate(run, reading.routine)
    return run.out[reading.output]


def value_at(run: Run, probe: Probe, time: float) -> float:
    """Return a probe's value at a time within the piece."""
    state = run.state
    if not run.piece.is_still:
        state, fraction = run.instant, fraction_at(run, time)
        for place in range(probe.first_input, probe.last_input):
            entry = run.plan.inputs[place]
            state[entry] = level(run, entry, fraction)
    run.now[0] = time
    run.budget -= 1
    call(probe.scalar, run.now, state, run.out, run.context)
    return run.out[probe.output]


def holds_at(run: Run, condition: Probe, time: float) -> bool:
    """Tell whether a condition holds at a time within the piece."""
    return value_at(run, condition, time) > 0.0


def holds(run: Run, condition: Probe) -> bool:
    """Tell whether a condition was given, and holds at `run.time`."""
    return condition.scalar != 0 and evaluate(run, condition.scalar) > 0.0


def can_move(run: Run, probe: Probe) -> bool:
    """Tell whether a probe's value can change along the piece."""
    return probe.uses_time or (not run.piece.is_still and probe.last_input > probe.first_input)


def sample_at(run: Run, probe: Probe, times: Pack) -> None:
    """Fill `run.samples` with a probe's wide outputs at a pack of times within the piece."""
    fractions = fraction_at(run, times)
    for place in range(probe.first_input, probe.last_input):
        entry = run.plan.inputs[place]
        store(run.sample_states, entry * PACK, level(run, entry, fractions))
    store(run.sample_times, 0, times)
    run.budget -= 1
    call(probe.wide, run.sample_times, run.sample_states, run.samples, run.context)


def sample_across(run: Run, probe: Probe, left: float, right: float) -> None:
    """Sample a probe at the Chebyshev points of an interval, its exact ends included."""
    nodes = load(run.plan.nodes, 0)
    times = (1.0 - nodes) * left + nodes * right
    sample_at(run, probe, smaller(larger(times, left), right))
