"""Fits against published data and against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH, exact, sir
from pytest import approx
from scipy import optimize, stats

import epiframe as ef
from epiframe.models import SIR

# "Influenza in a boarding school", BMJ 1978, as read by De Vries et al. 2006.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SCHOOL = pd.DataFrame({"in_bed": IN_BED}, pd.date_range("1978-01-22", periods=14))
RANGES = {"beta": (0.1, 5), "gamma": (0.05, 2)}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def school(observation=None, data=SCHOOL, estimate=RANGES, model=SIR(S=762, I=1), **options):  # noqa: B008
    observe = {"in_bed": observation or ef.Poisson("I")}
    return ef.fit(
        model, data, observe=observe, estimate=estimate, **{"start": "1978-01-21"} | options
    )


def test_the_boarding_school():
    poisson = school()
    assert list(poisson.values) == approx([1.689435, 0.476117], abs=1e-6)
    assert (poisson.log_likelihood, poisson.aic) == approx((-76.28908, 4 + 2 * 76.28908), abs=2e-5)
    assert poisson.model.beta.value == poisson.values["beta"]
    spread = school(ef.NegativeBinomial("I"))
    assert spread.values.to_dict() == approx(
        {"beta": 1.726641, "gamma": 0.541046, "dispersion": 11.974}, rel=1e-5
    )
    assert spread.log_likelihood == approx(-60.83501, abs=1e-5)
    assert list(school(ef.Normal("I")).values[:2]) == approx([1.669226, 0.443450], abs=2e-6)


def test_intervals_are_where_the_profile_has_fallen_by_1_92():
    def log_likelihood(beta, gamma):
        means = exact(sir(beta, gamma), [762, 1, 0], 14, rtol=1e-9).sol(np.arange(1, 15))[1]
        return stats.poisson.logpmf(IN_BED, means).sum()

    fit = school()
    for beta in fit.intervals().loc["beta"]:
        profile = optimize.minimize_scalar(
            lambda gamma, b=beta: -log_likelihood(b, gamma), bounds=(0.3, 0.7)
        )
        assert fit.log_likelihood + profile.fun == approx(1.9207, abs=2e-3)


def test_draws_go_straight_into_an_experiment():
    fit = school()
    draws = fit.draws(2000)
    np.testing.assert_allclose(draws.quantile([0.025, 0.975]).T, fit.intervals(), atol=0.003)
    assert list(school(ef.NegativeBinomial("I")).draws(5)) == ["beta", "gamma"]
    assert len(ef.Experiment(fit.model, vary=draws).run(14).outcomes) == 2000


def test_intervals_cover_the_truth():
    random, truth = np.random.default_rng(3), ef.simulate(SIR(I=5), 30)["I"]
    hits = []
    for _ in range(40):
        data = pd.Series(random.poisson(truth), truth.index)
        found = ef.fit(SIR(I=5), data, {"x": ef.Poisson("I")}, RANGES, starts=1).intervals(0.8)
        hits += list((found["low"] < [0.5, 0.1]) & (found["high"] > [0.5, 0.1]))
    assert np.mean(hits) == approx(0.8, abs=0.1)


@pytest.mark.parametrize("label", ["start", "end"])
@pytest.mark.parametrize("solver", [None, ef.LSODA()])
def test_weekly_counts_uneven_dates_gaps_and_the_strength_of_a_lockdown(label, solver):
    model = SIR(S=1e6, I=20, beta=0.3, strength=ef.Parameter(0.4), day=ef.Parameter(24))
    options = {
        "interventions": [ef.Intervention(ef.Scale("beta", "strength"), start="day")],
        "start": "2021-03-01",
    }
    truth = ef.simulate(model, 70, **options)
    cases = (0.3 * truth.flows["infection"].resample("7D").sum()).round()
    cases.index += pd.Timedelta(days=7 * (label == "end"))
    cases.iloc[[3, 6]] = np.nan
    data = pd.DataFrame({"cases": cases, "ill": truth["I"].reindex(cases.index).round()}).iloc[::-1]
    observe = {
        "cases": ef.Poisson("infection", label=label, reporting="seen"),
        "ill": ef.Normal("I", sd=5),
    }
    estimate = {"strength": (0.1, 1), "seen": (0.05, 1)}
    if solver is None:
        estimate |= {"I": (1, 100), "day": ("2021-03-15", "2021-04-05")}
    fit = ef.fit(
        model.replace(strength=1), data, observe, estimate, solver=solver, starts=2, **options
    )
    assert list(fit.values) == approx([0.4, 0.3, 20, 24][: len(estimate)], rel=0.01)


def test_counts_over_uneven_periods_and_day_numbers():
    data = pd.DataFrame({"n": [6, 3, 12, 12]}, [0, 2, 3, 7])
    fit = ef.fit(GROWTH, data, {"n": ef.Poisson("gain")}, {"speed": (0.1, 9)})
    assert fit.values["speed"] == approx(3)
    assert fit.log_likelihood == approx(stats.poisson.logpmf(data["n"], data["n"]).sum())


def test_a_warning_for_an_estimate_on_a_bound():
    with pytest.warns(UserWarning, match="'beta' sits on a bound, 1.5"):
        fit = school(estimate=RANGES | {"beta": (0.1, 1.5)})
    assert fit.intervals().loc["beta", "high"] == 1.5


@pytest.mark.filterwarnings("ignore:.*on a bound")
def test_warnings_for_what_the_data_cannot_tell():
    model = SIR(S=762, I=1, a=ef.Parameter(1), b=ef.Parameter(1), beta="a * b")
    with pytest.warns(UserWarning, match="a, b cannot be told apart"):
        school(model=model, estimate={"a": (0.5, 3), "b": (0.5, 3), "gamma": (0.1, 1)})
    with pytest.warns(UserWarning, match="nothing about a"):
        fit = school(model=model, estimate={"a": (0.5, 3), **RANGES})
    assert list(fit.intervals().loc["a"]) == [0.5, 3]


@pytest.mark.filterwarnings("ignore:.*(on a bound|told apart)")
def test_a_warning_when_it_has_not_converged():
    random = np.random.default_rng(0)
    model = GROWTH.replace(noise=lambda s: s.speed * (1 + 0.3 * random.random()))
    with pytest.warns(UserWarning, match="not converged"):
        fit = ef.fit(
            model,
            pd.Series([50, 60], [0, 1]),
            {"n": ef.Poisson("noise")},
            {"speed": (1, 99)},
            starts=1,
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (
            lambda: school(data=SCHOOL - 4),
            ef.DataError,
            "negative counts on 1978-01-22,.*NaN.*ef.Normal",
        ),
        (
            lambda: school(data=SCHOOL / 2),
            ef.DataError,
            "fractional counts on 1978-01-22, 1978-01-26",
        ),
        (lambda: school(data=SCHOOL.add_suffix("s")), ef.DataError, "Did you mean 'in_beds'"),
        (lambda: school(data=pd.concat([SCHOOL, SCHOOL.iloc[:1]])), ef.DataError, "1978-01-22"),
        (lambda: school(data=SCHOOL * np.nan), ef.DataError, "no values"),
        (lambda: school(start="1978-01-24"), ef.DataError, "before the run starts"),
        (lambda: school(ef.Poisson("J")), ef.ModelError, "'J'"),
        (lambda: school(estimate={"bta": (0, 1)}), ef.ModelError, "Did you mean 'beta'"),
        (lambda: school(estimate={"beta": (2, 1)}), ef.ModelError, "low below high"),
        (lambda: school(estimate={"beta": (-2, -1)}), ef.SimulationError, "negative"),
        (lambda: school(solver=ef.Gillespie()), ef.ModelError, "deterministic"),
        (lambda: ef.Normal("I", sd=0), ef.ModelError, "sd must be above 0"),
    ],
)
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_an_interval_spans_every_summit_that_fits_as_well():
    model = GROWTH.replace(a=ef.Parameter(1), speed="a * a")
    fit = ef.fit(model, pd.Series([400], [0]), {"n": ef.Poisson("gain")}, {"a": (-30, 30)})
    assert list(fit.intervals().loc["a"]) == approx([-20.99, 20.99], abs=0.01)


@pytest.mark.parametrize("observed", ["infection", "I", "infection.sel(age='young')"])
def test_a_share_reported_that_differs_by_group(observed):
    model = SIR(S=99_900, I=100, beta=0.3).stratify("age", {"young": 3e4, "old": 7e4})
    model = model.replace(seen=ef.Parameter({"young": 0.1, "old": 0.9}), gamma={"old": 0.2})
    truth = ef.simulate(model, 60).by("age")
    by_group = (truth.states["I"] if observed == "I" else truth.flows["infection"]) * [0.1, 0.9]
    data = by_group["young"] if "sel" in observed else by_group.sum(axis=1)
    observe = {"cases": ef.Normal(observed, sd=1, reporting="seen")}
    fit = ef.fit(model, data, observe, {"beta": (0.1, 1)})
    assert fit.values["beta"] == approx(0.3, rel=1e-5)
    assert pickle.loads(pickle.dumps(fit)).intervals().equals(fit.intervals())


def test_draws_that_collapse_to_a_few_points_warn():
    model = ef.models.SEIR(rho=ef.Parameter(0.3))
    cases = np.random.default_rng(0).poisson(0.3 * ef.simulate(model, 40).flows["infection"])
    ranges = {"beta": (0.1, 3), "gamma": (0.01, 1), "sigma": (0.02, 2), "rho": (0.01, 1)}
    observe = {"cases": ef.Poisson("infection", reporting="rho")}
    with pytest.warns(ef.ModelWarning, match="on a bound|told apart|not converged"):
        fitted = ef.fit(model, pd.Series(cases), observe, {**ranges, "I": (1, 500)})
    with pytest.warns(ef.ModelWarning, match="effective points"):
        fitted.draws(200)
