"""Tempering finds the posterior's mass; then chains go in step until they agree."""

from collections.abc import Callable
from enum import IntEnum

import attrs
import numpy as np
from scipy import special

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.convergence import diagnose
from epiframe.inference.sampling.kernel import Kernel
from epiframe.inference.sampling.target import (
    PRIOR,
    BudgetSpentError,
    Target,
    TooNoisyError,
    log_density,
)
from epiframe.inference.sampling.tempering import Population
from epiframe.pickling import stored

MOST_R_HAT = 1.01
_FIRST_STEPS = 100  # and this many more for each step that a fresh draw takes to be accepted
_FAR = 4.0  # times the steps so far that are still needed, at which it pays to tune again
_BRIDGE_DRAWS = 2048
_FEW_CHAINS = 8


class Ending(IntEnum):
    """Why sampling stopped."""

    CONVERGED = 0
    BUDGET = 1
    INTERRUPTED = 2
    NOISE = 3


@stored("chains")
@attrs.frozen(eq=False)
class Chains:
    """What a sampler found."""

    values: Floats  # by chain, draw and unknown
    log_densities: Floats  # of the posterior on the sampler's coordinates, by chain and draw
    r_hats: Floats
    effective_sizes: Floats
    log_evidence: float
    temperature: float  # below 1 if the posterior was not reached
    ending: Ending
    evaluations: int
    failures: int

    @property
    def best(self) -> Floats:
        """The values of the draw with the highest density."""
        return np.asarray(np.concatenate(self.values)[self.log_densities.argmax()])


@attrs.frozen
class Effort:
    """How many points a sampler carries. More are surer, and cost little while runs are quick."""

    population: int
    chains: int

    @staticmethod
    def of(size: int, budget: int, *, is_slow: bool) -> "Effort":
        """Choose for some number of unknowns."""
        population = (128 if is_slow else 512) * (1 if size <= 12 else 2)
        population = max(min(population, budget // (40 * size)), 32)
        return Effort(population, _FEW_CHAINS if is_slow or population < 128 else 32)


class Sampler:
    """Samples a target. Whenever it is stopped, it can tell what it has."""

    def __init__(
        self, target: Target, effort: Effort, samples: int, random: np.random.Generator
    ) -> None:
        self.target, self.effort, self.samples, self.random = target, effort, samples, random
        self.kernel = Kernel(target, random)
        self.population = Population(self.kernel, effort.population)
        self.on_progress: Callable[[int | None, str], None] = lambda _needed, _stage: None
        self._path: list[Floats] = []  # the chains' points, since the kernel was last tuned
        self._earlier: list[Floats] = []  # and before that
        self._diagnosed: tuple[Floats, Floats, Floats] | None = None

    def run(self) -> Chains:
        """Go on from a population that has been drawn from the prior."""
        ending = Ending.CONVERGED
        try:
            while self.population.temperature < 1:
                self.on_progress(None, f"Tempering, at {self.population.temperature:.2g} of 1")
                self._heat()
            self._run_chains()
        except BudgetSpentError:
            ending = Ending.BUDGET
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
        except TooNoisyError:
            ending = Ending.NOISE
        return self._findings(ending)

    def _heat(self) -> None:
        self.population.heat()

    def _run_chains(self) -> None:
        population, kernel = self.population, self.kernel
        kernel.fit(population.points, population.effective)
        if kernel.is_guided:  # each chain must then be long for R-hat, and a few give enough draws
            self.effort = attrs.evolve(self.effort, chains=_FEW_CHAINS)
        chains = self.effort.chains
        points = self.random.permutation(population.points)[:chains]
        pace = max(kernel.best_fresh.acceptance, 0.2)
        steps = int(max(_FIRST_STEPS + _FIRST_STEPS / pace, 2 * self.samples / chains))
        most_kept, every, taken = max(500, 8 * self.samples // chains), 1, 0
        self._draw_bridge()
        stage, needed = "Sampling", 1.0
        while True:
            ends = self.target.evaluations + chains * int(max(steps, taken * (needed - 1)))
            for points in kernel.steps(points, steps):  # noqa: B020
                taken += 1
                if taken % every == 0:
                    self._path.append(points)
                    self.on_progress(ends, stage)
                if len(self._path) == 2 * most_kept:
                    self._path, every = self._path[1::2], 2 * every
            values = self._values(np.stack(self._path, axis=1))
            r_hats, sizes = diagnose(values)
            if self._is_enough(r_hats, sizes):
                self._diagnosed = values, r_hats, sizes
                return
            # R-hat less 1 falls as one over the length, once the chains mix.
            needed = max(self.samples / sizes.min(), (r_hats.max() - 1) / (MOST_R_HAT - 1))
            far = _FAR / self.target.ceiling**2  # noise alone slows chains by about that
            needed = needed if np.isfinite(needed) else 2 * far
            stage = f"Sampling, R-hat {r_hats.max():.3f}"
            left = (self.target.budget - self.target.evaluations) / chains
            if needed > far and left > 4 * taken:
                points = self._tune_again(float(np.nan_to_num(np.median(sizes))), points)
                steps, every, taken = 2 * taken, 1, 0
            else:
                steps = int(taken * np.clip(1.15 * needed - 1, 0.2, 1))

    def _draw_bridge(self) -> None:
        kernel, count = self.kernel, min(_BRIDGE_DRAWS, 4 * self.effort.population)
        self._bridge = kernel.fresh(kernel.surrogates[kernel.best_fresh.surrogate], count)

    def _tune_again(self, effective: float, points: Floats) -> Floats:
        """Count the chains so far as warm-up, and learn from them. They keep their places."""
        population, seen = self.population, np.vstack(self._path)
        stacked = np.stack(self._path, axis=1)
        for half, own in enumerate(np.array_split(stacked, 2)):
            pool = self.random.permutation(own.reshape(-1, seen.shape[1]))
            pool = pool[: len(population.halves[half]) // 4]
            population.halves[half] = np.vstack([population.halves[half], pool])
        population.settle(least=min(len(seen) // (2 * population.size), population.most_moves))
        fitted = np.vstack(
            [population.points, self.random.permutation(seen)[: len(population.points) // 4]]
        )
        self._earlier, self._path = self._path, []
        self._prepare_chains(fitted, population.effective + effective)
        return points

    def _prepare_chains(self, points: Floats, effective: float) -> None:
        self.kernel.fit(points, effective)
        self._draw_bridge()

    def _is_enough(self, r_hats: Floats, sizes: Floats) -> bool:
        return bool((r_hats < MOST_R_HAT).all() and (sizes >= self.samples).all())

    def _values(self, points: Floats) -> Floats:
        x = points[..., :PRIOR]
        return self.target.space.values(x.reshape(-1, x.shape[2])).reshape(x.shape)

    def _findings(self, ending: Ending) -> Chains:
        population, target = self.population, self.target
        path = max(self._path, self._earlier, key=len) if self._diagnosed is None else self._path
        log_evidence = population.log_evidence if population.temperature == 1 else np.nan
        if len(path) * self.effort.chains >= population.size:
            points = np.stack(path, axis=1)
            values = self._values(points) if self._diagnosed is None else self._diagnosed[0]
            r_hats, sizes = diagnose(values) if self._diagnosed is None else self._diagnosed[1:]
            if self._is_enough(r_hats, sizes) and path is self._path:
                ending, log_evidence = Ending.CONVERGED, self._bridged(points, log_evidence)
        else:  # a population is no chain, and cannot be judged as one
            points = population.points[None]
            values, (r_hats, sizes) = self._values(points), np.full((2, target.space.size), np.nan)
        return Chains(
            values,
            log_density(points),
            r_hats,
            sizes,
            log_evidence,
            population.temperature,
            ending,
            target.evaluations,
            target.failures,
        )

    def _bridged(self, points: Floats, log_evidence: float) -> float:
        """Sharpen the evidence by Meng and Wong's bridge between the chains and a surrogate."""
        fresh, densities = self._bridge
        points = points.reshape(-1, points.shape[2])
        points = points[self.random.permutation(len(points))[: len(fresh)]]
        surrogate = self.kernel.surrogates[self.kernel.best_fresh.surrogate]
        with np.errstate(all="ignore"):
            outer = np.nan_to_num(log_density(fresh) - densities, nan=-np.inf, posinf=-np.inf)
            inner = log_density(points) - surrogate.log_density(points[:, :PRIOR])
        if not (outer > np.median(inner) - 5).sum() > 20:
            return log_evidence  # they hardly overlap
        log_evidence = float(np.median(inner))
        for _ in range(100):
            above = special.expit(outer - log_evidence).mean()
            change = float(np.log(above / special.expit(log_evidence - inner).mean()))
            log_evidence += change
            if abs(change) < 1e-4:
                break
        return log_evidence
