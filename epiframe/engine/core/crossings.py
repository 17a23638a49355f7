"""Finding the instants within a piece at which a condition changes.

A condition can change only where the gap between the sides of one of its comparisons changes
sign, zero counting as a sign of its own. An interval is halved until every gap is shown either
to keep its sign there or to change it once, so a crossing that comes and goes is not missed.
"""

import math

from epiframe.engine.core.pieces import NEVER, can_move, extent, holds_at, sample_across, sample_at
from epiframe.engine.core.polynomials import (
    LAST,
    bernstein,
    flips,
    may_halve,
    mean_and_doubt,
    zero_between,
)
from epiframe.engine.primitives import (
    ALL_OF_PACK,
    PACK,
    Pack,
    above,
    count_bits,
    larger,
    load,
    lowest_bit,
    magnitude,
    smaller,
    splat,
)
from epiframe.engine.records import Probe, Run, Status

KEEPS_SIGN, CHANGES_SIGN, UNCLEAR = range(3)

_ENDS = 1 | 1 << LAST
_FLICKER = 1e-8  # days
_ROUNDING, _NEAR = 1e-13, 1e-11


def first_time(run: Run, condition: Probe, wanted: bool, start: float, stop: float) -> float:
    """Return the first time in (start, stop] at which a condition has come to be as wanted."""
    if condition.cell >= 0:  # most pieces are nowhere near a plain threshold
        lowest, highest = extent(run, condition.cell)
        threshold = run.context.slots[condition.threshold]
        if threshold < lowest * (1.0 - _NEAR) or threshold > highest * (1.0 + _NEAR):
            return NEVER
    if run.plan.delay_count > 0 and start == run.time and start < stop:
        # The past is fitted afresh for each step, so rounding can put a crossing between two.
        soon = min(start + _FLICKER, stop)
        if holds_at(run, condition, start) == wanted and holds_at(run, condition, soon) == wanted:
            return soon
    while start < stop:
        start = first_sign_change(run, condition, start, stop)
        if start <= stop and holds_at(run, condition, start) == wanted:
            # Just after a crossing, rounding makes the gap flicker. A true reversal lasts.
            settled = min(run.time + _FLICKER, run.piece.reach)
            is_suspect = run.piece.ends_in_event and start < settled
            if not is_suspect or holds_at(run, condition, settled) == wanted:
                return start
            start = settled
    return NEVER


def first_sign_change(run: Run, probe: Probe, left: float, stop: float) -> float:
    """Return the first time in (left, stop] at which a gap has another sign than at `left`."""
    if probe.gaps == 0 or not can_move(run, probe):
        return NEVER
    width, halvings = probe.span, 0
    while left < stop and run.status < Status.BAD_RATE:
        right = min(left + width, stop)
        sample_across(run, probe, left, right)
        verdict = KEEPS_SIGN
        for gap in range(probe.gaps):
            verdict = max(verdict, _judge(run, gap * PACK, (probe.gaps + gap) * PACK))
        if verdict == UNCLEAR and may_halve(right - left, halvings):
            width, halvings = 0.5 * (right - left), halvings + 1
        elif verdict != KEEPS_SIGN and _changes(run, probe) != 0:
            return _close_in(run, probe)
        else:
            left, width = right, min(2.0 * width, probe.span)
    return NEVER


def _judge(run: Run, first: int, sizes: int) -> int:
    gaps, zero = load(run.samples, first), splat(0.0)
    coefficients = bernstein(run, first)
    doubt = mean_and_doubt(run, first)[1]
    if (
        above(coefficients, splat(doubt)) == ALL_OF_PACK
        or above(splat(-doubt), coefficients) == ALL_OF_PACK
    ):
        return KEEPS_SIGN
    noise = _ROUNDING * load(run.samples, sizes)
    if above(magnitude(gaps), noise) == 0:
        return CHANGES_SIGN  # perhaps: the gap is all rounding, so looking closer shows no more
    if above(magnitude(coefficients), splat(doubt)) | _ENDS != ALL_OF_PACK:
        return UNCLEAR
    # A gap that starts at zero changes sign at once, whatever it does later.
    is_single = count_bits(flips(above(coefficients, zero))) <= 1 or run.samples[first] == 0.0
    return CHANGES_SIGN if is_single else UNCLEAR


def _sign_flips(gaps: Pack) -> int:
    zero = splat(0.0)
    return flips(above(gaps, zero)) | flips(above(zero, gaps))


def _changes(run: Run, probe: Probe) -> int:
    """Mark the neighbouring samples between which any gap changes sign."""
    changes = 0
    for gap in range(probe.gaps):
        changes |= _sign_flips(load(run.samples, gap * PACK))
    return changes


def _close_in(run: Run, probe: Probe) -> float:
    """Narrow the first change among the samples down to neighbouring floats. Return the later.

    Each round samples the ends of the bracket and, between them, a cluster around an estimate: at
    first the polynomial's, which is exact for a gap linear in the state, and then the secant's.
    The cluster tightens for as long as it catches the change.
    """
    tightness, is_first = 1e-7, True
    right, width = run.sample_times[LAST], NEVER
    while run.status < Status.BAD_RATE:
        changes = _changes(run, probe)
        if changes == 0:  # only a Python function that answers at random can do this
            break
        place = lowest_bit(changes)
        left, right = run.sample_times[place], run.sample_times[place + 1]
        estimate = 0.5 * (left + right)
        is_caught = 0 < place < LAST - 1
        if not left < estimate < right or (is_caught and right - left == width):
            break  # floats, or the cluster's, are no closer together than this
        width = right - left
        if is_first or is_caught:
            tightness = max(tightness * tightness, 1e-14)
            estimate = left + (right - left) * _estimate(run, probe, place, is_first)
        elif tightness < 1e-12:  # the estimate was close, but not as close as that
            tightness, estimate = 1e-4, left + (right - left) * _estimate(run, probe, place, False)
        else:
            tightness = 0.3
        reach, is_first = max(tightness * (right - left), 4e-16 * right), False
        sample_at(run, probe, _cluster(run, left, right, estimate, reach))
    return right


def _estimate(run: Run, probe: Probe, place: int, is_at_nodes: bool) -> float:
    """Estimate where between two samples the first gap to change sign is zero, as a fraction."""
    soonest, lower, upper = 1.0, run.plan.nodes[place], run.plan.nodes[place + 1]
    for gap in range(probe.gaps):
        first = gap * PACK
        before, after = run.samples[first + place], run.samples[first + place + 1]
        if not _sign_flips(load(run.samples, first)) >> place & 1:
            continue
        fraction = before / (before - after) if math.isfinite(before - after) else 0.5
        if is_at_nodes and 0.0 < fraction < 1.0:
            zero = zero_between(run, run.plan.to_powers, first, lower, upper)
            fraction = (zero - lower) / (upper - lower)
        soonest = min(soonest, fraction)
    return soonest


def _cluster(run: Run, left: float, right: float, centre: float, reach: float) -> Pack:
    times = run.sample_times
    for place in range(1, LAST):
        times[place] = centre + reach * (place - 3) / 2.5
    times[0], times[LAST] = left, right
    return smaller(larger(load(times, 0), left), right)
