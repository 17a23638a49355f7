"""A filter as a sampler's likelihood, and the hidden paths that go with the draws it led to."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.batches.batch import Batch
from epiframe.engine.evaluation import Floats
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.filtering.stages import Integers
from epiframe.lowering.scenario import Lineage
from epiframe.pickling import stored

_ROUNDING_BITS = 20  # the last of a value's, which may differ when it is worked out again


@stored("filters")
@attrs.frozen
class Filters:
    """One filter for every row of values: its seed is a hash of the row and the key.

    A chain never proposes a row twice, so each estimate is independent of those before. Yet the
    filter behind any draw can be run again, and one of its particles is then a draw of the hidden
    path from the joint posterior. That of a new filter would not be.
    """

    particles: int
    key: int

    def seeds(self, values: Floats) -> Integers:
        """Return the seed of each row."""
        bits = np.ascontiguousarray(values).view(np.uint64)
        state = np.full(len(values), self.key, np.uint64)
        for column in ((bits + 2 ** (_ROUNDING_BITS - 1)) >> _ROUNDING_BITS).T:
            state = _mixed(_mixed(state) ^ column)
        return (state >> 1).astype(np.int64)

    def lineages(
        self, own: Filter, values: Floats, random: np.random.Generator
    ) -> list[Lineage | None]:
        """Draw a path for each row. One whose filter explains nothing has none."""
        found: list[Lineage | None] = []
        for one in own.passes(values, self.particles, self.seeds(values), keeps_ancestry=True):
            for row, estimate in enumerate(one.log_likelihoods):
                place = random.integers(self.particles, size=1)
                found += one.lineages(row, place) if estimate > -np.inf else [None]
        return found

    def retraced(
        self, own: Filter, shown: Batch, values: Floats, seed: int
    ) -> tuple[Floats, Batch]:
        """Return some draws, and a batch whose sample k takes a hidden path of draw k."""
        found = self.lineages(own, values, np.random.default_rng([self.key, seed]))
        # Only on a machine that rounds otherwise than the sampler's can a draw lose its path.
        has_path = [(k, x) for k, x in enumerate(found) if x is not None]
        rows, lineages = zip(*(has_path[k % len(has_path)] for k in range(len(found))), strict=True)
        scenario = attrs.evolve(shown.scenario, lineages=lineages)
        return values[list(rows)], attrs.evolve(shown, scenario=scenario)


def _mixed(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble some bits, as SplitMix64 does."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ (x >> 31), np.uint64)


class Estimator:
    """Estimates likelihoods without bias, and notes the filters that lose particles."""

    def __init__(self, own: Filter, filters: Filters) -> None:
        self.own, self.filters = own, filters
        self.on_progress: Callable[[int], None] = lambda _filters: None
        self.losses = 0  # filters in which some particle failed or stopped
        self.first_loss: tuple[Floats, Filters] | None = None

    @property
    def particles(self) -> int:
        """How many each filter has."""
        return self.filters.particles

    @particles.setter
    def particles(self, count: int) -> None:
        self.filters = attrs.evolve(self.filters, particles=count)

    def log_likelihoods(self, values: Floats, key: int | None = None) -> Floats:
        """Estimate each row's: NaN if it cannot be run. Another key gives other estimates."""
        filters = self.filters if key is None else attrs.evolve(self.filters, key=key)
        found, done = np.empty(len(values)), 0
        for one in self.own.passes(values, filters.particles, filters.seeds(values)):
            is_run, count = one.seeds >= 0, len(one.seeds)
            found[done : done + count] = np.where(is_run, one.log_likelihoods, np.nan)
            if (has_lost := is_run & one.have_lost).any():
                self.losses += int(has_lost.sum())
                self.first_loss = self.first_loss or (values[done + has_lost.argmax()], filters)
            done += count
            self.on_progress(count)
        return found
