"""Maps that take a cloud of points to one that is round, with unit variance."""

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats

_SINGLY, _LATER_BLOCKS = 5, 4  # the first coordinates are a block each, and the rest share some
_CROSSED = 9  # the coordinates whose products bend later ones
_REACH = 4.0  # standard deviations, beyond which a bend is not extrapolated
_ROUNDS = 2


@attrs.frozen(eq=False)
class _Block:
    """Some coordinates, whose means and log spreads depend on those before them."""

    own: slice
    bends: Floats  # by term and coordinate
    spreads: Floats


@attrs.frozen(eq=False)
class Map:
    """A linear map, and then a triangular one that straightens ridges and evens out funnels."""

    centre: Floats
    root: Floats  # whose square is the covariance
    whitener: Floats  # its inverse
    log_volume: float
    blocks: Sequence[_Block] = ()

    @staticmethod
    def of(centre: Floats, root: Floats) -> "Map":
        """Make the linear map that `centre + z @ root` undoes."""
        return Map(
            centre,
            root,
            np.asarray(np.linalg.inv(root), np.float64),
            float(np.linalg.slogdet(root)[1]),
        )

    @property
    def terms(self) -> int:
        """How many numbers were fitted."""
        size = len(self.centre)
        curved = [np.count_nonzero(x.bends) + np.count_nonzero(x.spreads) for x in self.blocks]
        return size * (size + 3) // 2 + int(sum(curved))

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the round coordinates, and the log of the Jacobian's determinant."""
        u, log_slope = (x - self.centre) @ self.whitener, np.full(len(x), -self.log_volume)
        if not self.blocks:
            return u, log_slope
        z, terms = u.copy(), _Terms(len(u), u.shape[1])
        terms.add(u, 0, self.blocks[-1].own.start)
        for block in self.blocks:
            mean, log_spread = terms.predict(block)
            z[:, block.own] = (u[:, block.own] - mean) * np.exp(-log_spread)
            log_slope -= log_spread.sum(axis=1)
        return z, log_slope

    def inverse(self, z: Floats) -> Floats:
        """Undo `forward`."""
        u, terms, known = z.copy(), _Terms(*z.shape), 0
        for block in self.blocks:
            terms.add(u, known, block.own.start)
            (mean, log_spread), known = terms.predict(block), block.own.start
            u[:, block.own] = mean + z[:, block.own] * np.exp(log_spread)
        return np.asarray(self.centre + u @ self.root)


class _Terms:
    """What means and log spreads are regressed on. Each coordinate adds to those before it."""

    def __init__(self, count: int, size: int) -> None:
        self.bending = np.ones((self.bends_before(size), count))
        self.spreading = np.ones((1 + 2 * size, count))

    @staticmethod
    def bends_before(place: int) -> int:
        crossed = min(place, _CROSSED)
        return 1 + 2 * place + crossed * (crossed - 1) // 2

    def add(self, u: Floats, first: int, last: int) -> None:
        near = np.minimum(np.maximum(u[:, :last].T, -_REACH), _REACH)
        self.spreading[1 + 2 * first : 1 + 2 * last : 2] = near[first:]
        self.spreading[2 + 2 * first : 2 + 2 * last : 2] = np.abs(near[first:]) - 0.8
        for place in range(first, min(last, _CROSSED)):
            begins, ends = self.bends_before(place), self.bends_before(place + 1)
            self.bending[begins] = u[:, place]
            self.bending[begins + 1 : ends] = near[: place + 1] * near[place]
            self.bending[ends - 1] -= 1
        if (first := max(first, _CROSSED)) < last:
            begins, ends = self.bends_before(first), self.bends_before(last)
            self.bending[begins:ends:2] = u[:, first:last].T
            self.bending[begins + 1 : ends : 2] = near[first:] ** 2 - 1

    def predict(self, block: _Block) -> tuple[Floats, Floats]:
        bending, spreading = self.bending[: len(block.bends)], self.spreading[: len(block.spreads)]
        return bending.T @ block.bends, spreading.T @ block.spreads


def linear_map(x: Floats, scales: Sequence[int], effective: float) -> Map:
    """Whiten some points: the `scales` first, and then the rest from the widest direction down."""
    centre, size = x.mean(axis=0), x.shape[1]
    units = np.maximum(x.std(axis=0), 1e-12 * (1 + np.abs(centre)))
    order = [*scales, *(k for k in range(size) if k not in scales)]
    standard = ((x - centre) / units)[:, order]
    # Too few points would leave some direction with no width, and so it would never gain any.
    ridge = 1e-12 if effective > 3 * size else 1e-3
    lower = np.linalg.cholesky(standard.T @ standard / len(x) + ridge * np.eye(size))
    if rest := size - len(scales):
        axes, widths, _ = np.linalg.svd(lower[-rest:, -rest:])
        lower[-rest:, -rest:] = axes * widths
    return Map.of(centre, lower[np.argsort(order)].T * units)


def curved_map(x: Floats, linear: Map, effective: float) -> Map:
    """Add to a linear map whatever bends and changes of width the points clearly show."""
    u, size = linear.forward(x)[0], x.shape[1]
    terms = _Terms(*u.shape)
    terms.add(u, 0, size)
    later = np.linspace(min(_SINGLY, size), size, _LATER_BLOCKS + 1).round().astype(int)
    edges = sorted({*range(1, min(_SINGLY, size)), *later.tolist()})
    blocks = [_fitted(u, terms, slice(*ends), effective) for ends in itertools.pairwise(edges)]
    return attrs.evolve(linear, blocks=blocks)


def _fitted(u: Floats, terms: _Terms, own: slice, effective: float) -> _Block:
    """Regress some coordinates on the terms before them, by turns for the mean and the spread."""
    bending, spreading = (
        terms.bending[: terms.bends_before(own.start)],
        terms.spreading[: 1 + 2 * own.start],
    )
    y = u[:, own].T
    bends, spreads = np.zeros((len(y), len(bending))), np.zeros((len(y), len(spreading)))
    gram = spreading @ spreading.T / len(u)
    for turn in range(_ROUNDS):
        for k, weights in enumerate(np.exp(-2 * spreads @ spreading)):
            weighted = bending * (weights / len(u))
            if turn or not k:
                normal = weighted @ bending.T
            moments = weighted @ y[k]
            bends[k] = _shrunk(normal, moments, weights @ y[k] ** 2 / len(u), effective)
        # The mean size of an error is steadier than its mean square, where tails are heavy.
        errors = np.abs(y - bends @ bending) * np.sqrt(np.pi / 2) + 1e-9
        spreads[:] = 0
        spreads[:, 0] = np.log(errors.mean(axis=1))
        for _ in range(3):  # Fisher scoring
            fitted = spreads @ spreading
            working = fitted + np.minimum(errors * np.exp(-fitted) - 1, 5)
            for k, row in enumerate(working):
                spreads[k] = _shrunk(gram, spreading @ row / len(u), row @ row / len(u), effective)
    return _Block(own, bends.T.copy(), spreads.T.copy())


def _shrunk(normal: Floats, moments: Floats, square: float, effective: float) -> Floats:
    """Solve a regression's normal equations, for the first term and those that stand out."""
    normal = normal + np.diag(np.diag(normal) * 1e-8 + 1e-12)
    inverse = np.linalg.inv(normal)
    full = inverse @ moments
    noise = max(square - float(full @ moments), 1e-12 * square) / max(effective - len(full), 1)
    is_kept = full**2 > 4 * noise * np.diag(inverse)
    is_kept[0] = True
    kept = np.zeros_like(full)
    kept[is_kept] = np.linalg.solve(normal[is_kept][:, is_kept], moments[is_kept])
    return kept
