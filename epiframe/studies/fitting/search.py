"""A local optimum of the likelihood, and how far from it the data allow each unknown to be."""

import math

import attrs
import numpy as np
from scipy import optimize

from epiframe.engine.evaluation import Floats
from epiframe.studies.fitting.likelihood import IMPOSSIBLE, Likelihood

_AT_BOUND = 1e-5  # of how far a coordinate can move unnoticed
_CLOSE_ENOUGH = 1e-3  # in log-likelihood
_PROPOSALS_PER_DRAW, _TAILS = 10, 5


@attrs.frozen(eq=False)
class Summit:
    """A local maximum of the likelihood."""

    point: Floats
    cost: float
    is_converged: bool = False
    rivals: tuple["Summit", ...] = ()  # those that other starts led to


def climb(likelihood: Likelihood, start: Floats, scales: Floats, held: int | None = None) -> Summit:
    """Maximise by L-BFGS-B, with coordinates in units of `scales`, and one held if asked."""
    free, point = np.arange(len(start)) != held, start.copy()
    if not free.any():
        return Summit(point, float(likelihood.costs(point[None])[0]))
    units, ceiling = scales[free], IMPOSSIBLE

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal ceiling
        point[free] = np.minimum(position * units, 1)
        cost, slope = likelihood.cost_and_slope(point, free)
        if ceiling == IMPOSSIBLE:  # a line search can back off from a wall only if it is not sheer
            ceiling = cost + 10 * (abs(cost) + 1)
        return (ceiling if cost == IMPOSSIBLE else cost), slope * units

    bounds = optimize.Bounds(0, 1 / units)
    settings = {"ftol": 1e-13, "gtol": 1e-7, "maxiter": 300}
    found = optimize.minimize(
        objective, start[free] / units, jac=True, method="L-BFGS-B", bounds=bounds, options=settings
    )
    point[free] = np.minimum(found.x * units, 1)
    return Summit(point, min(float(found.fun), IMPOSSIBLE))


def scales_at(likelihood: Likelihood, point: Floats) -> Floats:
    """Return how far each coordinate can move, on its own, before the likelihood notices."""
    return np.asarray(1 / np.sqrt(np.diag(likelihood.information(point)) + 100))


def make_sure(likelihood: Likelihood, best: Summit) -> Summit:
    """Finish a local search, to the last digits that matter."""
    for _ in range(3):
        best = climb(likelihood, best.point, scales := scales_at(likelihood, best.point))
        if _still_to_gain(likelihood, best.point) < _CLOSE_ENOUGH:
            return attrs.evolve(best, is_converged=True)
        # The likelihood may have corners or jumps, as triggers cause. This needs no gradient.
        inwards = np.diag(np.where(best.point > 0.5, -scales, scales))
        simplex = np.vstack([best.point, best.point + inwards])
        found = optimize.minimize(
            lambda point: float(likelihood.costs(point[None])[0]),
            best.point,
            method="Nelder-Mead",
            bounds=optimize.Bounds(0, 1),
            options={"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-5},
        )
        gain, best = best.cost - found.fun, Summit(found.x, float(found.fun))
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


def profile_limit(likelihood: Likelihood, best: Summit, held: int, side: int, drop: float) -> float:
    """Find the furthest value on one side that is within `drop` of the best, on any summit."""
    limit = _limit_from(likelihood, best, held, side, drop)
    for rival in best.rivals:
        drop_left = drop - (rival.cost - best.cost)
        if drop_left > 0 and side * (rival.point[held] - limit) > 0:
            limit = _limit_from(likelihood, rival, held, side, drop_left)
    return limit


def _limit_from(likelihood: Likelihood, best: Summit, held: int, side: int, drop: float) -> float:
    """Find where, on one side, an unknown's profile likelihood has fallen by `drop`, if it does."""
    scales, covariance = scales_at(likelihood, best.point), covariance_at(likelihood, best.point)
    ridge, known = covariance[held] / covariance[held, held], {best.point[held]: best}

    def excess(position: float) -> float:
        if position not in known:
            near = known[min(known, key=lambda tried: abs(tried - position))].point
            guesses = np.clip([near, near + ridge * (position - near[held])], 0, 1)
            guesses[:, held] = position
            start = guesses[np.argmin(likelihood.costs(guesses))]
            known[position] = climb(likelihood, start, scales, held)
        # The root of the fall is nearly linear, so few steps find where it is enough.
        return math.sqrt(max(known[position].cost - best.cost, 0)) - math.sqrt(drop)

    inside, step = float(best.point[held]), math.sqrt(2 * drop * covariance[held, held])
    while inside != (outside := min(max(inside + side * step, 0.0), 1.0)):
        if excess(outside) > 0:
            return float(optimize.brentq(excess, inside, outside, xtol=1e-4 * step))
        inside, step = outside, 1.5 * step
    return inside


def draw_points(
    likelihood: Likelihood, best: Summit, count: int, random: np.random.Generator
) -> Floats:
    """Draw points in proportion to their likelihood, by adaptive importance resampling."""
    centre, covariance = best.point, covariance_at(likelihood, best.point)
    for size in (1000, 1000, max(_PROPOSALS_PER_DRAW * count, 1000)):
        points, log_density = _propose(centre, covariance, size, random)
        log_weights = -likelihood.costs(points) - log_density
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        trust = 1 / (1 + 20 * len(centre) * (weights**2).sum())  # low if few points carry weight
        centre = centre + trust * (weights @ points - centre)
        found = (weights * (points - centre).T) @ (points - centre)
        covariance = trust * found + (1 - trust) * covariance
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
