"""Gaussian elimination of four complex sparse matrices at once, as it was planned beforehand."""

import math

from epiframe.engine.primitives import PACK, Pack, high_halves, load, low_halves, splat, store
from epiframe.engine.records import Matrix


def factorise(matrix: Matrix, shift: Pack) -> None:
    """Build the matrix from its sources, and factorise it. The diagonal is left inverted."""
    values, row, columns = matrix.values, matrix.row, matrix.columns
    one = low_halves(splat(1.0), splat(0.0))
    for place in range(matrix.place_count):
        store(values, place * PACK, splat(0.0))
    for index in range(matrix.partial_count):
        partial = matrix.partials[index]
        term, first = partial.factor * matrix.sources[partial.source], partial.place * PACK
        if math.isfinite(term):  # a root has no slope at 0, and Newton's method can do without
            store(values, first, load(values, first) - one * term)
    for pivot in range(matrix.size):
        unknown = matrix.order[pivot]
        start, diagonal, end = (
            matrix.starts[unknown],
            matrix.diagonals[unknown],
            matrix.ends[unknown],
        )
        for place in range(start, end):
            store(row, columns[place] * PACK, load(values, place * PACK))
        for place in range(start, diagonal):
            earlier = matrix.diagonals[columns[place]]
            factor = _times(load(row, columns[place] * PACK), load(values, earlier * PACK))
            store(values, place * PACK, factor)
            for other in range(earlier + 1, matrix.ends[columns[place]]):
                first = columns[other] * PACK
                store(row, first, load(row, first) - _times(factor, load(values, other * PACK)))
        for place in range(diagonal + 1, end):
            store(values, place * PACK, load(row, columns[place] * PACK))
        own = load(row, unknown * PACK) + (shift if unknown < matrix.shifted else one)
        store(values, diagonal * PACK, _inverse(own))


def solve(matrix: Matrix) -> None:
    """Turn `matrix.vector` into the solution. Only the shifted unknowns have a right-hand side."""
    for unknown in range(matrix.shifted, matrix.size):
        store(matrix.vector, unknown * PACK, splat(0.0))
    for pivot in range(matrix.size):
        unknown = matrix.order[pivot]
        rest = _less(matrix, unknown, matrix.starts[unknown], matrix.diagonals[unknown])
        store(matrix.vector, unknown * PACK, rest)
    for pivot in range(matrix.size):
        unknown = matrix.order[matrix.size - 1 - pivot]
        diagonal = matrix.diagonals[unknown]
        rest = _less(matrix, unknown, diagonal + 1, matrix.ends[unknown])
        store(matrix.vector, unknown * PACK, _times(load(matrix.values, diagonal * PACK), rest))


def _less(matrix: Matrix, unknown: int, first: int, last: int) -> Pack:
    """Return an entry of the vector, less a stretch of its row times the vector."""
    rest = load(matrix.vector, unknown * PACK)
    for place in range(first, last):
        known = load(matrix.vector, matrix.columns[place] * PACK)
        rest = rest - _times(load(matrix.values, place * PACK), known)
    return rest


def _times(left: Pack, right: Pack) -> Pack:
    swapped = low_halves(high_halves(right, right), right)
    return low_halves(left, left) * right + high_halves(0.0 - left, left) * swapped


def _inverse(number: Pack) -> Pack:
    conjugate = high_halves(low_halves(number, number), 0.0 - number)
    squares = number * number
    return conjugate / (low_halves(squares, squares) + high_halves(squares, squares))
