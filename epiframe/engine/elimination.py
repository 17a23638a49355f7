"""Plans the Gaussian elimination of a sparse matrix, once for all the values that it will hold.

The pivots are the diagonal's. Choosing others by size would mix large compartments into the
equations of tiny ones, and lose the last infections of a trough in rounding.
"""

import heapq

import attrs
import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


@attrs.frozen(eq=False)
class Elimination:
    """Where the factors of a matrix are kept: row after row, with both in the pivots' order."""

    order: Integers  # the unknown of each pivot
    columns: Integers  # the unknown of each place
    starts: Integers  # by unknown: where its row begins
    diagonals: Integers
    ends: Integers
    places: Integers  # of the entries that were asked for


def plan_elimination(size: int, rows: Integers, columns: Integers) -> Elimination:
    """Order the pivots of a matrix that has these entries, and leave room for those that appear."""
    order, filled_rows, filled_columns = _eliminate(size, rows, columns)
    rank = np.argsort(order)
    keys = np.sort(rank[filled_rows] * size + rank[filled_columns])

    def place(row: Integers, column: Integers | int) -> Integers:
        return np.searchsorted(keys, row * size + column).astype(np.int64)

    ends, places = place(rank + 1, 0), place(rank[rows], rank[columns])
    return Elimination(order, order[keys % size], place(rank, 0), place(rank, rank), ends, places)


def _eliminate(size: int, rows: Integers, columns: Integers) -> tuple[Integers, Integers, Integers]:
    """Take the pivot that touches the fewest entries each time, as Markowitz (1957) does."""
    across, down = ([set[int]() for _ in range(size)] for _ in range(2))
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if row != column:
            across[row].add(column)
            down[column].add(row)

    def work(pivot: int) -> int:
        return len(across[pivot]) * len(down[pivot])

    waiting, left = sorted((work(pivot), pivot) for pivot in range(size)), set(range(size))
    order, filled_rows, filled_columns = list[int](), list[int](), list[int]()
    while left:
        expected, pivot = heapq.heappop(waiting)
        if pivot not in left or expected != work(pivot):
            continue
        if expected == (len(left) - 1) ** 2:  # what is left is full, so any order will do
            break
        left.remove(pivot)
        order.append(pivot)
        later, below = across[pivot], down[pivot]
        filled_rows += [pivot] * (1 + len(later)) + [*below]
        filled_columns += [pivot, *later] + [pivot] * len(below)
        for neighbours, others, gained in ((across, below, later), (down, later, below)):
            for other in others:
                neighbours[other] |= gained
                neighbours[other] -= {pivot, other}
        for other in later | below:
            heapq.heappush(waiting, (work(other), other))
    full = np.array(sorted(left), dtype=np.int64)
    parts = (
        (order, full),
        (filled_rows, full.repeat(len(full))),
        (filled_columns, np.tile(full, len(full))),
    )
    first, second, third = (np.concatenate([np.array(x, dtype=np.int64), y]) for x, y in parts)
    return first, second, third
