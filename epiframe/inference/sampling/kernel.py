"""Metropolis-Hastings steps for many chains at once, so that each step is one batch of runs."""

from collections.abc import Iterator
from enum import Enum, auto

import attrs
import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.hamiltonian import trajectory
from epiframe.inference.sampling.maps import linear_map
from epiframe.inference.sampling.surrogates import Surrogate, fit_surrogate, most_normal
from epiframe.inference.sampling.target import PRIOR, Guide, Target, log_density

_MOST_TO_FIT = 4000
_REFITS = 5  # a surrogate that does badly is fitted only once in so many times
_GOOD_ENOUGH = 0.45  # the share of fresh draws accepted, at which a plain surrogate will do
_SELDOM = 0.3
_ACCEPTANCE, _GUIDED_ACCEPTANCE = 0.25, 0.7  # that local moves aim for
_LEAST_SHARE = 0.04  # of the steps, for each move
_ALONG_SHARE = 0.15  # more, in a hard posterior: these moves reach tails that no gain can tell of
_GUIDED_SHARES = (0.2, 0.55)  # of trajectories, and of moves along, once there is a guide
_AHEAD = 2048  # fresh draws that are evaluated in one batch
_NEGLIGIBLE = 50.0  # how far a log prior is below that of every point, to be not worth a run
_HOPS = 0.1  # the share of differences that are taken whole, to go from mode to mode


class Kind(Enum):
    """How a move proposes."""

    FRESH = auto()  # a draw from a surrogate, wherever the chain is
    NEAR = auto()  # a step that is reversible for a surrogate
    ALONG = auto()  # along one of a surrogate's first coordinates, which the rest then follow
    GUIDED = auto()  # a Hamiltonian trajectory
    DIFFERENCE = (
        auto()
    )  # a multiple of the difference of two earlier points, as in ter Braak's DE-MC


@attrs.define
class Move:
    """A way to propose, and how well it has been doing."""

    kind: Kind
    surrogate: int
    reach: float = 0.5
    gain: float = 1.0  # the mean square of its jumps, in standard deviations
    acceptance: float = 1.0
    credit: float = 0.0


class Kernel:
    """Takes turns among moves, by how far each carries the chains. It is tuned only on request."""

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        self.target, self.random = target, random
        self._charts = [None, *target.space.charts[:1]]
        places = range(len(self._charts))
        self.moves = [Move(Kind.FRESH, k) for k in places]
        self.moves += [Move(Kind.NEAR, k, gain=0.2) for k in places]
        self.moves.append(Move(Kind.DIFFERENCE, 0, 1.7 / np.sqrt(target.space.size), gain=0.2))
        self.moves.append(Move(Kind.ALONG, 0, gain=0.2))
        self._guide: Guide | None = None
        self.surrogates: dict[int, Surrogate] = {}
        self.temperature, self._fits, self._is_hard = 1.0, 0, False

    @property
    def best_fresh(self) -> Move:
        """The move by fresh draws that is accepted most."""
        return max(self.moves[: len(self._charts)], key=lambda move: move.acceptance)

    @property
    def is_guided(self) -> bool:
        """Whether it has taken up trajectories."""
        return self._guide is not None

    def fit(self, points: Floats, effective: float) -> None:
        """Fit the surrogates to points of the target, which are worth some independent ones."""
        self._archive = x = points[self.random.permutation(len(points))[:_MOST_TO_FIT], :PRIOR]
        effective, scales = min(effective, len(x)), self.target.space.scales
        best = self.best_fresh
        if charts := self.target.space.charts:
            with np.errstate(all="ignore"):
                self._charts[1] = most_normal(charts, x)
        is_plain = all(surrogate.is_plain for surrogate in self.surrogates.values())
        self._is_hard = best.acceptance < _GOOD_ENOUGH or not is_plain
        for place, chart in enumerate(self._charts):
            if (
                self._fits % _REFITS == 0
                or self.moves[place].acceptance > 0.6 * best.acceptance
                or place == best.surrogate
            ):
                with np.errstate(all="ignore"):
                    self.surrogates[place] = fit_surrogate(
                        x, effective, chart, scales, self.random, is_thorough=self._is_hard
                    )
        self._fit_guide(x)
        self.moves[-1].surrogate, self._fits = best.surrogate, self._fits + 1
        self._least_prior = points[:, PRIOR].min() - _NEGLIGIBLE
        self._units = np.maximum(x.std(axis=0), 1e-300)

    def _fit_guide(self, x: Floats) -> None:
        """Take up trajectories once fresh draws are seldom accepted, as each costs far more."""
        guiding, is_easy = self.target.guiding, self.best_fresh.acceptance > _SELDOM
        if guiding is None or self.temperature < 1 or (self._guide is None and is_easy):
            return
        if self._guide is None:
            self.moves.insert(-1, Move(Kind.GUIDED, 0, reach=0.15))
        with np.errstate(all="ignore"):
            if self._guide is None or self._fits % _REFITS == 0:
                self.target.spend(guiding[1])
                self._guide = guiding[0](x, self.random)
            self._metric = linear_map(self._guide.chart.forward(x)[0], (), len(x))

    def tuning_step(self, points: Floats) -> Floats:
        """Take one step, and learn from it. That is sound for a large population, or in warm-up."""
        move = self._turns(1)[0]
        self._least_prior = min(self._least_prior, points[:, PRIOR].min() - _NEGLIGIBLE)
        moved = next(self._steps(points, [move]))
        jumps = ((moved - points)[:, :PRIOR] / self._units) ** 2
        acceptance = min(float(jumps.any(axis=1).mean()) / self.target.ceiling, 1)
        move.gain += 0.6 * (float(np.minimum(jumps, 9).mean()) - move.gain)
        move.acceptance += 0.7 * (acceptance - move.acceptance)
        excess = (
            (acceptance - _GUIDED_ACCEPTANCE) / 2
            if move.kind == Kind.GUIDED
            else acceptance - _ACCEPTANCE
        )
        move.reach = float(np.clip(move.reach * np.exp(2.5 * excess), 1e-4, 1))
        return moved

    def steps(self, points: Floats, count: int) -> Iterator[Floats]:
        """Yield the points after each of some steps, all by the same rule."""
        at_once = max(min(_AHEAD, self.target.budget // 50) // len(points), 1)
        for first in range(0, count, at_once):
            for points in self._steps(points, self._turns(min(at_once, count - first))):  # noqa: B020, PLR1704
                yield points

    def fresh(self, surrogate: Surrogate, count: int) -> tuple[Floats, Floats]:
        """Return points drawn from a surrogate, and its log density at them."""
        with np.errstate(all="ignore"):
            x = surrogate.draw(count, self.random)
            densities = surrogate.log_density(x)
        return self.target.points(x, self._least_prior), densities

    def _turns(self, count: int) -> list[Move]:
        gains = np.array([move.gain for move in self.moves]) ** 2 + 1e-12
        least = np.full(len(gains), _LEAST_SHARE)
        least[-1] += _ALONG_SHARE * self._is_hard
        if self._guide is not None:  # what it leaves slow is the scales, and their moves are cheap
            gains[-2], least[-2:] = 0, _GUIDED_SHARES
        shares = gains / gains.sum() * (1 - least.sum()) + least
        turns = []
        for _ in range(count):
            for move, share in zip(self.moves, shares.tolist(), strict=True):
                move.credit += share
            turns.append(max(self.moves, key=lambda move: move.credit))
            turns[-1].credit -= 1
        return turns

    def _steps(self, points: Floats, turns: list[Move]) -> Iterator[Floats]:
        count, drawn = len(points), {}
        for place, surrogate in self.surrogates.items():
            if wanted := sum(x.kind == Kind.FRESH and x.surrogate == place for x in turns):
                fresh, densities = self.fresh(surrogate, wanted * count)
                drawn[place] = zip(
                    np.split(fresh, wanted), np.split(densities, wanted), strict=True
                )
        held_for, held = None, np.zeros(count)  # a surrogate, and its log density at the points
        for move, bar in zip(
            turns, -self.random.exponential(size=(len(turns), count)), strict=True
        ):
            if move.kind != Kind.FRESH:
                x, held, proposed_density = self._local(move, points[:, :PRIOR])
                proposed = self.target.points(x, self._least_prior)
            else:
                proposed, proposed_density = next(drawn[move.surrogate])
                if held_for != move.surrogate:
                    with np.errstate(all="ignore"):
                        held = self.surrogates[move.surrogate].log_density(points[:, :PRIOR])
            with np.errstate(all="ignore"):
                rise = log_density(proposed, self.temperature) - log_density(
                    points, self.temperature
                )
                is_accepted = (rise + held - proposed_density > bar) & np.isfinite(proposed_density)
            points = np.where(is_accepted[:, None], proposed, points)
            held = np.where(is_accepted, proposed_density, held)
            held_for = move.surrogate if move.kind in (Kind.FRESH, Kind.NEAR) else None
            yield points

    def _local(self, move: Move, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Propose near some coordinates. Add the log density that the move keeps, at both."""
        random, count = self.random, len(x)
        if move.kind == Kind.GUIDED and self._guide is not None:
            with np.errstate(all="ignore"):
                return trajectory(
                    x, self._guide, self._metric, move.reach, self.temperature, random
                )
        # Reaches vary, as no one length suits both the neck of a funnel and its mouth.
        reach = move.reach * np.exp(random.normal(0, 0.6, (count, 1)))
        if move.kind == Kind.NEAR:
            surrogate = self.surrogates[move.surrogate]
            with np.errstate(all="ignore"):
                proposed, before = surrogate.near(x, np.minimum(reach, 1), random)
                return proposed, before, surrogate.log_density(proposed)
        if move.kind == Kind.ALONG:
            first = len(self.target.space.scales) + (self._guide is None)
            places = random.integers(np.clip(first, 1, x.shape[1]), size=count)
            steps = np.zeros_like(x)
            steps[np.arange(count), places] = 1.5 * reach[:, 0] * random.standard_normal(count)
            with np.errstate(all="ignore"):
                return self.surrogates[move.surrogate].shifted(x, steps, random)
        one, other = self._archive[random.integers(len(self._archive), size=(2, count))]
        reach[random.random(count) < _HOPS] = 1
        jitter = 1e-5 * self._units * random.standard_normal(x.shape)
        return x + reach * (one - other + jitter), np.zeros(count), np.zeros(count)
