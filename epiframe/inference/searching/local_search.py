"""A local optimum of the likelihood, and the curvature there."""

import attrs
import numpy as np
from scipy import optimize

from epiframe.engine.evaluation import Floats
from epiframe.inference.likelihood import IMPOSSIBLE, Likelihood, LocalOptimum

_AT_BOUND = 1e-5  # of how far a coordinate can move unnoticed
_CLOSE_ENOUGH = 1e-3  # in log-likelihood


def local_search(
    likelihood: Likelihood, start: Floats, scales: Floats, held: int | None = None
) -> LocalOptimum:
    """Maximise by L-BFGS-B, with coordinates in units of `scales`, and one held if asked."""
    free, point = np.arange(len(start)) != held, start.copy()
    if not free.any():
        return LocalOptimum(point, float(likelihood.nlls(point[None])[0]))
    units, ceiling = scales[free], IMPOSSIBLE

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal ceiling
        point[free] = np.minimum(position * units, 1)
        nll, slope = likelihood.nll_and_slope(point, free)
        if ceiling == IMPOSSIBLE:  # a line search can back off from a wall only if it is not sheer
            ceiling = nll + 10 * (abs(nll) + 1)
        return (ceiling if nll == IMPOSSIBLE else nll), slope * units

    bounds = optimize.Bounds(0, 1 / units)
    settings = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 300}
    found = optimize.minimize(
        objective, start[free] / units, jac=True, method="L-BFGS-B", bounds=bounds, options=settings
    )
    point[free] = np.minimum(found.x * units, 1)
    return LocalOptimum(point, min(float(found.fun), IMPOSSIBLE))


def scales_at(likelihood: Likelihood, point: Floats) -> Floats:
    """Return how far each coordinate can move, on its own, before the likelihood notices."""
    return np.asarray(1 / np.sqrt(np.diag(likelihood.information(point)) + 100))


def make_sure(likelihood: Likelihood, best: LocalOptimum) -> LocalOptimum:
    """Finish a local search, to the last digits that matter."""
    for _ in range(3):
        best = local_search(likelihood, best.point, scales := scales_at(likelihood, best.point))
        if _still_to_gain(likelihood, best.point) < _CLOSE_ENOUGH:
            return attrs.evolve(best, is_converged=True)
        # The likelihood may have corners or jumps, as triggers cause. This needs no gradient.
        inwards = np.diag(np.where(best.point > 0.5, -scales, scales))
        simplex = np.vstack([best.point, best.point + inwards])
        found = optimize.minimize(
            lambda point: float(likelihood.nlls(point[None])[0]),
            best.point,
            method="Nelder-Mead",
            bounds=optimize.Bounds(0, 1),
            options={"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-5},
        )
        gain, best = best.nll - found.fun, LocalOptimum(found.x, float(found.fun))
        if found.success and gain < _CLOSE_ENOUGH:
            return attrs.evolve(best, is_converged=True)
    return best


def _still_to_gain(likelihood: Likelihood, point: Floats) -> float:
    """Predict what one Newton step would add to the log-likelihood."""
    (slope,), (information,) = likelihood.slopes_and_information(point[None])
    free = on_bounds(point, information) * slope >= 0
    curvature = (information + np.eye(len(point)))[np.ix_(free, free)]
    return float(0.5 * slope[free] @ _inverse(curvature) @ slope[free])


def on_bounds(point: Floats, information: Floats) -> Floats:
    """Return -1 for each coordinate on its lower bound, 1 on its upper, and otherwise 0."""
    margin = _AT_BOUND / np.sqrt(np.diag(information) + 100)
    return np.asarray((point >= 1 - margin) * 1.0 - (point <= margin))


def _inverse(matrix: Floats) -> Floats:
    """Invert a matrix of information whose unknowns may be of very different scales."""
    units = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    return np.asarray(np.linalg.pinv(matrix * units, hermitian=True) * units, dtype=np.float64)


def covariance_at(likelihood: Likelihood, point: Floats) -> Floats:
    """Approximate the estimates' covariance. What the data leave open is limited by the box."""
    limited = likelihood.information(point) + 12 * np.eye(len(point))  # a uniform has variance 1/12
    return _inverse(limited)
