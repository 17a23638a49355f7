"""Binomial draws from many streams at once. Each is what `random.leavers` would draw.

A lone draw mostly waits: for its own arithmetic, and for branches that cannot be predicted. Here
the draws are sorted by method, and then worked out a pack at a time, with approximations of known
error. The few that are too close to call are left to the code for a lone draw.
"""

import math

from epiframe.engine.core.random import SMALL_MEAN, candidate, is_accepted, quantile, uniform
from epiframe.engine.primitives import (
    PACK,
    Floats,
    Pack,
    above,
    at,
    floor,
    if_above,
    load,
    magnitude,
    smaller,
    splat,
    store,
)
from epiframe.engine.records import TOGETHER, Binomials

ACCEPTED, UNSURE, REJECTED = 1.0, 0.5, 0.0
_STIRLING_ERROR = 0.01  # at most, in the log of a ratio of masses near the mean
_MASS_ERROR = 2e-5  # at most, of `_below_exp` up to 14, the most that a small mean asks of it
_LARGEST_POWER = 20.0  # up to which its error is well within Stirling's


def draw_binomials(draws: Binomials, count: int) -> None:
    """Fill `draws.found` for the first streams. One that has no trials stays as it is."""
    small = large = 0
    for stream in range(count):
        trials, draws.found[stream] = draws.trials[stream], 0.0
        if draws.chances[stream] > 0.5:  # the failures are drawn, and taken from the trials
            draws.found[stream], stays = trials, math.exp(-draws.hazards[stream])
            draws.chances[stream], draws.hazards[stream] = stays, -math.log1p(-stays)
        is_large = trials * draws.chances[stream] >= SMALL_MEAN
        draws.small[small] = draws.large[large] = stream
        small, large = small + (trials > 0.0) - is_large, large + is_large
    _invert(draws, small)
    while large > 0:
        large = _try_candidates(draws, large)


def _rows(draws: Binomials) -> tuple[Floats, Floats, Floats, Floats]:
    packed = draws.packed
    return packed, at(packed, TOGETHER), at(packed, 2 * TOGETHER), at(packed, 3 * TOGETHER)


def _invert(draws: Binomials, count: int) -> None:
    trials, chances, hazards, shares = _rows(draws)
    for place in range(count):
        stream = draws.small[place]
        trials[place], chances[place] = draws.trials[stream], draws.chances[stream]
        hazards[place], shares[place] = draws.hazards[stream], uniform(draws.streams[stream])
    for place in range(count, count + -count % PACK):
        shares[place] = math.nan
    counts = trials
    for first in range(0, count, PACK):
        people, chance, hazard = load(trials, first), load(chances, first), load(hazards, first)
        store(counts, first, quantiles(people, chance, hazard, load(shares, first)))
    for place in range(count):
        stream, found = draws.small[place], counts[place]
        if found < 0.0:
            found = quantile(draws.trials[stream], chances[place], hazards[place], shares[place])
        draws.found[stream] = abs(draws.found[stream] - found)


def quantiles(trials: Pack, chance: Pack, hazard: Pack, left: Pack) -> Pack:
    """Do as `random.quantile` for small means, but give -1 where it is too close to call."""
    odds, mass = chance / (1.0 - chance), 1.0 / _below_exp(trials * hazard)
    found, closest, count = splat(0.0), splat(1.0), 0.0
    while True:
        left, count = left - mass, count + 1.0
        closest = smaller(closest, magnitude(left))
        if above(left, splat(_MASS_ERROR)) == 0:
            return if_above(closest, _MASS_ERROR, found, -1.0)
        found = if_above(left, _MASS_ERROR, count, found)
        mass = mass * (odds * (trials - (count - 1.0)) * (1.0 / count))


def _try_candidates(draws: Binomials, count: int) -> int:
    """Give each large draw one candidate. List those that must try again, and count them."""
    trials, chances, us, heights = _rows(draws)
    for place in range(count):
        stream = draws.large[place]
        trials[place], chances[place] = draws.trials[stream], draws.chances[stream]
        us[place] = uniform(draws.streams[stream]) - 0.5
        heights[place] = uniform(draws.streams[stream])
    counts, verdicts = trials, chances
    for first in range(0, count, PACK):
        people, chance = load(trials, first), load(chances, first)
        proposed, hat, _ = candidate(people, chance, load(us, first))
        store(counts, first, proposed)
        store(verdicts, first, judge(people, chance, proposed, load(heights, first) * hat))
    kept = 0
    for place in range(count):
        stream, verdict = draws.large[place], verdicts[place]
        if verdict == UNSURE:
            u, height = us[place], heights[place]
            verdict = 1.0 * is_accepted(draws.trials[stream], draws.chances[stream], u, height)
        draws.found[stream] = abs(draws.found[stream] - verdict * counts[place])
        draws.large[kept] = stream
        kept += verdict == REJECTED
    return kept


def judge(trials: Pack, chance: Pack, count: Pack, height: Pack) -> Pack:
    """Tell whether heights are below the masses of some counts, relative to that of the mode.

    By Stirling's formula in k + 1/2, the log of a mass is minus the deviances of the successes and
    of the failures. Bounds on those settle all but about one in a hundred, without a logarithm.
    """
    successes = (trials + 1.0) * chance
    failures = trials + 1.0 - successes
    excess, of_mode = count + 0.5 - successes, floor(successes) + 0.5 - successes
    some, doubt = _deviance(excess, successes)
    more, further_doubt = _deviance(0.0 - excess, failures)
    drop = some + more - 0.5 * of_mode * of_mode / (successes * (1.0 - chance))
    doubt = doubt + further_doubt + _STIRLING_ERROR
    ceiling = if_above(drop + doubt, _LARGEST_POWER, 0.0, 1.0)
    verdict = if_above(ceiling, height * _below_exp(drop + doubt), ACCEPTED, UNSURE)
    verdict = if_above(height * _below_exp(drop - doubt), 1.0, REJECTED, verdict)
    return if_above(count, trials, REJECTED, if_above(count, -0.5, verdict, REJECTED))


def _deviance(excess: Pack, mean: Pack) -> tuple[Pack, Pack]:
    """Return x log(x / mean) - excess, for x = mean + excess, by its series; and the doubt."""
    value = mean + excess
    ratio = excess / (value + mean)
    square = ratio * ratio
    deviance = ratio * (excess + value * square * (2 / 3 + 0.4 * square))
    return deviance, 0.5 * square * square * deviance


def _below_exp(power: Pack) -> Pack:
    """Return a little less than the exponential: its series at power / 32, squared five times."""
    small = power * (1 / 32)
    square = small * small
    high = 1 / 24 + small * (1 / 120) + square * (1 / 720)
    value = 1.0 + small + square * (0.5 + small * (1 / 6) + square * high)
    value = value * value
    value = value * value
    value = value * value
    value = value * value
    return value * value
