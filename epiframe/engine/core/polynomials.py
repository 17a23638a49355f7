"""What can be told about a function from one pack of samples at Chebyshev points.

The polynomial through the samples is exact for anything linear in the state, since a piece is
of no higher degree. It lies within the range of its Bernstein coefficients, and changes sign no
more often than they do.
"""

from epiframe.engine.primitives import PACK, Floats, Pack, load, store
from epiframe.engine.records import Run

LAST = PACK - 1
NEIGHBOURS = 2**LAST - 1  # a bit for each pair of neighbouring samples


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


def flips(bits: int) -> int:
    """Mark each pair of neighbouring bits that differ."""
    return (bits ^ (bits >> 1)) & NEIGHBOURS
