"""Sequential Monte Carlo: carries a population from the prior to the posterior.

The likelihood's power rises from 0 to 1 in stages. As in Dau and Chopin's waste-free sampler, the
points that a stage passes through are all weighed for the next.
"""

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.kernel import Kernel
from epiframe.inference.sampling.target import LIKELIHOOD, PRIOR, BudgetSpentError

_KEPT = 0.5  # the effective share of the points that a rise in temperature leaves
_FORGOTTEN = 0.4  # the correlation with where a stage began, at which it has moved enough
_DRIFT, _MOST_ROUNDS = 3.3, 8  # standard errors
_SNAPSHOTS = 8
_MOST_PRIOR_BATCHES = 30


class Population:
    """Points of the prior times a power of the likelihood.

    It has two halves, and each moves by what was fitted to the other. A density fitted to a point
    makes too much of it, which draws it in from the tails: the population would never widen.
    """

    def __init__(self, kernel: Kernel, size: int) -> None:
        self.kernel, self.size = kernel, size
        self.halves = [np.empty((0, kernel.target.space.size + 2))] * 2
        self.temperature = self.log_evidence = 0.0
        self.effective = float(size)  # roughly how many independent points they are worth
        self.most_moves = 30 + kernel.target.space.size

    @property
    def points(self) -> Floats:
        """Those of both halves."""
        return np.vstack(self.halves)

    def draw_from_prior(self) -> None:
        """Draw until enough points have a likelihood, or it is clear that too few will."""
        target, found, drawn = self.kernel.target, self.points, 0
        most = min(2 * self.size * _MOST_PRIOR_BATCHES, target.budget)
        while len(found) < self.size and drawn < most:
            count = min(2 * self.size, most - drawn)
            points = target.points(target.space.draw(count, self.kernel.random))
            found, drawn = (
                np.vstack([found, points[points[:, LIKELIHOOD] > -np.inf]]),
                drawn + count,
            )
        self.halves = np.array_split(found, 2) if len(found) >= self.size else [found, found]
        self.effective = len(found)
        self.log_evidence = float(np.log(max(len(found), 1) / drawn))

    def heat(self) -> None:
        """Raise the temperature as far as the points allow, and move them."""
        if self.kernel.target.evaluations >= self.kernel.target.budget:
            raise BudgetSpentError
        likelihoods = [half[:, LIKELIHOOD] for half in self.halves]
        rise = min(_rise(own - own.max(), 1 - self.temperature) for own in likelihoods)
        means = [np.logaddexp.reduce(rise * own) - np.log(len(own)) for own in likelihoods]
        self.halves = [
            half[resample(np.exp(rise * (own - own.max())), len(own), self.kernel.random)]
            for half, own in zip(self.halves, likelihoods, strict=True)
        ]
        self.log_evidence += float(np.logaddexp(*means) - np.log(2))
        self.temperature = 1.0 if rise == 1 - self.temperature else self.temperature + rise
        self.effective *= _KEPT
        self.settle()

    def settle(self, least: int = 2) -> None:
        """Move the points until they have stopped drifting.

        Those that have just found a better region lag behind it, however freely they move.
        """
        self.kernel.temperature = self.temperature
        for _ in range(_MOST_ROUNDS):
            drifts, memories = zip(*[self._move(half, least) for half in (0, 1)], strict=True)
            self.effective = self.size * (1 + max(1 - max(memories), 0))
            if np.abs(sum(drifts)).max() * np.sqrt(self.size / 2) < _DRIFT:
                break

    def _move(self, half: int, least: int) -> tuple[Floats, float]:
        """Take steps until a half has forgotten where it began.

        Return half the change in its means, in standard deviations, and the correlation left.
        """
        kernel, own = self.kernel, self.halves[half]
        kernel.fit(self.halves[1 - half], self.effective / 2)
        path, memory = [own[resample(np.ones(len(own)), self.size // 2, kernel.random)]], 1.0
        began = _standardised(path[0])
        while len(path) <= least or (memory > _FORGOTTEN and len(path) <= self.most_moves):
            path.append(kernel.tuning_step(path[-1]))
            memory = float((began * _standardised(path[-1])).mean(axis=0).max())
        self.halves[half] = np.vstack(path[: 0 : -max((len(path) - 1) // _SNAPSHOTS, 1)])
        return _standardised(np.vstack([path[0], path[-1]]))[: len(began)].mean(axis=0), memory


def _standardised(points: Floats) -> Floats:
    """Give each coordinate, and the log-likelihood, unit variance with no far outliers."""
    columns = np.delete(points, PRIOR, axis=1)
    columns = columns.clip(*np.sort(columns, axis=0)[[len(points) // 50, -1 - len(points) // 50]])
    columns[:, -1] = np.log1p(columns[:, -1].max() - columns[:, -1])
    return np.asarray((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300))


def _rise(relative: Floats, most: float) -> float:
    """Find by bisection the rise in temperature that leaves the share `_KEPT` effective."""

    def is_allowed(rise: float) -> bool:
        weights = np.exp(rise * relative)
        return bool(weights.sum() ** 2 >= _KEPT * len(weights) * (weights @ weights))

    if is_allowed(most):
        return most
    low, high = np.log(min(0.1 / -relative.min(), most)), np.log(most)
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if is_allowed(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def resample(weights: Floats, count: int, random: np.random.Generator) -> NDArray[np.intp]:
    """Choose places in proportion to their weights, by systematic resampling, in no order."""
    order = random.permutation(len(weights))
    marks = (random.random() + np.arange(count)) / count * weights.sum()
    chosen = np.searchsorted(np.cumsum(weights[order]), marks).clip(max=len(weights) - 1)
    return np.asarray(order[random.permutation(chosen)])
