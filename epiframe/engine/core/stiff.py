"""Adaptive implicit steps, by the Radau IIA method."""

from epiframe.engine.core.newton import (
    begin_stages,
    correct,
    find_correction,
    find_slopes,
    keep_slopes,
    largest_of,
    linearise,
)
from epiframe.engine.core.pieces import NEVER, evaluate
from epiframe.engine.core.polynomials import transform
from epiframe.engine.core.sparse import solve
from epiframe.engine.core.step_lengths import (
    SHORT_STEP,
    TIMING,
    control_length,
    growth_for,
    tolerance_of,
)
from epiframe.engine.primitives import PACK, larger, load, magnitude, splat, store
from epiframe.engine.records import MAX_BENDS, Equations, Run, Status, Stepper

_MOST_ITERATIONS, _MANY_ITERATIONS, _MOST_JACOBIANS = 24, 14, 3
_SLOW = 0.25  # the share of the last correction above which the next calls for a new Jacobian
_SOLVED = 0.003  # of the tolerance
_ROUNDING = 4e-15
_DRY = 1e-14  # of the population


def take_stiff_step(run: Run, stepper: Stepper) -> bool:
    """Work out the step to `run.piece.reach` and the next one's length. Tell whether it stands."""
    equations = stepper.equations[0]
    iterations = _solve_stages(run, stepper)
    keep_slopes(run, stepper)
    if run.status != Status.RUNNING:
        return False
    if iterations == 0:
        return control_length(run, False, 0.4)
    error = NEVER if _passes_a_pole(run, equations) else _error_of_path(run, equations)
    growth = growth_for(error)
    if not control_length(
        run, error <= 1.0, min(growth, 1.0) if iterations > _MANY_ITERATIONS else growth
    ):
        return False
    _bend_piece(run, equations)
    return True


def _solve_stages(run: Run, stepper: Stepper) -> int:
    """Return how many iterations the stages took, or 0 if they did not settle."""
    equations, last, jacobians, is_stale = stepper.equations[0], NEVER, 0, True
    begin_stages(run, equations)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        find_slopes(run, equations, equations.collocation.nodes)
        if is_stale:
            linearise(run, equations, 0.0)
            jacobians += 1
        find_correction(run, equations)
        correct(run, equations)
        _find_tolerances(run, stepper)
        size = _in_tolerances(run, equations)
        if not size < NEVER:
            return 0
        # A Jacobian that is far too steep also gives small corrections, but they do not shrink.
        rate = size / last if last > 0.0 else 1.0
        if iteration > 1 and (size * rate < _SOLVED * (1.0 - rate) or _is_rounding(run, stepper)):
            return iteration
        if rate > 1.0 and jacobians == _MOST_JACOBIANS:
            return 0
        last, is_stale = size, rate > _SLOW and jacobians < _MOST_JACOBIANS
    return 0


def _find_tolerances(run: Run, stepper: Stepper) -> None:
    plan, length, everyone = run.plan, run.piece.reach - run.time, 0.0
    is_rounding_judged = plan.rounding != 0 and length < SHORT_STEP
    if is_rounding_judged:
        evaluate(run, plan.rounding)
    for cell in range(plan.people if plan.has_totals else 0):
        everyone += run.state[cell]
    equations = stepper.equations[0]
    for cell in range(plan.cells):
        tolerance = tolerance_of(run, cell)
        if is_rounding_judged and run.out[cell] < NEVER:
            tolerance += length * run.out[cell]
        if equations.can_run_dry[cell]:  # while it passes on all it gets, it holds only rounding
            tolerance += _DRY * everyone
        equations.tolerances[cell] = tolerance if stepper.is_cell[cell * stepper.width] else NEVER


def _in_tolerances(run: Run, equations: Equations) -> float:
    """Return the largest number that the matrix's vector has for any cell, in its tolerances."""
    largest = broken = splat(0.0)
    for cell in range(run.plan.cells):
        own = magnitude(load(equations.matrix.vector, cell * PACK)) / equations.tolerances[cell]
        largest, broken = larger(largest, own), broken + 0.0 * own
    return largest_of(run, largest + broken)


def _is_rounding(run: Run, stepper: Stepper) -> bool:
    """Tell whether the last correction was as small as one can be."""
    equations = stepper.equations[0]
    for cell in range(run.plan.cells):
        people = abs(run.state[cell]) + abs(run.piece.change[cell])
        unresolved = 0.1 * _SOLVED * (equations.tolerances[cell] - run.method.atol)
        size = largest_of(run, magnitude(load(equations.matrix.vector, cell * PACK)))
        if size > _ROUNDING * people + unresolved + 1e-203:
            return False
    return True


def _passes_a_pole(run: Run, equations: Equations) -> bool:
    """Tell whether a growing cell collapses in a step so short that any error would be let pass.

    An implicit step damps whatever is too fast for it, even growth without bound.
    """
    found = False
    for cell in range(run.plan.cells if run.piece.reach - run.time < 1e3 * TIMING else 0):
        held = run.state[cell]
        is_growing = held * equations.slopes[cell * PACK] > 0.0
        found |= is_growing and held * run.piece.change[cell] < -0.5 * held * held
    return found


def _error_of_path(run: Run, equations: Equations) -> float:
    """Estimate the error between the stages, from how far the path's slope is from the model's.

    The usual estimate looks only at the start, and would let the rows of a fast compartment stray.
    """
    method, vector = equations.collocation, equations.matrix.vector
    per_day = 1.0 / (run.piece.reach - run.time)
    for entry in range(run.plan.tracked):
        moved = transform(method.to_checks, equations.moved, entry * PACK)
        store(equations.states, entry * PACK, moved + run.state[entry])
    find_slopes(run, equations, method.checks)
    for first in range(0, run.plan.tracked * PACK, PACK):
        own = transform(method.to_check_slopes, equations.moved, first) * per_day
        store(vector, first, (load(equations.slopes, first) - own) * load(method.check_weights, 0))
    solve(equations.matrix)
    return _in_tolerances(run, equations)


def _bend_piece(run: Run, equations: Equations) -> None:
    piece, method, bends = run.piece, equations.collocation, equations.slopes
    piece.bend_count, piece.bends, piece.entry_stride, piece.bend_stride = MAX_BENDS, bends, PACK, 1
    for entry in range(run.plan.tracked):
        first, bending = entry * PACK, 0.0
        straight = load(method.nodes, 0) * piece.change[entry]
        store(bends, first, load(equations.moved, first) - straight)
        store(bends, first, transform(method.to_bends, bends, first))
        for power in range(MAX_BENDS):
            bending += abs(bends[first + power])
        piece.bending[entry] = bending
