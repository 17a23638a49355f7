"""Posteriors against closed forms, quadrature and published figures; and what they warn of."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH
from scipy import special, stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SCHOOL = ef.models.SIR(S=762, I=1)
SICK = pd.DataFrame({"in_bed": IN_BED}, pd.date_range("1978-01-22", periods=14))
PRIORS = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "phi": stats.expon(scale=0.2)}
NOISE = {"in_bed": ef.NegativeBinomial("I", dispersion="1 / phi")}
COUNTS = pd.DataFrame({"n": [4, 7, 5, 9, 3, 6]})
COUNTED = {"n": ef.Poisson("gain")}


def infer_school(priors=PRIORS, observe=NOISE, data=SICK, model=SCHOOL, **options):
    return ef.infer(model, data, observe, priors, start="1978-01-21", **options)


@pytest.fixture(scope="module")
def school():
    return infer_school()


def test_the_boarding_school_is_as_stan_has_it(school):
    summary = school.summary()
    assert list(summary) == ["mean", "sd", "low", "median", "high", "r_hat", "ess"]
    assert summary["mean"].tolist() == pytest.approx([1.733, 0.541, 0.136], abs=0.005)
    assert summary["sd"].tolist() == pytest.approx([0.052, 0.045, 0.074], rel=0.08)
    assert school.converged and summary["r_hat"].max() < 1.01 and summary["ess"].min() >= 1000
    assert school.samples.index.names == ["chain", "draw"]


def test_a_conjugate_posterior_and_its_evidence():
    post = ef.infer(GROWTH, COUNTS, COUNTED, {"speed": stats.gamma(3, scale=2)}, samples=8000)
    shape, rate, y = 3 + COUNTS["n"].sum(), 0.5 + len(COUNTS), COUNTS["n"]
    assert stats.kstest(post.samples["speed"], stats.gamma(shape, scale=1 / rate).cdf)[0] < 0.015
    evidence = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(y + 1).sum()
    evidence += 3 * np.log(0.5) - special.gammaln(3)
    assert post.log_evidence == pytest.approx(evidence, abs=0.02)
    assert post.summary()["ess"].min() >= 8000


def test_a_cut_prior_and_a_default_spread_agree_with_quadrature():
    model = GROWTH.replace(speed=ef.Parameter(6, bounds=(5, 9)))
    post = ef.infer(model, COUNTS, {"n": ef.Normal("gain")}, {"speed": stats.norm(5, 2)})
    speed, sd = np.linspace(5.005, 8.995, 400)[:, None], np.geomspace(0.3, 100, 600)
    density = stats.truncnorm.pdf(speed, 0, 2, 5, 2) * stats.halfcauchy.pdf(
        sd, 0, np.std(COUNTS["n"])
    )
    density *= np.prod([stats.norm.pdf(y, speed, sd) for y in COUNTS["n"]], axis=0)
    density *= 0.01 * sd * np.log(sd[1] / sd[0])
    assert post.log_evidence == pytest.approx(np.log(density.sum()), abs=0.04)
    means = [(density * x).sum() / density.sum() for x in (speed, sd)]
    assert post.summary()["mean"].tolist() == pytest.approx(means, abs=0.06)


def test_two_modes_get_their_weights():
    model = GROWTH.replace(root=ef.Parameter(1), speed="root**2")
    post = ef.infer(model, COUNTS * 10, COUNTED, {"root": stats.norm(2, 5)})
    root = np.linspace(-9, 9, 9000)
    density = stats.norm.pdf(root, 2, 5) * stats.poisson.pmf(10 * COUNTS.to_numpy(), root**2).prod(
        axis=0
    )
    share = density[root > 0].sum() / density.sum()
    assert (post.samples["root"] > 0).mean() == pytest.approx(share, abs=0.03)
    assert post.log_evidence == pytest.approx(np.log(density.sum() * 0.002), abs=0.06)


def test_diagnostics_are_arvizs(school):
    arviz = pytest.importorskip("arviz_stats.base").array_stats
    pytest.importorskip("xarray")
    tree, summary = school.to_arviz(), school.summary()
    for column, judge in (("r_hat", arviz.rhat), ("ess", arviz.ess)):
        expected = [float(judge(tree.posterior[name].to_numpy())) for name in summary.index]
        assert summary[column].tolist() == pytest.approx(expected)
    pointwise = tree.log_likelihood["in_bed"].sel(chain=3, draw=5)
    whole = ef.log_likelihood(SCHOOL, SICK, NOISE, school.samples.loc[3, 5], start="1978-01-21")
    assert float(pointwise.sum()) == pytest.approx(whole)


def test_a_seed_gives_one_answer_on_any_workers(school, monkeypatch):
    monkeypatch.setattr("epiframe.inference.threads._WORTH_A_THREAD", 0)
    for workers in (1, 3):
        again = infer_school(workers=workers)
        pd.testing.assert_frame_equal(again.samples, school.samples, check_exact=True)
        assert again.log_evidence == school.log_evidence
    assert infer_school(seed=1).log_evidence != school.log_evidence


def test_a_pickled_posterior_gives_draws_rt_and_figures(school, monkeypatch):
    monkeypatch.setattr("epiframe.inference.posterior._PATHS", 100)
    post = pickle.loads(pickle.dumps(school))
    assert b"epiframe.inference" not in pickle.dumps(school)
    assert repr(post) == repr(school) and post.converged is True
    draws = post.draws(300)
    assert list(draws) == ["beta", "gamma"] and not draws.equals(post.draws(300, seed=1))
    assert len(ef.Experiment(SCHOOL, vary=draws).run(5).outcomes) == 300
    r0 = post.samples["beta"] / post.samples["gamma"] * 762 / 763
    assert post.rt([0.25, 0.5]).loc["1978-01-21"].tolist() == pytest.approx(
        r0.quantile([0.25, 0.5]), rel=0.03
    )
    assert post.plot().get_ylabel() == "in_bed"
    assert post.plot_pairs("phi", "beta")[1, 0].get_ylabel() == "beta"
    with pytest.raises(ef.ModelError, match="Did you mean 'beta'"):
        post.plot_pairs("bta")
    with pytest.raises(ef.ModelError, match="from 0 to 1"):
        post.rt(95)


@pytest.mark.parametrize(
    ("evaluations", "message"),
    [(1, "do not use"), (200, "do not use"), (3000, "chains disagree|effective draws")],
)
def test_a_budget_that_runs_out_warns(evaluations, message):
    with pytest.warns(ef.ModelWarning, match=f"budget ran out.*({message}).*more evaluations"):
        post = infer_school(evaluations=evaluations)
    assert not post.converged and post._chains.evaluations <= evaluations
    assert "not converged" in repr(post) and len(post.draws(10)) == 10
    assert np.isnan(post.log_evidence) == (message == "do not use")


@pytest.mark.parametrize("runs", [3000, 12_000])
def test_ctrl_c_keeps_what_there_is(runs, capsys):
    class Impatient(ef.NegativeBinomial):
        seen = 0

        def log_density(self, y, mean, dispersion):
            self.seen += len(mean)
            if self.seen - len(mean) < runs <= self.seen:
                raise KeyboardInterrupt
            return super().log_density(y, mean, dispersion)

    with pytest.warns(ef.ModelWarning, match="interrupted"):
        post = infer_school(observe={"in_bed": Impatient("I", "1 / phi")}, progress=True, workers=1)
    assert not post.converged and np.isfinite(post.summary()["mean"]).all()
    assert "run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.norm(2, 0.2), "pulled the median"),
        ((1, 4), "its end at 4"),
        ((8, 30), "its end at 8"),
    ],
)
def test_a_prior_that_the_data_contradict_warns(prior, message):
    with pytest.warns(ef.ModelWarning, match=f"contradict the prior of 'speed'.*{message}"):
        ef.infer(GROWTH, COUNTS, COUNTED, {"speed": prior})


def test_runs_that_fail_have_no_likelihood_and_are_reported():
    stop = ef.Intervention(ef.Stop(), when="X > 30")
    with pytest.warns(ef.ModelWarning, match="runs failed.*stops before"):
        post = ef.infer(GROWTH, COUNTS, COUNTED, {"speed": (0, 20)}, interventions=[stop])
    assert 4.95 < post.samples["speed"].max() <= 5 and "failed" in repr(post)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": PRIORS | {"beta": (-3, -1)}}, "'beta' lies outside its bounds"),
        ({"priors": PRIORS | {"I": stats.norm(-5, 1)}}, "almost wholly outside"),
        ({"priors": PRIORS | {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"priors": PRIORS | {"beta": 2}}, "model.replace"),
        ({"priors": PRIORS | {"beta": stats.gamma}}, "Give it its parameters"),
        ({"priors": PRIORS | {"beta": stats.norm(1, -1)}}, "not one valid"),
        ({"priors": PRIORS | {"beta": stats.norm([1, 2], 1)}}, "not one valid"),
        ({"priors": PRIORS | {"I": stats.poisson(2)}}, "continuous"),
        ({"priors": {"beta": (0, 3)}}, "unknown name 'phi'"),
        ({"priors": ["beta"]}, "priors gives"),
        ({"priors": {}, "observe": {"in_bed": ef.Poisson("I")}}, "nothing to infer"),
        ({"samples": 10**13}, "GB of memory"),
        ({"particles": 100}, "deterministic"),
        ({"model": SCHOOL.replace(I=0)}, "3 on 1978-01-22, but the model has nobody"),
        ({"data": SICK * 100}, "2600 on 1978-01-24, but the model holds 763"),
        ({"observe": {"in_bed": ef.Binomial("2 * N / phi", 300)}}, "None of .* can explain"),
    ],
)
def test_bad_input_is_refused_before_sampling(options, message, monkeypatch):
    monkeypatch.delattr("epiframe.inference.sampling.sampler.Sampler.run")
    with pytest.raises((ef.ModelError, ef.DataError), match=message):
        infer_school(**options)


LEVEL = GROWTH.replace(
    speed=ef.RandomWalk(1, sd="volatility", every=2), volatility=ef.Parameter(0.3)
)
LEVELS = pd.DataFrame({"y": np.exp([0.1, 0.2, 0.7, 0.9, 0.5, 0.4, 0.0, 0.1, -0.4])})
LOGGED = {"y": ef.LogNormal("speed", sd=0.2)}


@pytest.mark.parametrize("seldom", [0, 1], ids=["unguided", "guided"])
def test_a_walk_is_the_kalman_smoother(seldom, monkeypatch):
    monkeypatch.setattr("epiframe.inference.sampling.kernel._SELDOM", seldom)
    priors = {"speed": stats.lognorm(0.5), "volatility": stats.halfnorm(scale=0.5)}
    post = ef.infer(LEVEL, LEVELS, LOGGED, priors)
    steps = [f"speed.step[{k}]" for k in (1, 2, 3, 4)]
    assert list(post.draws(5)) == ["speed", "volatility", *steps]
    y, sums = np.log(LEVELS["y"].to_numpy()), (np.arange(9)[:, None] // 2 >= np.arange(5)) * 1.0
    sds, weights, means = np.arange(0.005, 3, 0.01), [], []
    for sd in sds:
        before = np.diag([0.25] + [sd**2] * 4)
        covariance = sums @ before @ sums.T + 0.04 * np.eye(9)
        weights.append(
            stats.multivariate_normal.pdf(y, cov=covariance) * priors["volatility"].pdf(sd)
        )
        means.append([sd, *(before @ sums.T @ np.linalg.solve(covariance, y))[1:]])
    expected = np.average(means, axis=0, weights=weights)
    assert post.summary()["mean"][1:].tolist() == pytest.approx(expected, abs=0.015)
    assert post.log_evidence == pytest.approx(np.log(0.01 * sum(weights)) - y.sum(), abs=0.08)
    draw = post.draws(1)
    path = ef.Experiment(LEVEL, vary=draw, seed=5).run(8).result("baseline")["speed"]
    assert np.log(path.iloc[-1]) == pytest.approx(
        np.log(draw["speed"][0]) + draw[steps].sum().sum()
    )


def test_a_walks_likelihood_is_that_of_given_steps():
    values = {f"speed.step[{k}]": 0.1 for k in (1, 2, 3, 4)}
    expected = stats.lognorm(0.2, scale=np.exp(0.1 * (np.arange(9) // 2))).logpdf(LEVELS["y"]).sum()
    assert ef.log_likelihood(LEVEL, LEVELS, LOGGED, values) == pytest.approx(expected)
    with pytest.raises(ef.ModelError, match=r"lacks speed.step\[1\]"):
        ef.log_likelihood(LEVEL, LEVELS, LOGGED)
    with pytest.raises(ef.ModelError, match="fit cannot estimate a RandomWalk"):
        ef.fit(LEVEL, LEVELS, LOGGED, {"speed": (0.1, 3)})
    with pytest.raises(ef.ModelError, match="takes no prior"):
        ef.infer(LEVEL, LEVELS, LOGGED, {"speed.step[1]": (0, 1)})
    with pytest.raises(ef.ModelError, match="sd.*above 0"):
        ef.infer(LEVEL.replace(volatility=0), LEVELS, LOGGED, {"speed": (0.1, 3)})


def test_the_emulators_gradient_is_the_posteriors():
    from epiframe.inference.emulator import Emulator
    from epiframe.inference.problem import problem_of
    from epiframe.inference.threads import Workers
    from epiframe.inference.unknowns import Unknowns

    priors = {"speed": (0.2, 5), "volatility": stats.lognorm(0.2, scale=0.2)}
    problem = problem_of(LEVEL, LEVELS, {"y": ef.LogNormal("speed")}, priors, {})
    unknowns, random = Unknowns(problem, priors), np.random.default_rng(1)
    workers = Workers(problem.predictor(unknowns.varied), 1)
    x = 0.1 * random.standard_normal((500, unknowns.size))
    x[:, 1] += np.log(0.2)
    emulator = Emulator(unknowns, workers, x, random)

    def log_density(y):
        x = emulator.chart.inverse(y)
        own = unknowns.log_prior(x) + 0.5 * workers.log_likelihoods(unknowns.values(x))
        return own - emulator.chart.forward(x)[1]

    y, nudges = emulator.chart.forward(x[:1])[0], 1e-5 * np.eye(unknowns.size)
    expected = (log_density(y + nudges) - log_density(y - nudges)) / 2e-5
    assert emulator.slope(y, 0.5)[0] == pytest.approx(expected, abs=0.02)
