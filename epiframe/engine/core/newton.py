"""Newton's method for the stages of an implicit step, which lie side by side in a pack.

Nothing is carried from one step to the next, so a fork or a batch takes the very same steps.
"""

import math

from epiframe.engine.core.polynomials import LAST, transform
from epiframe.engine.core.sparse import factorise, solve
from epiframe.engine.primitives import PACK, Floats, Pack, at, call, larger, load, splat, store
from epiframe.engine.records import Equations, Family, Run, Stepper

_MIDDLE = 4  # the stage at which the Jacobian is taken
_NUDGE = 1e-7


def begin_stages(run: Run, equations: Equations) -> None:
    """Start every stage where the run is."""
    for entry in range(run.plan.tracked):
        store(equations.moved, entry * PACK, splat(0.0))
        store(equations.states, entry * PACK, splat(run.state[entry]))


def find_slopes(run: Run, equations: Equations, fractions: Floats) -> None:
    """Work out the slopes at `equations.states`, which are these fractions of the way along."""
    along = load(fractions, 0)
    store(equations.times, 0, (1.0 - along) * run.time + along * run.piece.reach)
    call(equations.rates, equations.times, equations.states, equations.slopes, equations.context)
    run.course.evaluations += 1 if run.method.family == Family.FIXED else PACK


def keep_slopes(run: Run, stepper: Stepper) -> bool:
    """Put the slopes at both ends where an explicit step has them. Tell whether all are finite."""
    slopes, total = stepper.equations[0].slopes, 0.0
    for entry in range(run.plan.tracked if stepper.width == 1 else 0):
        stepper.slopes[entry] = slopes[entry * PACK]
        stepper.slopes[stepper.size + entry] = slopes[entry * PACK + LAST]
        total += slopes[entry * PACK] + slopes[entry * PACK + LAST]
    return math.isfinite(total)


def linearise(run: Run, equations: Equations, damping: float) -> None:
    """Take the Jacobian where the stages now are, and factorise the matrix of Newton's method."""
    for entry in range(run.plan.tracked):
        equations.point[entry] = equations.states[entry * PACK + _MIDDLE]
    time, matrix = at(equations.times, _MIDDLE), equations.matrix
    call(equations.jacobian, time, equations.point, matrix.sources, equations.context)
    if equations.function_count > 0:
        _difference_functions(equations, time)
    length = run.piece.reach - run.time
    factorise(matrix, load(equations.collocation.shifts, 0) * ((1.0 + damping) / length))
    run.course.evaluations += 1


def _difference_functions(equations: Equations, time: Floats) -> None:
    """Take the gentler of the slopes on either side, since the other may be across a jump."""
    point, values, count = equations.point, equations.nudged, equations.function_count
    call(equations.functions, time, point, values, equations.context)
    for place in range(equations.input_count):
        entry = equations.inputs[place]
        held, nudge = point[entry], _NUDGE * point[entry]
        for side in range(1, 3):
            point[entry] = held + (2 * side - 3) * nudge
            call(equations.functions, time, point, at(values, side * count), equations.context)
        point[entry] = held
        slopes = at(equations.matrix.sources, equations.first_difference + place * count)
        for index in range(count):
            below = values[index] - values[count + index]
            beyond = values[2 * count + index] - values[index]
            gentler = below if abs(below) < abs(beyond) else beyond
            slopes[index] = gentler / nudge if nudge != 0.0 else 0.0


def find_correction(run: Run, equations: Equations) -> None:
    """Put one iteration's correction to each entry's stages in `equations.matrix.vector`."""
    method, vector = equations.collocation, equations.matrix.vector
    per_day = 1.0 / (run.piece.reach - run.time)
    for first in range(0, run.plan.tracked * PACK, PACK):
        summed = transform(method.weights, equations.slopes, first)
        store(vector, first, summed - load(equations.moved, first) * per_day)
    _transform_each(run, method.to_uncoupled, vector)
    solve(equations.matrix)
    _transform_each(run, method.from_uncoupled, vector)


def _transform_each(run: Run, matrix: Floats, packs: Floats) -> None:
    for first in range(0, run.plan.tracked * PACK, PACK):
        store(packs, first, transform(matrix, packs, first))


def correct(run: Run, equations: Equations) -> None:
    """Move the stages by the correction."""
    for entry in range(run.plan.tracked):
        moved = load(equations.moved, entry * PACK) + load(equations.matrix.vector, entry * PACK)
        store(equations.moved, entry * PACK, moved)
        store(equations.states, entry * PACK, moved + run.state[entry])
        run.piece.change[entry] = equations.moved[entry * PACK + LAST]


def largest_of(run: Run, values: Pack) -> float:
    """Return the largest float of a pack, or NaN if any is."""
    store(run.summary, 0, values)
    largest = 0.0
    for place in range(PACK):
        largest = larger(largest, run.summary[place]) + 0.0 * run.summary[place]
    return largest
