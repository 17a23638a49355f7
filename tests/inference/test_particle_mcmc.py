"""Particle MCMC and its forecasts, against the exact posterior of a tiny epidemic."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from forward_algorithm import DATA, LOCKDOWN, MODEL, OBSERVE, SHARE, STATES, forward, transitions
from helpers import each
from scipy import stats

import epiframe as ef
from epiframe.batches import swarms
from epiframe.inference.filtering.estimator import Estimator, Filters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CHAIN, JUMPS = ef.ChainBinomial(1), ef.Gillespie()
PRIORS = {"beta": (0.0, 3.0), "sd_ill": (0.5, 2.0)}
OPEN = OBSERVE | {"ill": ef.Normal("I")}
WELL, ILL, _ = np.transpose(STATES)


def tiny(model=MODEL, data=DATA, observe=OBSERVE, priors=None, **options):
    options = {"solver": CHAIN, "samples": 100, "workers": 1} | options
    return ef.infer(model, data, observe, priors or {"beta": PRIORS["beta"]}, **options)


@functools.cache
def sampled(solver):
    """So few particles leave each estimate far off, which must not show in the answer."""
    options = {"solver": solver, "interventions": [LOCKDOWN], "particles": 8, "samples": 1000}
    return tiny(observe=OPEN, priors=PRIORS, **options)


@functools.cache
def exact_posterior(solver):
    """Return Gauss's nodes, and the chance of the data with each beta, sd and last state."""
    (betas, across), (sds, down) = (
        (low + (high - low) * (nodes + 1) / 2, weights / 2)
        for (low, high), (nodes, weights) in zip(
            PRIORS.values(), map(np.polynomial.legendre.leggauss, (10, 4)), strict=True
        )
    )
    chances = [[forward(solver is CHAIN, True, beta, sd)[-1] for sd in sds] for beta in betas]
    return betas, sds, np.array(chances) * np.outer(across, down)[..., None]


def assert_distributed(draws, chances):
    found = np.bincount(np.asarray(draws, int), minlength=len(chances)) / len(draws)
    assert np.abs((found - chances).cumsum()).max() < 1.6 / np.sqrt(len(draws))


@each([CHAIN, JUMPS])
def test_the_posterior_and_its_evidence_are_those_of_the_exact_likelihood(solver):
    post, (betas, sds, joint) = sampled(solver), exact_posterior(solver)
    assert post.converged
    assert post.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.15)
    for name, nodes, axes in (("beta", betas, (1, 2)), ("sd_ill", sds, (0, 2))):
        chances, row = joint.sum(axis=axes) / joint.sum(), post.summary().loc[name]
        sd = np.sqrt(chances @ nodes**2 - (chances @ nodes) ** 2)
        assert abs(row["mean"] - chances @ nodes) < 3.5 * sd / np.sqrt(row["ess"])
        assert row["sd"] == pytest.approx(sd, rel=0.07)


def test_a_forecast_has_the_exact_predictive_distribution():
    (betas, _, joint), news = exact_posterior(CHAIN), np.arange(12)
    forecast, joint = sampled(CHAIN).forecast(2, n=1200), joint.sum(axis=1) / joint.sum()
    moves = sum(x[:, None] * transitions(True, True, b) for b, x in zip(betas, joint, strict=True))
    ill, well = (forecast.runs.states[x].unstack().to_numpy() for x in "IS")
    infected = np.bincount(np.maximum(WELL[:, None] - WELL, 0).ravel(), moves.ravel())
    assert_distributed(ill[:, 10], np.bincount(ILL, moves.sum(axis=1)))
    assert_distributed(well[:, 10], np.bincount(WELL, moves.sum(axis=1)))
    assert_distributed(ill[:, 12], np.bincount(ILL, moves.sum(axis=0)))
    assert_distributed(well[:, 10] - well[:, 12], infected)
    below = stats.poisson.cdf(news[:, None], SHARE * np.arange(len(infected))) @ infected
    levels = np.linspace(0.001, 0.999, 500)
    reports = forecast.quantiles(levels).loc["baseline", "new"].to_numpy().ravel()
    np.testing.assert_allclose((reports[:, None] <= news).mean(axis=0), below, atol=0.025)


def test_each_draw_keeps_the_filter_that_it_was_accepted_with(monkeypatch):
    made, estimate = {}, Estimator.log_likelihoods

    def noted(self, values, key=None):
        if key is None:
            made.update(zip(map(tuple, values), self.filters.seeds(values), strict=True))
        return estimate(self, values, key)

    monkeypatch.setattr(Estimator, "log_likelihoods", noted)
    post = tiny()
    values, batch = post._with_pasts(post._values(20))
    assert len(set(made.values())) == len(made)
    assert [made[tuple(x)] for x in values] == [x.seed for x in batch.scenario.lineages]


def test_seeds_are_even_and_ignore_the_last_bits():
    values = 1 + 1e-7 * np.arange(4000.0).reshape(-1, 2)
    seeds = Filters(1, 5).seeds(values)
    assert stats.kstest(seeds / 2**63, "uniform").pvalue > 0.01
    assert (Filters(1, 5).seeds(np.nextafter(values, 0)) == seeds).all()
    assert not np.isin(Filters(1, 6).seeds(values), seeds).any()


def test_a_walk_belongs_to_the_particles_and_has_the_kalman_posterior():
    model = MODEL.replace(k=ef.Parameter(ef.RandomWalk(1, "v", 1)), v=ef.Parameter(0.3))
    logs, days = np.array([0.1, 0.5, 0.3, 0.9, 1.2, 0.8]), np.arange(1, 7)
    observe, priors = {"y": ef.LogNormal("k", sd=0.15)}, {"v": stats.lognorm(0.5, scale=0.3)}
    post = tiny(model, pd.Series(np.exp(logs), days), observe, priors, samples=500)
    sds, shared = np.arange(0.005, 2, 0.01), np.minimum.outer(days, days)
    covariances = [sd**2 * shared + 0.15**2 * np.eye(6) for sd in sds]
    weights = [stats.multivariate_normal.pdf(logs, cov=x) for x in covariances]
    weights *= priors["v"].pdf(sds)
    assert list(post.samples) == ["v"]
    assert post.samples["v"].mean() == pytest.approx(np.average(sds, weights=weights), abs=0.012)
    assert post.log_evidence == pytest.approx(np.log(0.01 * weights.sum()) - logs.sum(), abs=0.15)
    lasts = [
        sd**2 * days @ np.linalg.solve(x, logs) for sd, x in zip(sds, covariances, strict=True)
    ]
    found = post.forecast(1, n=150, outcomes={"k": ef.Final("log(lag(k, 0.5))")}).runs.outcomes
    assert found["k"].mean() == pytest.approx(np.average(lasts, weights=weights), abs=0.04)
    with pytest.warns(ef.ModelWarning, match="walk anew from day 0"):
        post.draws(5)


def test_a_seed_has_one_answer_on_any_workers_with_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(swarms, "_WORTH_THREADS", -1)
    one, three = tiny(), tiny(workers=3, progress=True)
    pd.testing.assert_frame_equal(one.samples, three.samples, check_exact=True)
    assert one.log_evidence == three.log_evidence != tiny(seed=1).log_evidence
    assert "filter/s" in capsys.readouterr().err


def test_every_method_works_after_pickling(monkeypatch):
    monkeypatch.setattr("epiframe.inference.posterior._PATHS", 40)
    saved = pickle.dumps(sampled(JUMPS))
    post = pickle.loads(saved)
    assert b"epiframe.inference" not in saved
    assert "filters of up to 8 particles" in repr(post)
    assert list(post.draws(3)) == ["beta"]
    assert post.plot_pairs().shape == (2, 2)
    assert set(post.to_arviz().children) == {"posterior", "observed_data"}
    # Runs that had not seen the data would have a median of 4 or 5 ill on day 6.
    middle = post.plot()[1].lines[0].get_ydata()
    assert np.abs(middle - DATA["ill"].dropna()).max() <= 1
    rt = post.rt(0.5)[0.5]
    assert rt.iloc[0] == pytest.approx(post.samples["beta"].median() / 0.25 * 10 / 12, rel=0.3)
    assert rt.iloc[-1] < 0.6 * rt.iloc[0]


def test_scenarios_share_each_hidden_past_and_replicates_do_not_share_a_future():
    data = DATA.set_axis(pd.Timestamp("2024-03-01") + pd.to_timedelta(DATA.index, "D"))
    post = tiny(MODEL.replace(S=30), data, start="2024-03-01", solver=JUMPS)
    scenarios = {"as now": [], "shut": [ef.Intervention(ef.Set("beta", 0))]}
    forecast = pickle.loads(pickle.dumps(post.forecast(6, scenarios, n=12, replicates=3)))
    well = forecast.runs.states["S"].unstack().to_numpy().reshape(2, 12, 3, -1)
    assert (well[..., :11] == well[:1, :, :1, :11]).all()
    assert (well[1, ..., -1] == well[1, ..., 10]).all()
    assert well[0, ..., -1].std(axis=1).any()
    assert (forecast.runs.result("as now", 5, 2)["S"] == well[0, 5, 2]).all()
    assert not forecast.quantiles().loc["shut", "new"].to_numpy().any()
    later = pd.DataFrame({"new": [0]}, [pd.Timestamp("2024-03-13")])
    assert forecast.score(later)["wis"].loc["shut"].item() == 0
    assert len(forecast.to_hub(location="06", target={"new": "cases"})) == 2 * 3 * 23


def test_a_scenario_that_would_change_the_hidden_past_is_refused():
    factor = ef.interpolate({0: 1, 0.5: 0.8, 11: 0.5})
    scenarios = {"less": [ef.Intervention(ef.Scale("beta", factor, follow=True))]}
    with pytest.raises(ef.ModelError, match="'less'.*change the past.*no points before"):
        sampled(CHAIN).forecast(2, scenarios, n=20)


def test_particles_are_added_until_the_filter_is_quiet():
    ill, gammas = np.array([50, 31, 18, 12]), np.arange(0.1005, 0.4, 0.001)
    model, observe = MODEL.replace(I=80, beta=0), {"ill": ef.Normal("I", sd=0.1)}
    post = tiny(model, pd.Series(ill, [2, 4, 6, 8]), observe, {"gamma": (0.1, 0.4)})
    chances = stats.binom.pmf(ill, [80, *ill[:-1]], np.exp(-2 * gammas[:, None])).prod(axis=1)
    assert post.converged
    assert 50 < post._filters.particles < 300
    expected = np.log(chances.mean()) + 4 * stats.norm.logpdf(0, scale=0.1)
    assert post.log_evidence == pytest.approx(expected, abs=0.2)


def test_a_filter_that_is_too_noisy_is_given_up():
    observe = {"ill": ef.Normal("I", sd=0.05)}
    with pytest.warns(ef.ModelWarning, match="too noisy.*do not use.*Leave particles out") as said:
        post = tiny(
            MODEL.replace(S=200), 8 * DATA.iloc[::-1].set_axis(DATA.index), observe, particles=3
        )
    assert len(said) == 1
    assert not post.converged
    assert np.isnan(post.log_evidence)


def test_a_spent_budget_and_ctrl_c_keep_what_there_is(monkeypatch):
    with pytest.warns(ef.ModelWarning, match="budget ran out.*Allow more evaluations"):
        post = tiny(evaluations=2500, samples=5000)
    assert np.isnan(post.log_evidence)
    assert len(post.forecast(2, n=3).runs.outcomes) == 3
    calls, advance = iter(range(400)), swarms.Swarms.advance

    def interrupted(*given):
        if next(calls, None) == 399:
            raise KeyboardInterrupt
        advance(*given)

    monkeypatch.setattr(swarms.Swarms, "advance", interrupted)
    with pytest.warns(ef.ModelWarning, match="interrupted"):
        post = tiny(samples=5000)
    assert not post.converged
    assert 0.3 < post.samples["beta"].median() < 1.2


def test_an_sd_that_collapses_is_told_of():
    with pytest.warns(ef.ModelWarning, match="'sd' has fallen to nothing"):
        tiny(data=DATA.iloc[:3], observe={"ill": ef.Normal("I")})


def test_a_contradicted_prior_and_lost_particles_are_told_of():
    data, observe = pd.Series([50, 31, 18], [2, 4, 6]), {"ill": ef.Poisson("I")}
    with pytest.warns(ef.ModelWarning, match="contradict the prior of 'gamma'"):
        tiny(MODEL.replace(I=80, beta=0), data, observe, {"gamma": (0.01, 0.15)})
    with pytest.warns(ef.ModelWarning, match="were given no weight.*ended by Stop"):
        tiny(interventions=[ef.Intervention(ef.Stop(), when="I < 0.5")])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 0}, "particles must be a whole number"),
        ({"particles": 10**12}, "particles would need"),
        ({"priors": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"priors": {"beta": (-2, -1)}}, "outside its bounds|negative"),
        ({"interventions": ef.Intervention(print, start=1)}, "calls a Python function"),
        ({"model": MODEL.replace(S=0.99, I=0.01)}, "proportions"),
        (
            {
                "observe": {"new": ef.Normal("recent(infection, 2)", 1)},
                "solver": ef.ChainBinomial(0.4),
            },
            "divides a day",
        ),
        ({"model": MODEL.replace(I=0)}, "None of .* draws.*'new' = 2 on day 2.*they expect 0"),
        ({"interventions": ef.Intervention(ef.Stop(), start=5)}, "None of .*Stop on day 5"),
        ({"data": 100 * DATA, "observe": {"ill": ef.Poisson("I")}}, "the model holds 12 people"),
    ],
)
def test_what_cannot_be_sampled_is_refused(options, words):
    with pytest.raises((ef.ModelError, ef.DataError, ef.SimulationError), match=words):
        tiny(evaluations=1000, **options)


def test_fit_and_log_likelihood_point_to_what_takes_a_stochastic_solver():
    with pytest.raises(ef.ModelError, match=r"ef\.infer"):
        ef.fit(MODEL, DATA, OBSERVE, {"beta": (0, 2)}, solver=CHAIN)
    with pytest.raises(ef.ModelError, match=r"ef\.particle_filter.*ef\.infer"):
        ef.log_likelihood(MODEL, DATA, OBSERVE, solver=CHAIN)
