"""Draws of the unknowns in proportion to their likelihood."""

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.errors import FitWarning, warn
from epiframe.inference.likelihood import Likelihood, LocalOptimum
from epiframe.inference.searching.local_search import covariance_at

_PROPOSALS_PER_DRAW, _TAILS = 10, 5
_FEWEST_EFFECTIVE = 30


def draw_points(
    likelihood: Likelihood, best: LocalOptimum, count: int, random: np.random.Generator
) -> Floats:
    """Draw points in proportion to their likelihood, by adaptive importance resampling."""
    centre, covariance = best.point, covariance_at(likelihood, best.point)
    for size in (1000, 1000, max(_PROPOSALS_PER_DRAW * count, 1000)):
        points, log_density = _propose(centre, covariance, size, random)
        log_weights = -likelihood.nlls(points) - log_density
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        trust = 1 / (1 + 20 * len(centre) * (weights**2).sum())  # low if few points carry weight
        centre = centre + trust * (weights @ points - centre)
        found = (weights * (points - centre).T) @ (points - centre)
        covariance = trust * found + (1 - trust) * covariance
    if (effective := 1 / (weights**2).sum()) < _FEWEST_EFFECTIVE:
        warn(
            f"These draws rest on only {effective:.0f} effective points, as the likelihood is far "
            "from normal, so their spread is unreliable. Use ef.infer with the same ranges.",
            FitWarning,
        )
    marks = (random.random() + np.arange(count)) / count
    chosen = np.searchsorted(np.cumsum(weights), marks).clip(max=len(points) - 1)
    return np.take(points, random.permutation(chosen), axis=0)


def _propose(
    centre: Floats, covariance: Floats, size: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw points inside the box from a Student distribution, with their log density."""
    variances, axes = np.linalg.eigh(covariance)
    points, distances = np.empty((0, len(centre))), np.empty(0)
    while len(points) < size:
        steps = random.standard_normal((size, len(centre)))
        steps /= np.sqrt(random.chisquare(_TAILS, (size, 1)) / _TAILS)
        proposed = centre + (steps * np.sqrt(np.maximum(variances, 1e-30))) @ axes.T
        is_inside = ((proposed >= 0) & (proposed <= 1)).all(axis=1)
        points = np.concatenate([points, proposed[is_inside]])
        distances = np.concatenate([distances, (steps[is_inside] ** 2).sum(axis=1)])
    return points[:size], -0.5 * (_TAILS + len(centre)) * np.log1p(distances[:size] / _TAILS)
