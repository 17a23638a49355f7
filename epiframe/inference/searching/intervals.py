"""Profile-likelihood intervals."""

import math

import numpy as np
from scipy import optimize

from epiframe.inference.likelihood import Likelihood, LocalOptimum
from epiframe.inference.searching.local_search import covariance_at, local_search, scales_at


def profile_limit(
    likelihood: Likelihood, best: LocalOptimum, held: int, side: int, drop: float
) -> float:
    """Find the furthest value on one side that is within `drop` of the best, from any optimum."""
    limit = _limit_from(likelihood, best, held, side, drop)
    for rival in best.rivals:
        drop_left = drop - (rival.nll - best.nll)
        if drop_left > 0 and side * (rival.point[held] - limit) > 0:
            limit = _limit_from(likelihood, rival, held, side, drop_left)
    return limit


def _limit_from(
    likelihood: Likelihood, best: LocalOptimum, held: int, side: int, drop: float
) -> float:
    """Find where, on one side, an unknown's profile likelihood has fallen by `drop`, if it does."""
    scales, covariance = scales_at(likelihood, best.point), covariance_at(likelihood, best.point)
    ridge, known = covariance[held] / covariance[held, held], {best.point[held]: best}

    def excess(position: float) -> float:
        if position not in known:
            near = known[min(known, key=lambda tried: abs(tried - position))].point
            guesses = np.clip([near, near + ridge * (position - near[held])], 0, 1)
            guesses[:, held] = position
            start = guesses[np.argmin(likelihood.nlls(guesses))]
            known[position] = local_search(likelihood, start, scales, held)
        # The root of the fall is nearly linear, so few steps find where it is enough.
        return math.sqrt(max(known[position].nll - best.nll, 0)) - math.sqrt(drop)

    inside, step = float(best.point[held]), math.sqrt(2 * drop * covariance[held, held])
    while inside != (outside := min(max(inside + side * step, 0.0), 1.0)):
        if excess(outside) > 0:
            return float(optimize.brentq(excess, inside, outside, xtol=1e-4 * step))
        inside, step = outside, 1.5 * step
    return inside
