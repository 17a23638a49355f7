"""The sampler on its own, on densities with known answers."""

import numpy as np
import pytest
from scipy import signal, stats

from epiframe.inference.sampling.convergence import diagnose
from epiframe.inference.sampling.maps import curved_map, linear_map
from epiframe.inference.sampling.sampler import Effort, Ending, Sampler
from epiframe.inference.sampling.target import Target


class Normals:
    charts, scales = (), (0,)

    def __init__(self, size):
        self.size = size

    def draw(self, count, random):
        return random.standard_normal((count, self.size))

    def log_prior(self, x):
        return -0.5 * (x**2 + np.log(2 * np.pi)).sum(axis=1)

    def values(self, x):
        return x


def sample(size, log_likelihoods):
    target = Target(Normals(size), log_likelihoods, 10**6)
    sampler = Sampler(target, Effort.of(size, 10**6, is_slow=False), 1000, np.random.default_rng(1))
    sampler.population.draw_from_prior()
    chains = sampler.run()
    assert chains.ending == Ending.CONVERGED
    return chains.values.reshape(-1, size), chains.log_evidence


def test_a_curved_funnel_is_sampled_exactly():
    def standardised(x):
        return (x[:, 1:] - 0.3 * x[:, :1] ** 2) / (0.05 * np.exp(0.7 * x[:, :1]))

    def log_likelihoods(x):  # times the prior, it is a density whose first coordinate is normal
        own = -0.5 * standardised(x) ** 2 - np.log(0.05) - 0.7 * x[:, :1]
        return (own + 0.5 * x[:, 1:] ** 2).sum(axis=1)

    x, log_evidence = sample(4, log_likelihoods)
    for column in (x[:, 0], *standardised(x).T):
        assert stats.kstest(column, stats.norm.cdf)[0] < 0.03
    assert log_evidence == pytest.approx(0, abs=0.06)


def test_an_unbiased_estimate_of_the_likelihood_will_do():
    noise = np.random.default_rng(2)
    x, log_evidence = sample(
        1, lambda x: stats.norm.logpdf(1, x[:, 0], 0.5) + noise.normal(-0.5, 1, len(x))
    )
    assert stats.kstest(x[:, 0], stats.norm(0.8, 0.2**0.5).cdf)[0] < 0.03
    assert log_evidence == pytest.approx(stats.norm.logpdf(1, 0, 1.25**0.5), abs=0.08)


def test_a_curved_map_has_its_inverse_and_its_jacobian():
    x = np.random.default_rng(1).standard_normal((1500, 14))
    x[:, 1:] = x[:, 1:] * np.exp(0.5 * x[:, :1]) + x[:, :-1] ** 2
    curved = curved_map(x, linear_map(x, [0], 1500), 1500)
    z, log_slopes = curved.forward(x)
    np.testing.assert_allclose(curved.inverse(z), x, atol=1e-8)
    jacobian = (curved.forward(x[0] + 1e-7 * np.eye(14))[0] - z[0]) / 1e-7
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_slopes[0], abs=1e-4)


@pytest.mark.parametrize(("memory", "length"), [(0.95, 301), (0.5, 40), (-0.5, 200), (0.999, 100)])
def test_r_hat_and_ess_are_arvizs(memory, length):
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    noise = np.random.default_rng(length).standard_normal((4, length))
    chains = (signal.lfilter([1], [1, -memory], noise) * [[1], [1], [1], [1.5]]).round(1)
    (r_hat,), (size,) = diagnose(chains[..., None])
    np.testing.assert_allclose([r_hat, size], [arviz.rhat(chains), arviz.ess(chains)], rtol=1e-9)
