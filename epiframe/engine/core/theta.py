"""Fixed implicit steps: backward Euler and the trapezoid rule."""

from epiframe.engine.core.newton import (
    begin_stages,
    correct,
    find_correction,
    find_slopes,
    keep_slopes,
    linearise,
)
from epiframe.engine.core.pieces import NEVER, fail, fail_on_rate
from epiframe.engine.core.polynomials import LAST
from epiframe.engine.core.step_lengths import count_step
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Equations, Run, Status, Stepper

_HOP = 1e-7  # days
_MOST_ITERATIONS, _MOST_UNDAMPED = 300, 40
_PATIENCE = 12  # iterations, after which a tiny cell's rounding no longer counts
_SLOW = 0.1  # the share of the last correction above which the next calls for a new Jacobian
_SOLVED = 1e-13
_ROUNDING = 1e-9
_FEW, _SLIGHT = 1e-6, 1e-3  # of the population


def take_theta_step(run: Run, stepper: Stepper) -> bool:
    """Work out the step to `run.piece.reach`, or arrange for half of it if it has no solution.

    None has across some jumps, as when all the stages of a compartment run dry. Once such a step is
    very short, it is explicit.
    """
    equations = stepper.equations[0]
    begin_stages(run, equations)
    find_slopes(run, equations, equations.collocation.nodes)
    if not keep_slopes(run, stepper):
        fail_on_rate(run, run.time)
        return False
    length = run.piece.reach - run.time
    if _solve_end(run, equations):
        keep_slopes(run, stepper)
        return run.status == Status.RUNNING
    count_step(run)
    if length > _HOP:
        run.course.retake_until = run.time + 0.5 * length
        return False
    for entry in range(run.plan.tracked):
        run.piece.change[entry] = length * stepper.slopes[entry]
    if not _is_slight(run):
        fail(run, Status.STALLED, -1)
    return run.status == Status.RUNNING


def _is_slight(run: Run) -> bool:
    """Tell whether a very short step leaves things much as they were, and so nothing blows up."""
    moved, held = 0.0, 1.0
    for cell in range(run.plan.cells):
        moved, held = moved + abs(run.piece.change[cell]), held + abs(run.state[cell])
    return moved < _SLIGHT * held


def _solve_end(run: Run, equations: Equations) -> bool:
    """Find the end of the step, with nobody negative if there can be such an end.

    When a step is longer than an epidemic takes to grow, the root nearest the start has negative
    infections. Damping the corrections then makes them follow the growth to the other root.
    """
    can_be_positive, everyone = _has_enough(run, equations), 1e-194
    for cell in range(run.plan.people):
        everyone += run.state[cell]
    damping, last, is_stale, undamped = 0.0, NEVER, True, 0
    for _ in range(_MOST_ITERATIONS):
        if is_stale:
            linearise(run, equations, damping)
        find_correction(run, equations)
        size = _relative_size(run, equations, _FEW * everyone if undamped > _PATIENCE else 1e-200)
        if run.status != Status.RUNNING or damping > 1e12 or undamped > _MOST_UNDAMPED:
            return False
        if not size < NEVER or (can_be_positive and _overshoots(run, equations)):
            damping, is_stale = max(2.0 * damping, 0.5), True
            continue
        correct(run, equations)
        if damping == 0.0 and (size < _SOLVED or (is_stale and 0.5 * last < size < _ROUNDING)):
            return True
        find_slopes(run, equations, equations.collocation.nodes)
        is_stale, last = damping > 0.0 or size > _SLOW * last, size
        undamped += damping == 0.0
        damping = damping * min(size, 0.7) if damping > 0.01 else 0.0
    return False


def _has_enough(run: Run, equations: Equations) -> bool:
    """Tell whether the explicit part of the step leaves no cell negative."""
    days, has_enough = run.method.explicit_share * (run.piece.reach - run.time), True
    for cell in range(run.plan.people):
        has_enough &= run.state[cell] + days * equations.slopes[cell * PACK] >= 0.0
    return has_enough


def _relative_size(run: Run, equations: Equations, least: float) -> float:
    largest = 0.0
    for cell in range(run.plan.cells):
        step = equations.matrix.vector[cell * PACK + LAST]
        people = abs(run.state[cell]) + abs(equations.states[cell * PACK + LAST] + step)
        largest = max(largest, abs(step) / (people + least)) + 0.0 * step
        if not largest < NEVER:
            return NEVER
    return largest


def _overshoots(run: Run, equations: Equations) -> bool:
    """Tell whether the correction takes a cell below zero, other than by running one dry."""
    found = False
    for cell in range(run.plan.people):
        before = equations.states[cell * PACK + LAST]
        after = before + equations.matrix.vector[cell * PACK + LAST]
        if after < -_SOLVED * (run.state[cell] + abs(before)) - 1e-200:
            if equations.can_run_dry[cell]:
                return False
            found = True
    return found
