"""Finding the highest value of an expression within a piece."""

from epiframe.engine.core.pieces import can_move, fraction_at, level, sample_across, value_at
from epiframe.engine.core.polynomials import LAST, bernstein, flips, mean_and_doubt
from epiframe.engine.primitives import PACK, above, count_bits, shift_in, splat
from epiframe.engine.records import MAX_BENDS, Measure, Probe, Run, Status, Tally

_ROUNDING = 1e-13
_NARROWEST = 1e-9  # days
_PATIENCE = 2000  # halvings, after which the samples are taken as they are


def note_value(tally: Tally, value: float, time: float) -> None:
    """Keep a value if it is the highest so far. A NaN is kept for good."""
    if value > tally.value or value != value:  # noqa: PLR0124
        tally.value, tally.time = value, time


def raise_peak(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    """Raise a tally to the highest value in the piece, up to `stop`."""
    cell = measure.subject
    if cell >= 0 and _has_no_peak_inside(run, cell, tally):
        note_value(tally, run.state[cell], run.time)
        note_value(tally, level(run, cell, fraction_at(run, stop)), stop)
    elif stop > run.time and can_move(run, measure.value):
        _search(run, measure.value, tally, stop)
    else:
        note_value(tally, value_at(run, measure.value, run.time), run.time)


def _has_no_peak_inside(run: Run, cell: int, tally: Tally) -> bool:
    """Rule out most pieces at once, by a bound on how far they bend from a straight line."""
    piece = run.piece
    if piece.is_still or piece.bend_count == 0:
        return True
    bending = 0.0
    for power in range(MAX_BENDS):
        bending += abs(piece.bends[cell * MAX_BENDS + power])
    highest = run.state[cell] + max(piece.change[cell], 0.0) + 0.25 * bending
    return bending <= abs(piece.change[cell]) or highest <= tally.value


def _search(run: Run, probe: Probe, tally: Tally, stop: float) -> None:
    left, width, halvings = run.time, probe.span, 0
    while left < stop and run.status < Status.BAD_RATE:
        right = min(left + width, stop)
        sample_across(run, probe, left, right)
        for place in range(PACK):
            note_value(tally, run.samples[place], run.sample_times[place])
        coefficients = bernstein(run, 0)
        doubt = mean_and_doubt(run, 0)[1]
        could_be_higher = above(coefficients + doubt, splat(tally.value + _noise(tally))) != 0
        # Bit k: is the polynomial's Bernstein coefficient k + 1 above the one before?
        rises = above(coefficients, shift_in(0.0, coefficients)) >> 1
        turns = count_bits(flips(rises) & 2 ** (LAST - 1) - 1)
        is_clear = turns <= 1 and doubt <= 1e-4 * _spread(run)
        if could_be_higher and not is_clear and right - left > _NARROWEST and halvings < _PATIENCE:
            width, halvings = 0.5 * (right - left), halvings + 1
            continue
        if could_be_higher and turns == 1 and rises & 1:
            _climb(run, probe, tally)
        left, width = right, min(2.0 * width, probe.span)


def _noise(tally: Tally) -> float:
    return _ROUNDING * abs(tally.value)


def _spread(run: Run) -> float:
    lowest = highest = run.samples[0]
    for place in range(1, PACK):
        lowest, highest = min(lowest, run.samples[place]), max(highest, run.samples[place])
    return highest - lowest


def _climb(run: Run, probe: Probe, tally: Tally) -> None:
    """Close in on the single summit among the samples, until they differ only by rounding."""
    times, samples = run.sample_times, run.samples
    while run.status < Status.BAD_RATE:
        best = 0
        for place in range(1, PACK):
            if samples[place] > samples[best]:
                best = place
        note_value(tally, samples[best], times[best])
        left, right = times[max(best - 1, 0)], times[min(best + 1, LAST)]
        if right - left < _NARROWEST * max(1.0, 1e-3 * right) or not _spread(run) > _noise(tally):
            return
        sample_across(run, probe, left, right)
