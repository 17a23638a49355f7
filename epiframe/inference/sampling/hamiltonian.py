"""Hamiltonian proposals along a gradient that need only be roughly right."""

import math

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.inference.sampling.maps import Map
from epiframe.inference.sampling.target import Guide

_LENGTH = 2.0  # of a trajectory, in standard deviations
_MOST_LEAPS = 30


def trajectory(  # noqa: PLR0913
    x: Floats,
    guide: Guide,
    metric: Map,
    step: float,
    temperature: float,
    random: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Follow a guide by the leapfrog method, which keeps volume whatever the gradient.

    Return the new coordinates, and what is to be taken from the log density before and after.
    """
    y, before = guide.chart.forward(x)
    momentum = random.standard_normal(x.shape)
    before = before + 0.5 * (momentum**2).sum(axis=1)
    # Some steps are short enough for the neck of a funnel.
    steps = step * np.exp(0.5 - random.exponential(0.6, (len(x), 1)))
    for leap in range(min(math.ceil(_LENGTH / step), _MOST_LEAPS)):
        momentum += (1 if leap else 0.5) * steps * (guide.slope(y, temperature) @ metric.root.T)
        y = y + steps * (momentum @ metric.root)
    momentum += 0.5 * steps * (guide.slope(y, temperature) @ metric.root.T)
    moved = guide.chart.inverse(y)
    return moved, before, guide.chart.forward(moved)[1] + 0.5 * (momentum**2).sum(axis=1)
