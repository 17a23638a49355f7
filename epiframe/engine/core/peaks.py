"""Finding the highest value of an expression within a piece."""

from epiframe.engine.core.pieces import (
    can_move,
    extent,
    fraction_at,
    is_monotonic,
    level,
    sample_across,
    value_at,
)
from epiframe.engine.core.polynomials import (
    LAST,
    bernstein,
    flips,
    may_halve,
    mean_and_doubt,
    zero_between,
)
from epiframe.engine.primitives import PACK, above, count_bits, shift_in, splat
from epiframe.engine.records import Measure, Run, Status, Tally

_SMOOTH_ENOUGH = 1e-7
_ROUNDING = 1e-13
_FLAT = 4e-15  # a smaller rise is rounding, and leaves the time of the peak where it is


def note_value(tally: Tally, value: float, time: float) -> None:
    """Keep a value if it is the highest so far. A NaN is kept for good."""
    if value > tally.value or value != value:  # noqa: PLR0124
        if not value - tally.value <= _FLAT * abs(value):
            tally.time = time
        tally.value = value


def could_raise_peak(run: Run, measure: Measure, tally: Tally) -> bool:
    """Rule out, cheaply, most of the pieces that stay below a cell's peak so far."""
    return measure.subject < 0 or extent(run, measure.subject)[1] > tally.value


def raise_peak(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    """Raise a tally to the highest value in the piece, up to `stop`."""
    cell = measure.subject
    if cell >= 0 and is_monotonic(run.piece, cell):
        note_value(tally, run.state[cell], run.time)
        if stop == run.piece.reach and not run.piece.is_still:
            note_value(tally, run.state[cell] + run.piece.change[cell], stop)
        else:
            note_value(tally, level(run, cell, fraction_at(run, stop)), stop)
    elif stop > run.time and can_move(run, measure.value):
        _search(run, measure, tally, stop)
    else:
        note_value(tally, value_at(run, measure.value, run.time), run.time)


def _search(run: Run, measure: Measure, tally: Tally, stop: float) -> None:
    probe = measure.value
    left, width, halvings = run.time, probe.span, 0
    while left < stop and run.status < Status.BAD_RATE:
        right = min(left + width, stop)
        sample_across(run, probe, left, right)
        for place in range(PACK):
            note_value(tally, run.samples[place], run.sample_times[place])
        coefficients = bernstein(run, 0)
        doubt = mean_and_doubt(run, 0)[1] if measure.subject < 0 else 0.0
        could_be_higher = above(coefficients + doubt, splat(tally.value + _noise(tally))) != 0
        # Bit k: is the polynomial's Bernstein coefficient k + 1 above the one before?
        rises = above(coefficients, shift_in(0.0, coefficients)) >> 1
        turns = count_bits(flips(rises) & 2 ** (LAST - 1) - 1)
        is_clear = turns <= 1 and doubt <= _SMOOTH_ENOUGH * _spread(run)
        if could_be_higher and not is_clear and may_halve(right - left, halvings):
            width, halvings = 0.5 * (right - left), halvings + 1
            continue
        if could_be_higher and turns == 1 and rises & 1:
            summit = left + (right - left) * zero_between(run, run.plan.to_slope, 0, 0.0, 1.0)
            note_value(tally, value_at(run, probe, summit), summit)
        left, width = right, min(2.0 * width, probe.span)


def _noise(tally: Tally) -> float:
    return _ROUNDING * abs(tally.value)


def _spread(run: Run) -> float:
    lowest = highest = run.samples[0]
    for place in range(1, PACK):
        lowest, highest = min(lowest, run.samples[place]), max(highest, run.samples[place])
    return highest - lowest


def note_peaks(run: Run) -> None:
    """Note every cell whose peak is measured, as it stands."""
    for cell in range(run.plan.cells):
        note_peak(run, cell)


def note_peak(run: Run, cell: int) -> None:
    """Note a cell as it stands, if its peak is measured."""
    if run.plan.peak_of[cell] >= 0:
        note_value(run.tallies[run.plan.peak_of[cell]], run.state[cell], run.time)
