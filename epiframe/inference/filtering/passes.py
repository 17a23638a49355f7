"""What came of running some filters side by side."""

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records
from epiframe.inference.filtering.stages import Integers, Stages
from epiframe.lowering.scenario import Lineage


class Pass:
    """Each filter's weighings, by the stage at which they were made, and maybe its ancestry."""

    def __init__(
        self,
        stages: Stages,
        seeds: Integers,
        size: int,
        redraws_walks: bool,
        flows: tuple[str, ...],
    ) -> None:
        self.stages, self.seeds, self.size = stages, seeds, size
        self._redraws_walks, self._flows = redraws_walks, flows
        self.weighings: dict[int, Records] = {}
        self.passed: Floats | None = None  # the stages' check, by last particle
        self._ancestors: dict[int, Integers] = {}

    def note(self, stage: int, weighings: Records, ancestors: Integers | None) -> None:
        """Add a stage at which data were weighed."""
        self.weighings[stage] = weighings
        if ancestors is not None:
            self._ancestors[stage] = ancestors

    @property
    def log_likelihoods(self) -> Floats:
        """Each filter's estimate."""
        means = [weighings["log_mean"] for weighings in self.weighings.values()]
        return np.asarray(np.cumsum(means, axis=0)[-1])  # added in order, however many filters

    @property
    def have_lost(self) -> NDArray[np.bool_]:
        """Whether a particle of each filter failed or stopped, while the filter still had any."""
        found, is_alive = np.zeros(len(self.seeds), bool), np.ones(len(self.seeds), bool)
        for weighings in self.weighings.values():
            found |= is_alive & (weighings["lost"] > 0)
            is_alive &= weighings["ess"] > 0
        return found

    def founders(self, row: int) -> float:
        """Return the effective number of a filter's first particles that its last descend from."""
        particles = np.arange(row * self.size, (row + 1) * self.size)
        for ancestors in reversed(self._ancestors.values()):
            particles = ancestors[particles]
        return float(1 / np.square(np.bincount(particles) / self.size).sum())

    def lineages(self, row: int, places: Integers) -> list[Lineage]:
        """Trace some of a filter's last particles, which all weigh the same, back to day 0."""
        last, particles = len(self.stages.all) - 1, row * self.size + places
        found = self.lineages_at(last, self._ancestors[last][particles])
        if self.passed is None or self.stages.check is None:
            return found
        day = float(self.stages.check[0])
        return [
            attrs.evolve(lineage, passed=(day, self._flows, float(passed)))
            for lineage, passed in zip(found, self.passed[particles], strict=True)
        ]

    def lineages_at(self, stage: int, particles: Integers) -> list[Lineage]:
        """Trace back some particles as they were at a stage, before any resampling there."""
        path = [particles]
        for earlier in reversed(range(stage)):
            drawn = self._ancestors.get(earlier)
            path.append(path[-1] if drawn is None else drawn[path[-1]])
        days, size = self.stages.days[: stage + 1], self.size
        return [
            Lineage(days, int(self.seeds[particle // size]), places % size, self._redraws_walks)
            for particle, places in zip(particles, np.array(path[::-1]).T, strict=True)
        ]
