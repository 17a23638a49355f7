"""Rounds an initial state for the stochastic solvers."""

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.lowering.dynamics.layout import Layout

# With fractions, and no more people than this in all, a model is taken to be in proportions.
_MOST_IN_PROPORTIONS = 2.5


def round_initial(cells: Floats, layout: Layout) -> tuple[Floats, NDArray[np.bool_]]:
    """Round each column of cells, keeping its total. Also mark those that are proportions.

    Compartments are rounded before their groups, so that a first case shared among many groups
    is not rounded away.
    """
    by_group = cells.reshape(-1, layout.groups, cells.shape[1])
    with np.errstate(invalid="ignore"):
        totals = by_group.sum(axis=1)
        whole = _round_to(totals, np.rint(totals.sum(axis=0)))
        rounded = [_round_to(block, total) for block, total in zip(by_group, whole, strict=True)]
        has_fractions = (np.abs(totals - np.rint(totals)) > 1e-9).any(axis=0)
    return np.concatenate(rounded), has_fractions & (totals.sum(axis=0) <= _MOST_IN_PROPORTIONS)


def _round_to(values: Floats, total: Floats) -> Floats:
    """Round down, then round up those with the largest remainders until the total is reached."""
    floors = np.floor(values)
    ranks = np.argsort(np.argsort(floors - values, axis=0, kind="stable"), axis=0, kind="stable")
    return np.asarray(floors + (ranks < total - floors.sum(axis=0)))
