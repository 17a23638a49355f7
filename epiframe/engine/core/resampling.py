"""Systematic resampling: a particle's descendants are its share of the weight, to within one."""

import math

from epiframe.engine.core.pieces import NEVER
from epiframe.engine.core.random import uniform_at
from epiframe.engine.primitives import Floats, at
from epiframe.engine.records import NO_ANCESTOR, Resampling, Weighing


def resample(work: Resampling) -> None:
    """Weigh each filter's particles, and draw the ancestors of its next ones."""
    for owner in range(work.filters):
        first = owner * work.size
        weights = at(work.weights, first)
        total = _weigh(weights, work.size, work.weighings[owner])
        if total > 0.0:
            _draw_ancestors(work, first, total, uniform_at(work.seeds[owner], 0, work.stage))
        for place in range(0 if total > 0.0 else work.size):
            work.ancestors[first + place] = NO_ANCESTOR


def _weigh(weights: Floats, size: int, weighing: Weighing) -> float:
    """Turn log weights into weights of which the largest is 1, and return their sum."""
    largest, total, squares = -NEVER, 0.0, 0.0
    weighing.log_mean, weighing.ess, weighing.lost = -NEVER, 0.0, 0
    for place in range(size - 1, -1, -1):
        if not weights[place] < NEVER:
            weights[place], weighing.first_lost = -NEVER, place
            weighing.lost += 1
        largest = max(largest, weights[place])
    if largest == -NEVER:
        return 0.0
    for place in range(size):
        weights[place] = math.exp(weights[place] - largest)
        total, squares = total + weights[place], squares + weights[place] * weights[place]
    weighing.log_mean, weighing.ess = largest + math.log(total / size), total * total / squares
    return total


def _draw_ancestors(work: Resampling, first: int, total: float, offset: float) -> None:
    """Mark where each particle's descendants begin, and then fill in the rest of them."""
    ancestors, size, scale = work.ancestors, work.size, work.size / total
    for place in range(first, first + size):
        ancestors[place] = NO_ANCESTOR
    below = 0.0
    for place in range(first, first + size):
        begins = int(below * scale + offset)
        if work.weights[place] > 0.0 and begins < size:  # one with none is written over
            ancestors[first + begins] = place
        below += work.weights[place]
    latest = NO_ANCESTOR
    for place in range(first, first + size):
        latest = max(latest, ancestors[place])
        ancestors[place] = latest
