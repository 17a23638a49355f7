"""Recording rows. They are read off the pieces, so they never affect the trajectory."""

from epiframe.engine.core.effects import control_at
from epiframe.engine.core.pasts import polynomial
from epiframe.engine.core.pieces import fraction_at, is_due, level, movement, movements, slack
from epiframe.engine.primitives import (
    PACK,
    Pack,
    above,
    at,
    count_bits,
    larger,
    load,
    shift_in,
    smaller,
    splat,
    store,
)
from epiframe.engine.records import Run

_FEW_ROWS = 5


def record_rows(run: Run, before: float) -> None:
    """Record the rows that lie before a time, for as long as the budget lasts."""
    rows = run.rows
    while rows.times[rows.count] < before and run.budget > 0:
        times = load(rows.times, rows.count)
        count = count_bits(above(splat(before), times))
        _write(run, smaller(times, before), count, True)
        rows.count += count
        run.budget -= 1


def is_row_due(run: Run) -> bool:
    """Tell whether the row for the current instant is still to be recorded."""
    return is_due(run.rows.times[run.rows.count], run.time)


def reopen_last_row(run: Run) -> None:
    """Take back the row for this instant, since it must show what holds afterwards."""
    rows, plan = run.rows, run.plan
    if rows.count > 0 and abs(rows.times[rows.count - 1] - run.time) <= slack(run.time):
        rows.count -= 1
        if rows.has_channels:
            for channel in range(plan.channel_count):
                column = (plan.cells + channel) * rows.stride
                rows.unrecorded[channel] += rows.table[column + rows.count]


def report_rows(run: Run) -> None:
    """Add a last row at the cursor if it is between rows. Going on will overwrite it."""
    rows = run.rows
    rows.reported = rows.count
    if rows.count == 0 or not is_due(run.course.cursor, rows.times[rows.count - 1]):
        _write(run, splat(run.course.cursor), 1, False)
        rows.reported += 1


def _write(run: Run, times: Pack, count: int, is_final: bool) -> None:
    rows, plan = run.rows, run.plan
    piece, fractions = run.piece, fraction_at(run, times)
    is_side_by_side = piece.entry_stride == 1 or piece.bend_count == 0
    if count <= _FEW_ROWS and is_side_by_side and not piece.is_still:
        _write_by_row(run, fractions, count, is_final)
    else:
        _write_by_column(run, fractions, count, is_final)
    if rows.has_controls:
        for index in range(plan.control_count):
            control, column = plan.controls[index], plan.cells + plan.channel_count + 2 * index
            _put(run, column, control_at(run, control, control.factor, times), count)
            _put(run, column + 1, control_at(run, control, control.offset, times), count)
        if plan.delay_count > 0:
            _write_delays(run, times, count)


def _write_by_row(run: Run, fractions: Pack, count: int, is_final: bool) -> None:
    """Write cells and channels a pack of entries at a time, which is quicker for a few rows."""
    rows, plan, moved, stride = run.rows, run.plan, run.instant, run.rows.stride
    cells, state, floors, unrecorded = plan.cells, run.state, plan.floors, rows.unrecorded
    store(run.summary, 0, fractions)
    for row in range(count):
        table = at(rows.table, rows.count + row)
        for first in range(0, plan.tracked if rows.has_channels else cells, PACK):
            store(moved, first, movements(run.piece, first, run.summary[row]))
        for cell in range(cells if rows.has_cells else 0):
            table[cell * stride] = larger(state[cell] + moved[cell], floors[cell])
        for channel in range(plan.channel_count if rows.has_channels else 0):
            table[(cells + channel) * stride] = moved[cells + channel] + unrecorded[channel]
            if is_final:
                unrecorded[channel] = -moved[cells + channel]


def _write_by_column(run: Run, fractions: Pack, count: int, is_final: bool) -> None:
    rows, plan = run.rows, run.plan
    if rows.has_cells and run.piece.is_still and count == 1:  # as after each stochastic step
        for cell in range(plan.cells):
            rows.table[cell * rows.stride + rows.count] = run.state[cell]
    elif rows.has_cells:
        for cell in range(plan.cells):
            _put(run, cell, level(run, cell, fractions), count)
    # Counts come from the piece itself, not from running totals, so that the few who pass in a
    # trough are not lost in rounding. `unrecorded` is measured from the piece's start.
    for channel in range(plan.channel_count if rows.has_channels else 0):
        passed = movement(run.piece, plan.cells + channel, fractions)
        earlier = shift_in(-rows.unrecorded[channel], passed)
        _put(run, plan.cells + channel, passed - earlier, count)
        if is_final:
            store(run.summary, 0, passed)
            rows.unrecorded[channel] = -run.summary[count - 1]


def _write_delays(run: Run, times: Pack, count: int) -> None:
    plan, slots = run.plan, run.context.slots
    column = plan.cells + plan.channel_count + 2 * plan.control_count
    distances = (times - slots[plan.playback_slot]) * slots[plan.playback_slot + 1]
    for index in range(plan.delay_count):
        delay = plan.delays[index]
        for place in range(delay.series * delay.width):
            first = delay.first_slot + place // delay.width * PACK * delay.width
            coefficients = at(slots, first + place % delay.width)
            _put(run, column + place, polynomial(coefficients, delay.width, distances), count)
        column += delay.series * delay.width


def _put(run: Run, column: int, values: Pack, count: int) -> None:
    """Write the next rows of a column. A whole pack is far quicker, and later rows overwrite it."""
    rows = run.rows
    first = column * rows.stride + rows.count
    if rows.count + PACK <= rows.capacity:
        store(rows.table, first, values)
    else:
        store(run.summary, 0, values)
        for row in range(count):
            rows.table[first + row] = run.summary[row]
