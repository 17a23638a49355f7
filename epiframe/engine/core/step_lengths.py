"""How long a step is: on a grid, or as its error allows."""

import math

from epiframe.engine.core.pieces import NEVER, fail, is_due, is_stochastic, next_multiple, slack
from epiframe.engine.core.playback import play
from epiframe.engine.records import Family, Run, Status, Stepping

# An error that amounts to being this many days early or late is always accepted. Without it, a
# purely relative tolerance could never be met by a cell that has just begun to fill.
TIMING = 1e-10
SHORT_STEP = 0.05  # days
SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.88, 5.0, 0.2
# Steps get nowhere if this many in a row cover fewer days than this.
_STRETCH_STEPS, _STRETCH_DAYS = 50_000, 50.0
# Python functions make steps slow, so one that switches endlessly must be noticed sooner.
_SLOW_STEPS, _SLOW_DAYS = 2_000, 0.01


def next_grid_stop(run: Run) -> float:
    """Return where a fixed step ends: on the grid, unless something is due before."""
    grid = next_multiple(run.method.dt, run.time)
    return run.next_due if is_due(run.next_due, grid) else grid


def choose_reach(run: Run) -> None:
    """Choose where the next step ends."""
    if run.method.family == Family.FIXED:
        reach = min(next_grid_stop(run), run.course.retake_until)
    else:
        stop = run.next_due if is_due(run.next_due, run.pause) else run.pause
        if is_stochastic(run):  # where a pause must change no draw
            stop = next_grid_stop(run) if run.method.dt > 0.0 else run.next_due
        reach = run.time + min(run.course.next_length, run.longest_step)
        reach = min(stop if is_due(stop, reach) else reach, run.course.retake_until)
    run.piece.reach = play(run, reach) if run.plan.delay_count > 0 else reach


def tolerance_of(run: Run, cell: int) -> float:
    """Return the error that the piece may have in a cell."""
    method, change = run.method, run.piece.change[cell]
    people = max(abs(run.state[cell]), abs(run.state[cell] + change))
    return method.atol + method.rtol * people + TIMING / (run.piece.reach - run.time) * abs(change)


def growth_for(error: float) -> float:
    """Return how much longer a step could have been, if its error goes by its eighth power."""
    bounded = error + 1e-80 if error < 1e100 else 1e100
    return SAFETY / math.sqrt(math.sqrt(math.sqrt(bounded)))


def control_length(run: Run, is_accurate: bool, growth: float) -> bool:
    """Choose the next step's length, and return whether this one stands."""
    course, length = run.course, run.piece.reach - run.time
    if is_accurate and _goes_negative(run):
        is_accurate, growth = False, 0.5
    if growth >= 1.0 and length < 0.99 * course.next_length:
        return True  # it was cut short to meet a stop, which says nothing against longer ones
    # The estimate passes through zero now and then, so one small error is not yet believed.
    ideal = length * max(growth, _MOST_SHRINKING)
    course.next_length = min(ideal, course.last_ideal, _MOST_GROWTH * length)
    course.last_ideal = ideal if is_accurate else NEVER
    count_step(run)
    if not is_accurate and ideal < 0.01 * slack(run.time):
        _give_up(run)
    return is_accurate


def count_step(run: Run) -> None:
    """Give up on steps that stay too short to get anywhere."""
    course = run.course
    course.stretch_steps += 1
    if run.plan.has_functions and course.stretch_steps % _SLOW_STEPS == 0:
        if run.time - course.slow_stretch_began < _SLOW_DAYS:
            _give_up(run)
        course.slow_stretch_began = run.time
    if course.stretch_steps >= _STRETCH_STEPS:
        if run.time - course.stretch_began < _STRETCH_DAYS:
            _give_up(run)
        course.stretch_began, course.stretch_steps = run.time, 0


def _give_up(run: Run) -> None:
    """Go on with implicit steps if those have yet to be tried, and otherwise end the run."""
    course, method = run.course, run.method
    if method.family != Family.ADAPTIVE or method.stepping != Stepping.EXPLICIT or course.is_stiff:
        fail(run, Status.STALLED, -1)
        return
    course.is_stiff, course.stretch_began, course.stretch_steps = True, run.time, 0


def _goes_negative(run: Run) -> bool:
    """Catch what a loose tolerance lets through. Running dry is an event, found later."""
    state, change = run.state, run.piece.change
    people, lowest = 0.0, 0.0
    for cell in range(run.plan.people):
        people += state[cell]
        if not run.plan.drainable[cell]:
            lowest = min(lowest, state[cell] + change[cell])
    return lowest < -1e-14 * people - 1e-200
