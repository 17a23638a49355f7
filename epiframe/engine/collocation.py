"""The coefficients of the implicit methods, as matrices that act on a pack of stages.

Place 0 of a pack is the start of the step, and the last place is its end. The stages' equations are
uncoupled by the eigenvectors of the method's matrix (Hairer and Wanner, *Solving Ordinary
Differential Equations II*, IV.8). That leaves four complex systems, which are solved at once: a
pack holds their real parts, and then their imaginary parts.
"""

import functools

import numpy as np
from numpy.polynomial import legendre, polynomial

from epiframe.engine.evaluation import Floats
from epiframe.engine.primitives import PACK
from epiframe.engine.records import MAX_BENDS

_HALF = PACK // 2
# The slope at the start shows a jump before the first stage, but overstates any smooth error.
_WEIGHT_OF_START = 0.3


@functools.cache
def radau() -> dict[str, Floats]:
    """Return Radau IIA with seven stages: of order 13, with a path of degree 7 through them."""
    series = np.zeros(PACK)
    series[-2:] = -1, 1
    roots = np.sort(legendre.legroots(series))
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    nodes = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
    points, weights = legendre.leggauss(PACK)
    a = np.array([c * weights / 2 @ _basis(nodes[1:], c * (points + 1) / 2) for c in nodes[1:]])
    values, vectors = np.linalg.eig(a)
    kept = np.flatnonzero(values.imag >= 0)
    split = (np.linalg.inv(vectors) / values[:, None])[kept]
    joined = vectors[:, kept] * np.where(values.imag[kept] > 0, 2, 1)  # with its conjugate
    checks = np.concatenate([[0], (nodes[:-1] + nodes[1:]) / 2])
    inner = nodes[1:-1, None]
    bending = inner * (1 - inner) * polynomial.polyvander(nodes[1:-1], MAX_BENDS - 1)
    return {
        "nodes": nodes,
        "shifts": np.concatenate([(1 / values[kept]).real, (1 / values[kept]).imag]),
        "weights": np.pad(a, ((1, 0), (1, 0))),
        "to_uncoupled": np.pad(np.vstack([split.real, split.imag]), ((0, 0), (1, 0))),
        "from_uncoupled": np.pad(np.hstack([joined.real, -joined.imag]), ((1, 0), (0, 0))),
        "to_bends": np.pad(np.linalg.inv(bending), ((0, 2), (1, 1))),
        "checks": checks,
        "check_weights": np.where(checks == 0, _WEIGHT_OF_START, 1.0),
        "to_checks": _basis(nodes, checks),
        "to_check_slopes": _basis(nodes, checks) @ _differentiation(nodes),
    }


def theta(start: float, end: float) -> dict[str, Floats]:
    """Return the method that weighs the slopes at the two ends of a step like this."""
    is_end, first = np.arange(PACK) > 0, np.eye(PACK)[0]
    return {
        "nodes": 1.0 * is_end,
        "shifts": np.repeat([1 / end, 0], _HALF),
        "weights": np.outer(is_end, start * first + end * first[::-1]),
        "to_uncoupled": np.outer(first, first[::-1]) / end,
        "from_uncoupled": np.outer(is_end, first),
    }


def _basis(nodes: Floats, points: Floats) -> Floats:
    """Evaluate Lagrange's polynomials, by point and node."""
    others = [np.delete(nodes, place) for place in range(len(nodes))]
    pairs = zip(nodes, others, strict=True)
    return np.array([((points[:, None] - x) / (node - x)).prod(axis=1) for node, x in pairs]).T


def _differentiation(nodes: Floats) -> Floats:
    """Return the matrix that gives a polynomial's slopes at some nodes from its values there."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    matrix = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))
