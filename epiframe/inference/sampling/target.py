"""What is sampled: a prior on unbounded coordinates, and a likelihood of many points at once."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from epiframe.engine.evaluation import Floats

# A *point* is a row of coordinates, then its log prior and its log-likelihood. The last is never
# worked out again for a point, so it may be the log of any unbiased estimate of the likelihood.
PRIOR, LIKELIHOOD = -2, -1


class Chart(Protocol):
    """Other coordinates, in which the posterior may have a simpler shape."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the other coordinates, and the log of the Jacobian's determinant."""

    def inverse(self, y: Floats) -> Floats:
        """Undo `forward`."""


class Space(Protocol):
    """The unknowns and their prior."""

    @property
    def size(self) -> int:
        """How many coordinates there are."""

    @property
    def scales(self) -> Sequence[int]:
        """The coordinates that set how widely others can range, such as a noise's."""

    @property
    def charts(self) -> Sequence[Chart]:
        """Any other coordinates that are worth trying."""

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw coordinates from the prior."""

    def log_prior(self, x: Floats) -> Floats:
        """Return the prior's log density, normalised."""

    def values(self, x: Floats) -> Floats:
        """Return what some coordinates stand for."""


class Guide(Protocol):
    """An approximate gradient of the log density, in the coordinates of a chart."""

    @property
    def chart(self) -> Chart:
        """Those coordinates."""

    def slope(self, y: Floats, temperature: float) -> Floats:
        """Return the gradient, with the likelihood raised to a power."""


class BudgetSpentError(Exception):
    """The next batch would take more evaluations than are left."""


class TooNoisyError(Exception):
    """The estimates of the likelihood scatter so much that no chain would move."""


class Target:
    """Evaluates points, within a budget. A log-likelihood of NaN is a failure."""

    def __init__(
        self, space: Space, log_likelihoods: Callable[[Floats], Floats], budget: int
    ) -> None:
        self.space, self._log_likelihoods, self.budget = space, log_likelihoods, budget
        self.evaluations = self.failures = 0
        # What fits a guide, if one can be had, and how many evaluations that takes.
        self.guiding: tuple[Callable[[Floats, np.random.Generator], Guide], int] | None = None
        self.ceiling = 1.0  # the acceptance of the shortest move: less, if likelihoods are noisy
        self.failed: Floats | None = None  # the values at which the first failure was

    def spend(self, count: int) -> None:
        """Count some evaluations that are about to be made."""
        if self.evaluations + count > self.budget:
            raise BudgetSpentError
        self.evaluations += count

    def points(self, x: Floats, least_prior: float = -np.inf) -> Floats:
        """Evaluate some coordinates. Those whose log prior is too low are not worth a run."""
        points = np.full((len(x), x.shape[1] + 2), -np.inf)
        with np.errstate(all="ignore"):
            log_prior = self.space.log_prior(x)
            is_run = (log_prior > least_prior) & (log_prior < np.inf)
            values = self.space.values(x[is_run])
        self.spend(len(values))
        found = self._log_likelihoods(values)
        if (has_failed := ~(found < np.inf)).any():
            self.failures += int(has_failed.sum())
            self.failed = values[has_failed.argmax()] if self.failed is None else self.failed
            found = np.where(has_failed, -np.inf, found)
        points[:, :PRIOR], points[is_run, PRIOR], points[is_run, LIKELIHOOD] = (
            x,
            log_prior[is_run],
            found,
        )
        return points


def log_density(points: Floats, temperature: float = 1.0) -> Floats:
    """Return the log of the prior times a power, above 0, of the likelihood."""
    return points[..., PRIOR] + temperature * points[..., LIKELIHOOD]
