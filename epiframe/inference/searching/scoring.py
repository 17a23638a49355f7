"""Local searches from many starts at once, so that each step of them all is one batch of runs."""

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.inference.likelihood import IMPOSSIBLE, Likelihood

_MOST_STEPS = 60
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.1, 0.4, 1e-9
# Each step tries these dampings (Levenberg and Marquardt's), at these shares of the radius.
_DAMPINGS, _SHARES = np.array([1e-9, 1e-9, 0.02, 1.0]), np.array([1.0, 0.25, 1.0, 0.5])
_SETTLED = 1e-4  # in log-likelihood


def ascend(likelihood: Likelihood, starts: Floats, best: float) -> tuple[Floats, Floats]:
    """Go uphill by Fisher scoring within a trust region. Return the points reached, and their nlls.

    A search gives up once its pace could not bring it near `best`, or near the best of the others.
    """
    points, nlls = starts.copy(), likelihood.nlls(starts)
    radii, paces = np.full(len(starts), _FIRST_RADIUS), np.full(len(starts), np.inf)
    going = np.flatnonzero(nlls < IMPOSSIBLE)
    for step in range(_MOST_STEPS):
        if not len(going):
            break
        tried, lengths = _trial_points(likelihood, points[going], radii[going])
        found = likelihood.nlls(tried.reshape(-1, points.shape[1])).reshape(len(going), -1)
        chosen = np.arange(len(going)), found.argmin(axis=1)
        gains = np.maximum(nlls[going] - found[chosen], 0)
        is_better = gains > 0
        points[going[is_better]] = tried[chosen][is_better]
        nlls[going] -= gains
        radii[going] = np.where(
            is_better, np.minimum(3 * lengths[chosen], _LARGEST_RADIUS), lengths.min(axis=1) / 4
        )
        paces[going] = np.maximum(gains, 0.5 * paces[going]) if step else gains
        is_hopeless = (step > 5) & (100 * paces[going] < nlls[going] - min(best, nlls.min()) - 10)
        is_done = (is_better & (gains < _SETTLED)) | (radii[going] < _SMALLEST_RADIUS)
        going = going[~(is_done | is_hopeless)]
    return points, nlls


def _trial_points(likelihood: Likelihood, points: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """Return some points to try from each point, and how far each lies from it."""
    sizes = likelihood.box.sizes(points)
    slopes, information = likelihood.slopes_and_information(points)
    is_free = ~(((points <= 0) & (slopes > 0)) | ((points >= 1) & (slopes < 0)))
    units = is_free / np.sqrt(np.einsum("pii->pi", information) + 1 / sizes**2)
    scaled = information * units[:, :, None] * units[:, None, :]
    ridge = (units / sizes) ** 2 + ~is_free  # what the data leave open is limited by the box
    matrices = (
        scaled[:, None] + np.eye(points.shape[1]) * (ridge[:, None] + _DAMPINGS[:, None])[..., None]
    )
    downhill = np.broadcast_to((-slopes * units)[:, None, :, None], (*matrices.shape[:3], 1))
    steps = np.linalg.solve(matrices, downhill)[..., 0] * units[:, None]
    lengths = np.abs(steps / sizes[:, None]).max(axis=2) + 1e-300
    allowed = np.minimum(lengths, radii[:, None]) * _SHARES
    return np.clip(points[:, None] + steps * (allowed / lengths)[..., None], 0, 1), allowed
