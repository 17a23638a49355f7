"""What can be told about a function from one pack of samples at Chebyshev points.

The polynomial through the samples is exact for anything linear in the state, since a piece is
of no higher degree. It lies within the range of its Bernstein coefficients, and changes sign no
more often than they do.
"""

from epiframe.engine.primitives import PACK, Floats, Pack, load, store
from epiframe.engine.records import Run

LAST = PACK - 1
NEIGHBOURS = (1 << LAST) - 1  # a bit for each pair of neighbouring samples
_NARROWEST = 1e-9  # days
_PATIENCE = 2000


def may_halve(width: float, halvings: int) -> bool:
    """Tell whether to look closer at an interval. If not, its samples are taken as they are."""
    return width > _NARROWEST and halvings < _PATIENCE


def transform(matrix: Floats, samples: Floats, first: int) -> Pack:
    """Multiply a pack of samples by a matrix that is stored a column at a time."""
    # Two sums, so that the additions need not all wait for one another.
    even, odd = load(matrix, 0) * samples[first], load(matrix, PACK) * samples[first + 1]
    for column in range(2, PACK, 2):
        even = even + load(matrix, column * PACK) * samples[first + column]
        odd = odd + load(matrix, (column + 1) * PACK) * samples[first + column + 1]
    return even + odd


def bernstein(run: Run, first: int) -> Pack:
    """Return the Bernstein coefficients for the pack of `run.samples` at an index."""
    return transform(run.plan.to_bernstein, run.samples, first)


def mean_and_doubt(run: Run, first: int) -> tuple[float, float]:
    """Return the polynomial's mean, and how far from it the function itself may be.

    The doubt is the size of the last two Chebyshev terms.
    """
    summary = run.summary
    store(summary, 0, transform(run.plan.to_summary, run.samples, first))
    return summary[0], abs(summary[1]) + abs(summary[2])


def zero_between(run: Run, matrix: Floats, first: int, left: float, right: float) -> float:
    """Find where a polynomial changes sign between two fractions of the sampled interval.

    The matrix turns samples into coefficients, of powers of the distance from the middle.
    """
    store(run.summary, 0, transform(matrix, run.samples, first))
    at_left, at_right = _horner(run.summary, left)[0], _horner(run.summary, right)[0]
    guess = left + (right - left) * at_left / (at_left - at_right) if at_left != at_right else left
    for _ in range(60):  # Newton's method, kept within the bracket
        guess = guess if left <= guess <= right else 0.5 * (left + right)
        value, slope = _horner(run.summary, guess)
        if (value > 0.0) == (at_left > 0.0):
            left = guess
        else:
            right = guess
        step = value / slope if slope != 0.0 else 2.0
        guess -= step
        if abs(step) < 1e-7:  # what is left of the error is its square
            break
    return guess if left <= guess <= right else 0.5 * (left + right)


def _horner(coefficients: Floats, fraction: float) -> tuple[float, float]:
    value = slope = 0.0
    for power in range(LAST, -1, -1):
        slope = slope * (fraction - 0.5) + value
        value = value * (fraction - 0.5) + coefficients[power]
    return value, slope


def flips(bits: int) -> int:
    """Mark each pair of neighbouring bits that differ."""
    return (bits ^ (bits >> 1)) & NEIGHBOURS
