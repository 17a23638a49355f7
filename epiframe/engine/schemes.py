"""Solvers as the engine takes them: a family, a few numbers and a table of coefficients."""

import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import attrs
import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

from epiframe.engine import dop853
from epiframe.engine.memory import Block, Template, array_of
from epiframe.engine.primitives import PACK
from epiframe.engine.records import (
    MAX_BENDS,
    ZIGGURAT_LAYERS,
    Family,
    Method,
    Negatives,
    Stepping,
    Term,
)
from epiframe.pickling import stored

Floats = NDArray[np.float64]
Tree: TypeAlias = tuple["Tree", ...]

_HIGHEST_ORDER = 8


@stored("tableau")
@attrs.frozen(eq=False)
class Tableau:
    """An explicit Runge-Kutta method. `bends` and `errors` are rows of weights like `b`."""

    a: Floats
    b: Floats
    c: Floats
    bends: Floats
    errors: Floats
    order: int


@stored("scheme")
@attrs.frozen(cache_hash=True)
class Scheme:
    """How a run is stepped."""

    family: Family
    tableau: Tableau | None = None
    dt: float = 0.0
    rtol: float = 0.0
    atol: float = 0.0
    negatives: Negatives = Negatives.LIMIT
    stepping: Stepping = Stepping.EXPLICIT  # if not, a fixed step's tableau says where it looks

    @property
    def explicit_share(self) -> float:
        """How much of a fixed step's outflows goes by what a cell held before it."""
        if self.stepping == Stepping.IMPLICIT and self.tableau:
            return float(self.tableau.b[0])
        return float(self.stepping == Stepping.EXPLICIT)

    @property
    def is_stochastic(self) -> bool:
        """Whether people move by chance, in whole numbers."""
        return self.family >= Family.GILLESPIE

    def drifting(self) -> "Scheme":
        """Give a stochastic scheme adaptive steps, for what moves between its jumps."""
        return attrs.evolve(self, tableau=adaptive_tableau(), rtol=1e-8, atol=1e-200)

    def method(self, size: int) -> Block[Method]:
        """Lay the scheme out for a stepper whose states are `size` floats long."""
        method = Method(self.family, self.dt, self.rtol, self.atol, self.negatives)
        method.stepping, method.explicit_share = self.stepping, self.explicit_share
        tableau = self.tableau or fixed_tableau(np.zeros((1, 1)), np.ones(1), np.zeros(1))
        method.stages, method.bends = len(tableau.b), len(tableau.bends)
        method.end_stage = int((tableau.a == tableau.b).all(axis=1).argmax())
        sums, stages, weights = _nonzero_weights(tableau)
        terms = array_of(Term, [Term()] * len(weights))
        terms["row"], terms["weight"] = stages * size, weights
        arrays = {"times": tableau.c, "weights": tableau.b, "sums": sums, "terms": terms}
        return Block(Template(method, arrays))


def _nonzero_weights(tableau: Tableau) -> tuple[NDArray[np.int64], NDArray[np.int64], Floats]:
    rows = np.vstack([tableau.a, tableau.b, tableau.bends, tableau.errors])
    which, stages = np.nonzero(rows)
    return np.searchsorted(which, np.arange(len(rows) + 1)), stages, rows[which, stages]


@functools.cache
def adaptive_tableau() -> Tableau:
    """Return DOP853, of order 8, with a path of order 7 between the ends of a step."""
    stages = len(dop853.TIMES)

    def dense(weights: dict[int, float]) -> Floats:
        return np.array([weights.get(stage, 0.0) for stage in range(stages)])

    a = np.array([dense(row) for row in dop853.STAGES])
    b, first, last = a[dop853.END_STAGE], dense({0: 1}), dense({dop853.END_STAGE: 1})
    # As published, the terms are nested in x and 1 - x by turns. The engine wants powers of x.
    nested = [first - b, 2 * b - first - last, *map(dense, dop853.DENSE)]
    bends, factor = np.zeros((MAX_BENDS, stages)), np.ones(1)
    for place, weights in enumerate(nested):
        bends[: len(factor)] += np.outer(factor, weights)
        factor = np.convolve(factor, [1.0, -1.0] if place % 2 else [0.0, 1.0])
    errors = np.array([dense(dop853.FIFTH_ORDER_ERROR), dense(dop853.THIRD_ORDER_ERROR)])
    return Tableau(a, b, np.array(dop853.TIMES), bends, errors, order=8)


def fixed_tableau(a: Floats, b: Floats, c: Floats) -> Tableau:
    """Complete a tableau with its order, and the best path through a step that its stages give."""
    order = 0
    while order < min(len(b), _HIGHEST_ORDER) and all(
        abs(b @ _stage_weights(tree, a) * _density(tree) - 1) < 1e-8 for tree in _trees(order + 1)
    ):
        order += 1
    paths = (_bends(a, b, degree) for degree in range(min(order, MAX_BENDS + 1), 1, -1))
    none = np.zeros((0, len(b)))
    return Tableau(a, b, c, next((p for p in paths if p is not None), none), none, order)


def _bends(a: Floats, b: Floats, degree: int) -> Floats | None:
    """Solve the order conditions for a path of some degree, if they can be met."""
    sized = [(size, tree) for size in range(1, degree + 1) for tree in _trees(size)]
    weights = np.array([_stage_weights(tree, a) for _, tree in sized])
    # The path's weights are x b + x (1 - x) q(x), and for a tree of size n they must give
    # x^n / density. So q must give -(1 + x + ... + x^(n - 2)) / density.
    wanted = np.array(
        [
            [-(power <= size - 2) / _density(tree) for power in range(degree - 1)]
            for size, tree in sized
        ]
    )
    bends = np.linalg.lstsq(weights, wanted, rcond=None)[0]
    return np.asarray(bends.T) if np.allclose(weights @ bends, wanted, rtol=0, atol=1e-9) else None


@functools.cache
def _trees(size: int) -> tuple[Tree, ...]:
    """List Butcher's rooted trees with this many nodes: one for each condition of that order."""
    if size == 1:
        return ((),)
    return tuple(sorted({grown for tree in _trees(size - 1) for grown in _with_a_leaf(tree)}))


def _with_a_leaf(tree: Tree) -> Iterator[Tree]:
    yield tuple(sorted((*tree, ())))
    for place, branch in enumerate(tree):
        for grown in _with_a_leaf(branch):
            yield tuple(sorted((*tree[:place], grown, *tree[place + 1 :])))


def _size(tree: Tree) -> int:
    return 1 + sum(map(_size, tree))


def _density(tree: Tree) -> int:
    return _size(tree) * math.prod(map(_density, tree))


def _stage_weights(tree: Tree, a: Floats) -> Floats:
    branches = [a @ _stage_weights(branch, a) for branch in tree]
    return np.asarray(np.prod([np.ones(len(a)), *branches], axis=0))


@attrs.frozen(eq=False)
class Sampling:
    """The points at which an interval is sampled, and matrices that act on the samples."""

    nodes: Floats
    to_bernstein: Floats
    to_summary: Floats  # the mean, then the last two Chebyshev coefficients
    to_powers: Floats  # of the distance from the middle
    to_slope: Floats  # likewise, for the derivative
    to_bends: Floats  # from the inner samples' distance above the straight line


@functools.cache
def sampling() -> Sampling:
    """Return the Chebyshev points of [0, 1], its ends included."""
    degree, powers = PACK - 1, np.arange(PACK)
    nodes = (1 - np.cos(np.pi * powers / degree)) / 2
    column = nodes[:, None]
    binomials = np.array([math.comb(degree, power) for power in range(PACK)])
    to_bernstein = np.linalg.inv(binomials * column**powers * (1 - column) ** (degree - powers))
    to_bernstein[[0, -1]] = np.eye(PACK)[[0, -1]]
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, degree))
    to_summary = np.zeros((PACK, PACK))
    means = [0 if power % 2 else 1 / (1 - power**2) for power in range(PACK)]
    to_summary[0], to_summary[1:3] = means @ to_chebyshev, to_chebyshev[-2:]
    inner = column[1:-1]
    bending = inner * (1 - inner) * polynomial.polyvander(nodes[1:-1], MAX_BENDS - 1)
    to_powers = np.linalg.inv(polynomial.polyvander(nodes - 0.5, degree))
    to_slope = np.roll(to_powers * powers[:, None], -1, axis=0)
    return Sampling(nodes, to_bernstein, to_summary, to_powers, to_slope, np.linalg.inv(bending))


@functools.cache
def ziggurat() -> Floats:
    """Return the widths of layers of equal area under exp(-x), from the one with the tail up."""
    tail = 7.69711747013104972
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    while len(edges) < ZIGGURAT_LAYERS:
        edges.append(-math.log(area / edges[-1] + math.exp(-edges[-1])))
    return np.array([*edges, 0.0])
