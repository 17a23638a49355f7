"""The approximations by which binomial draws are made a pack at a time, against SciPy's masses."""

import numpy as np
import pytest
from scipy import stats

from epiframe.engine.core import binomials, random
from epiframe.engine.primitives import PACK

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the engine does


def candidates(count):
    """Draw means from the least that rejection takes, where the approximations are worst."""
    rng = np.random.default_rng(1)
    chance = np.minimum(10 ** rng.uniform(-5, 0, count), 0.5)
    trials = np.ceil(random.SMALL_MEAN * 10 ** (4 * rng.random(count) ** 4) / chance)
    u = rng.uniform(-0.5, 0.5, count)
    proposed, hat, surely_under = random.candidate(trials, chance, u)
    mode = np.floor((trials + 1) * chance)
    mass = stats.binom.pmf(proposed, trials, chance) / stats.binom.pmf(mode, trials, chance)
    return trials, chance, proposed, mass, hat, np.where(np.abs(u) <= 0.43, surely_under, 0)


def test_no_verdict_is_wrong_however_close_the_call():
    trials, chance, proposed, mass, hat, surely_under = candidates(200_000)
    below = binomials.judge(trials, chance, proposed, mass * (1 - 1e-4))
    assert (below != binomials.REJECTED)[mass > 1e-300].all()
    assert (
        binomials.judge(trials, chance, proposed, mass * (1 + 1e-4)) != binomials.ACCEPTED
    ).all()
    # Or it would differ from a lone draw, which accepts these unseen.
    squeezed = binomials.judge(trials, chance, proposed, surely_under * hat)
    assert (squeezed != binomials.REJECTED)[surely_under > 0].all()


def test_few_candidates_are_left_unsure():
    trials, chance, proposed, _, hat, _ = candidates(20_000)
    heights = hat * np.random.default_rng(2).random(len(hat))
    assert (binomials.judge(trials, chance, proposed, heights) == binomials.UNSURE).mean() < 0.03


def test_a_small_count_is_the_quantile_or_is_left_unsure():
    rng, shape = np.random.default_rng(3), (400, PACK)
    chance = np.minimum(10 ** rng.uniform(-5, 0.5, shape), 0.5)
    trials = np.ceil(random.SMALL_MEAN * rng.random(shape) ** 0.3 / chance) - 1
    exact = stats.binom(trials, chance)
    steps = exact.cdf(rng.binomial(trials.astype(int), chance))
    for shares, share_unsure in (
        (rng.random(shape), 0),
        (np.minimum(steps + 1e-9, 1 - 1e-12), 1),
        (steps - 1e-9, 1),
    ):
        found = np.array([*map(binomials.quantiles, trials, chance, -np.log1p(-chance), shares)])
        assert (found == exact.ppf(shares))[found >= 0].all()
        assert (found < 0).mean() == pytest.approx(share_unsure, abs=0.005)
