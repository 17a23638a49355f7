"""Pseudo-marginal sampling, with as many particles as keep the chains from sticking.

Metropolis-Hastings is exact with any unbiased estimate of the likelihood. The particles grow only
during warm-up, and never under the draws that are kept.
"""

from typing import Protocol

import numpy as np
from scipy import special

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.sampler import Effort, Sampler
from epiframe.inference.sampling.target import LIKELIHOOD, PRIOR, Target, TooNoisyError

# Each is an sd of the log-likelihood, times the temperature.
_AIM, _ENOUGH = 0.75, 0.9  # about the least work for each effective draw
_ENOUGH_TO_TEMPER, _HOPELESS = 1.5, 2.5
_BLAMELESS = 0.4  # for chains that mix slowly
_GROWTH = (1.5, 4.0)


class Estimates(Protocol):
    """A likelihood whose noise falls as its particles grow."""

    particles: int

    def log_likelihoods(self, values: Floats, key: int | None = None) -> Floats:
        """Estimate each row's. Another key gives other estimates."""


class NoisySampler(Sampler):
    """Samples a target whose likelihoods are some estimates, of up to `most` particles."""

    def __init__(  # noqa: PLR0913
        self,
        target: Target,
        effort: Effort,
        samples: int,
        random: np.random.Generator,
        *,
        estimates: Estimates,
        most: int,
    ) -> None:
        super().__init__(target, effort, samples, random)
        self._estimates, self._most = estimates, most
        self.noise = 0.0  # as last measured

    def _heat(self) -> None:
        self.population.log_evidence = np.nan  # which a change of particles would spoil
        super()._heat()
        enough = _ENOUGH if self.population.temperature == 1 else _ENOUGH_TO_TEMPER
        while self._measure() > enough and self._estimates.particles < self._most:
            self._grow(float(np.clip((self.noise * _ENOUGH / (_AIM * enough)) ** 2, *_GROWTH)))
        if self.noise > _HOPELESS:
            raise TooNoisyError

    def _tune_again(self, effective: float, points: Floats) -> Floats:
        """Double the particles too. Chains stick in tails, where noise is far above its mean."""
        points = super()._tune_again(effective, points)
        if self.noise < _BLAMELESS or self._estimates.particles >= self._most:
            return points
        self._earlier = []  # whose filters could no longer be run again
        self._grow(2)
        self._measure()
        self._prepare_chains(self.population.points, self.population.effective)
        others = self.random.permutation(self.population.points)
        return np.vstack([self._estimated_anew(points), others])[: len(points)]

    def _measure(self) -> float:
        """Find how often a second estimate would be accepted, and the normal noise that is like."""
        population, target = self.population, self.target
        points = self.random.permutation(population.points)[: population.size]
        target.spend(len(points))
        values, key = target.space.values(points[:, :PRIOR]), int(self.random.integers(2**63))
        rises = self._estimates.log_likelihoods(values, key) - points[:, LIKELIHOOD]
        chances = np.exp(np.minimum(population.temperature * rises, 0))
        target.ceiling = max(float(np.nan_to_num(chances).mean()), 0.01)
        self.noise = float(-np.sqrt(2) * special.ndtri(target.ceiling / 2))
        return self.noise

    def _grow(self, factor: float) -> None:
        population, estimates = self.population, self._estimates
        before = estimates.particles
        try:
            estimates.particles = min(10 * round(factor * before / 10), self._most)
            chosen = [self.random.permutation(x)[: population.size] for x in population.halves]
            halves = [self._estimated_anew(half) for half in chosen]
            if not all(map(len, halves)):
                raise TooNoisyError
        except BaseException:
            estimates.particles = before  # as the points that are left still have
            raise
        population.halves = halves
        noise = self.noise * np.sqrt(before / estimates.particles)
        self.target.ceiling = float(2 * special.ndtr(-noise / np.sqrt(2)))
        population.settle()

    def _estimated_anew(self, points: Floats) -> Floats:
        points = self.target.points(points[:, :PRIOR])
        return points[points[:, LIKELIHOOD] > -np.inf]
