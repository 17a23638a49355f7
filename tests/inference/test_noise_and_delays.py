"""Observations of every kind, reporting delays, and `log_likelihood`, against SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import BASE, GROWTH, exact, sir
from scipy import integrate, optimize, stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = np.arange(10, 100, 10)
S, I, R = exact(sir(), [999_990, 10, 0], 100).sol(DAYS)


class Student(ef.Observation):
    def __init__(self, x, freedom, **options):
        super().__init__(x, **options)
        self.freedom = freedom

    def log_density(self, y, mean, width):
        assert y.shape == mean.shape == width.shape
        return stats.t.logpdf(y, self.freedom, mean, width)

    def draw(self, mean, rng, width):
        return mean + width * rng.standard_t(self.freedom, mean.shape)


class Mean(ef.Observation):
    """Its log-likelihood is the mean, weighted by the data."""

    def log_density(self, y, mean):
        return y * mean

    def draw(self, mean, rng):
        return mean


def mean_on(day, model, x, values=None, **options):
    interventions = options.pop("interventions", ())
    data, observe = pd.DataFrame({"y": [1.0]}, [day]), {"y": Mean(x, **options)}
    return ef.log_likelihood(model, data, observe, values, interventions=interventions)


@pytest.mark.parametrize(
    ("observation", "density"),
    [
        (ef.Poisson("I", reporting=0.9), stats.poisson(0.9 * I).logpmf),
        (ef.NegativeBinomial("I", 5), stats.nbinom(5, 5 / (5 + I)).logpmf),
        (ef.NegativeBinomial("I", "1e5 / gamma"), stats.nbinom(1e6, 1e6 / (1e6 + I)).logpmf),
        (ef.Normal("I", "1 + R"), stats.norm(I, 1 + R).logpdf),
        (ef.LogNormal("I", 0.3), stats.lognorm(0.3, scale=I).logpdf),
        (ef.Binomial("I / N", trials="n"), stats.binom(10**6 + DAYS, I / 1e6).logpmf),
        (ef.Binomial(share="I / N", trials=10**6), stats.binom(10**6, I / 1e6).logpmf),
    ],
)
def test_the_likelihood_is_scipys(observation, density):
    data = pd.DataFrame({"y": (0.9 * I).round(), "n": 10**6 + DAYS}, DAYS)
    found = ef.log_likelihood(BASE, data, {"y": observation}, solver=ef.Adaptive(rtol=1e-11))
    assert found == pytest.approx(density(data["y"]).sum(), rel=1e-6)
    copy = pickle.loads(pickle.dumps(observation))
    assert repr(copy) == repr(observation)


@pytest.mark.parametrize(
    ("observation", "reference"),
    [
        (ef.NegativeBinomial("I", 5), stats.nbinom(5, 5 / 5.4)),
        (ef.LogNormal("I", 0.3), stats.lognorm(0.3, scale=0.4)),
        (ef.Binomial("I / N", 50), stats.binom(50, 0.4)),
    ],
)
def test_draws_have_the_moments_of_the_density(observation, reference):
    drawn = observation.draw(np.full(100_000, 0.4), np.random.default_rng(1))
    assert (drawn.mean(), drawn.var()) == pytest.approx(reference.stats(), rel=0.03)


def test_a_table_of_values_gives_a_series():
    data, observe = pd.DataFrame({"y": I.round()}, DAYS), {"y": ef.NegativeBinomial("I")}
    values = pd.DataFrame(
        {"dispersion": [5, 9, 5, -1], "beta": [0.3, 0.31, -1, 0.3]}, ["a", "b", "c", "d"]
    )
    found = ef.log_likelihood(BASE, data, observe, values)
    assert found["b"] == ef.log_likelihood(BASE, data, observe, values.loc["b"])
    assert found["a"] == ef.log_likelihood(BASE, data, {"y": ef.NegativeBinomial("I", 5)})
    assert found["c"] == found["d"] == -np.inf
    assert ef.log_likelihood(BASE, data, observe, values[:0]).empty
    with pytest.raises(ef.ModelError, match="needs a value for dispersion"):
        ef.log_likelihood(BASE, data, observe)
    with pytest.raises(ef.ModelError, match="Did you mean 'beta'"):
        ef.log_likelihood(BASE, data, observe, {"bta": 1, "dispersion": 1})
    with pytest.raises(ef.ModelError, match="deterministic"):
        ef.log_likelihood(BASE, data, observe, solver=ef.Gillespie())
    stop = [ef.Intervention(ef.Stop(), start=20)]
    with pytest.warns(ef.ModelWarning, match="1 of 1 runs failed.*stops before"):
        assert (
            ef.log_likelihood(BASE, data, observe, {"dispersion": 1}, interventions=stop) == -np.inf
        )


def test_a_subclass_is_fitted_with_a_parameter_of_its_own():
    days = np.arange(1, 41)
    y = 3 * days + 2 * np.random.default_rng(1).standard_t(4, 40)
    data, observe = pd.DataFrame({"y": y}, days), {"y": Student("X", 4)}
    fit = ef.fit(GROWTH, data, observe, {"speed": (0.1, 10), "width": (0.1, 10)})
    best = optimize.minimize(lambda p: -stats.t.logpdf(y, 4, p[0] * days, p[1]).sum(), [3, 2])
    assert fit.values.tolist() == pytest.approx(best.x, rel=1e-4)
    assert ef.log_likelihood(GROWTH, data, observe, fit.values) == pytest.approx(-best.fun)
    assert pickle.loads(pickle.dumps(fit)).plot().get_ylabel() == "y"
    with pytest.raises(ef.ModelError, match="Student takes an unknown parameter 'width'"):
        ef.fit(GROWTH, data, observe, {"speed": (0.1, 10)})


def test_a_subclass_that_adds_up_is_refused():
    class Summed(Mean):
        def log_density(self, y, mean):
            return -((y - mean) ** 2).sum()

    with pytest.raises(ef.ModelError, match="a value for each mean"):
        ef.log_likelihood(BASE, pd.DataFrame({"y": I}, DAYS), {"y": Summed("I")})


def test_a_serosurvey_and_a_concentration_are_fitted():
    noise = np.exp(0.2 * np.random.default_rng(1).standard_normal(len(DAYS)))
    data = pd.DataFrame({"positive": (R / 200).round(), "n": 5000.0, "water": I * noise}, DAYS)
    data.loc[20, ["positive", "n"]] = np.nan
    observe = {"positive": ef.Binomial("R / N", trials="n"), "water": ef.LogNormal("I")}
    fit = ef.fit(BASE, data, observe, {"beta": (0.1, 1), "gamma": (0.01, 0.5)})
    at_truth = ef.log_likelihood(BASE, data, observe, {"sd_water": fit.values["sd_water"]})
    assert 0 < 2 * (fit.log_likelihood - at_truth) < stats.chi2(2).ppf(0.99)
    assert fit.values["sd_water"] == pytest.approx(np.sqrt((np.log(noise) ** 2).mean()), rel=0.1)
    assert fit.plot()[0].get_ylim()[1] < 1.1


@pytest.mark.parametrize(
    ("observation", "y", "message"),
    [
        (ef.Binomial("R / N", "tested"), 1, "unknown column 'tested'"),
        (ef.Binomial("R / N", "n"), 11, "more than its trials on 5"),
        (ef.Binomial("R / N", "gap"), 1, "no number of trials on 5"),
        (ef.Binomial("R / N", "n"), 0.5, "not their share"),
        (ef.Binomial("R", "n"), 1, "takes a share"),
        (ef.LogNormal("I", 1), 0, "not above 0 on 5"),
    ],
)
def test_data_that_an_observation_cannot_give_are_refused(observation, y, message):
    data = pd.DataFrame({"y": [y], "n": 10, "gap": np.nan}, [5])
    with pytest.raises(ValueError, match=message):
        ef.log_likelihood(BASE, data, {"y": observation})


@pytest.mark.parametrize("delay", [5, stats.gamma, stats.norm(3, 2), stats.gamma(-1), [0.5, 0.5]])
def test_a_delay_is_a_distribution_of_days(delay):
    with pytest.raises(ef.ModelError, match="delay"):
        ef.Poisson("infection", delay=delay)


def test_a_gamma_delay_is_a_chain_of_stages():
    staged = BASE.replace(
        W=ef.Compartment(alive=False),
        enter=ef.Flow(None, "W", total="infection"),
        report=ef.Flow("W", None, rate=1 / 8, stages=4),
    )
    delay, share = stats.gamma(4, scale=2), pd.Series({0: 0.1, 33: 0.5})
    for day, options in [(30, {"period": 7}), (30.25, {"period": 1}), (60, {"period": 0})]:
        for reporting in (0.3, "rho"):
            models = BASE.replace(rho=ef.Parameter(share)), staged.replace(rho=ef.Parameter(share))
            found = mean_on(
                day, models[0], "infection", delay=delay, reporting=reporting, **options
            )
            expected = mean_on(day, models[1], "report", reporting=reporting, **options)
            assert found == pytest.approx(expected, rel=2e-4)


def test_a_delay_in_whole_days_is_a_shift():
    delay = stats.randint(5, 7)
    found = mean_on(30, BASE, "infection", period=1, delay=delay)
    assert found == pytest.approx(mean_on(24, BASE, "infection", period=2) / 2, rel=1e-7)


def test_any_delay_is_the_convolution_among_groups():
    aged = BASE.replace(ifr=ef.Parameter(0)).stratify("age", {"y": 250_000, "o": 750_000})
    aged, delay = aged.replace(ifr={"y": 0.001, "o": 0.05}), stats.lognorm(0.5, scale=9)
    passed = exact(sir(), [999_990, 10, 0], 50).sol
    expected, _ = integrate.quad(lambda d: (999_990 - passed(50 - d)[0]) * delay.pdf(d), 0, 50)
    found = mean_on(50, aged, "cumulative(infection)", reporting="ifr", delay=delay)
    assert found == pytest.approx((0.001 + 3 * 0.05) / 4 * expected, rel=2e-4)
    better = [ef.Intervention(ef.Scale("ifr", 0.5), start=10)]
    with pytest.raises(ef.ModelError, match="differs by group"):
        mean_on(50, aged, "infection", reporting="ifr", delay=delay, interventions=better)


def test_a_run_that_starts_too_soon_to_fill_the_delay_warns():
    data = pd.DataFrame({"y": [4, 6, 9]}, pd.date_range("2020-03-01", periods=3))
    observe = {"y": ef.Poisson("infection", delay=stats.gamma(4, scale=5))}
    with pytest.warns(ef.DataWarning, match="too soon.*at least 39 days earlier"):
        ef.log_likelihood(BASE, data, observe)
    ef.log_likelihood(BASE, data, observe, start=data.index[0] - pd.Timedelta(days=39))
