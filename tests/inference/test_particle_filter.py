"""The particle filter, against exact likelihoods and against the runs that its particles are."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from forward_algorithm import DATA, LOCKDOWN, MODEL, OBSERVE, exact
from helpers import ROOT, SHARED, each, needs_shared
from scipy import stats

import epiframe as ef
from epiframe.batches import swarms
from epiframe.batches.runner import Runner
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.problem import problem_of
from epiframe.simulation.simulator import start_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CHAIN = ef.ChainBinomial(1)
BOTH = [CHAIN, ef.Gillespie()]


def filter_of(model, data, observe, varied=(), workers=1, **options):
    return Filter(problem_of(model, data, observe, varied, options), varied, workers)


def tiny(particles=500, model=MODEL, data=DATA, observe=OBSERVE, **options):
    return ef.particle_filter(model, data, observe, particles, **{"solver": CHAIN} | options)


@each(BOTH)
@pytest.mark.parametrize("rules", [[], [LOCKDOWN]], ids=["free", "triggered"])
def test_the_likelihood_is_unbiased_with_few_particles(solver, rules):
    with filter_of(MODEL, DATA, OBSERVE, ["beta"], solver=solver, interventions=rules) as own:
        found = own.log_likelihoods(np.tile([[0.9], [0.4]], (2000, 1)), 12, np.arange(4000))
    for beta, estimates in zip((0.9, 0.4), found.reshape(-1, 2).T, strict=True):
        ratios = np.exp(estimates - exact(solver is CHAIN, bool(rules), beta)[0])
        assert stats.sem(ratios) < 0.025
        assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios)


@each(BOTH)
def test_the_states_are_those_given_the_data_so_far(solver):
    found = tiny(30_000, solver=solver, interventions=[LOCKDOWN], seed=1)
    log_likelihood, filtered = exact(solver is CHAIN, True)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.04)
    ill = found.quantiles(np.linspace(0.001, 0.999, 500))["I"].unstack().to_numpy()
    below = (ill[:, :, None] <= np.arange(13)).mean(axis=1)
    np.testing.assert_allclose(below, filtered.cumsum(axis=1), atol=0.02)


def test_a_walk_has_the_likelihood_of_the_kalman_filter():
    model = ef.Model(X=ef.Compartment(), k=ef.Parameter(ef.RandomWalk(50, 0.3, 7)))
    model = model.replace(gain=ef.Flow(None, "X", total="k"))
    counts = pd.Series([340, 460, 700, 520, 300, 410], 7 * np.arange(6))
    observe, steps = {"y": ef.LogNormal("gain", sd=0.1, period=7)}, np.arange(6)
    covariance = 0.3**2 * np.minimum.outer(steps, steps) + 0.1**2 * np.eye(6)
    expected = stats.multivariate_normal(np.full(6, np.log(350)), covariance).logpdf(np.log(counts))
    with filter_of(model, counts, observe, solver=ef.Adaptive()) as own:
        assert own.redraws_walks
        found = own.log_likelihoods(np.empty((300, 0)), 60, np.arange(300))
    ratios = np.exp(found - expected + np.log(counts).sum())
    assert abs(ratios.mean() - 1) < 3.5 * stats.sem(ratios) < 0.15


def test_a_step_that_was_read_at_its_instant_is_kept():
    model = MODEL.replace(beta=ef.RandomWalk(0.9, 0.3, 1))
    data, steps = pd.Series([1.2, 1.6, 1.1, 0.8], [1, 2, 3, 4]), np.arange(1, 5)
    covariance = 0.3**2 * np.minimum.outer(steps, steps) + 0.1**2 * np.eye(4)
    expected = stats.multivariate_normal(np.full(4, np.log(0.9)), covariance).logpdf(np.log(data))
    found = tiny(20_000, model, data, {"y": ef.LogNormal("beta", sd=0.1)}, seed=1)
    assert found.log_likelihood == pytest.approx(expected - np.log(data).sum(), abs=0.12)
    for when, is_redrawn in (("beta > 1", False), ("infection > 1", False), ("I > 3", True)):
        rule = ef.Intervention(ef.Scale("beta", 0.5), when=when)
        own = filter_of(model, DATA, OBSERVE, solver=CHAIN, interventions=rule)
        assert own.redraws_walks == is_redrawn


class Student(ef.Observation):
    def log_density(self, y, mean, width):
        return stats.t.logpdf(y, 4, mean, width)

    def draw(self, mean, rng, width):
        return mean + width * rng.standard_t(4, mean.shape)


TOWN = ef.models.SEIR(
    S=2900,
    I=100,
    width=ef.Parameter(30),
    rho=ef.Parameter(pd.Series({0: 0.2, 9.5: 0.6})),
    Q=ef.Compartment(5),
    tracing=ef.Flow("E", "Q", rate=0.05),
    release=ef.Flow("Q", {"R": 0.8, "S": 0.2}, after=3.5),
).stratify("age", {"young": 1005, "old": 2000})
WEEKS = pd.DataFrame(
    {"a": [20, 35, np.nan, 60], "b": [15, np.nan, 70, 90], "n": 200},
    pd.date_range("2021-03-01", periods=4, freq="5D"),
)
GAMMA = stats.gamma(2, scale=1.5)
WATCH = ef.Intervention(
    ef.Scale("beta", 0.3), when="recent(onset, 3) / N > 0.03", duration=4, repeat=True, each="age"
)


@each([ef.Adaptive(), ef.RK4(0.4), ef.Stiff()])
@pytest.mark.parametrize(
    "observe",
    [
        {"a": ef.Poisson("onset.sel(age='old')", reporting="rho"), "b": ef.Binomial("R / N", "n")},
        {"a": ef.NegativeBinomial("onset", "width", delay=GAMMA, reporting="rho", period=5)},
        {"a": Student("lag(I, 2)"), "b": ef.Normal("E", sd=50, delay=GAMMA, reporting="rho")},
    ],
    ids=["groups", "delayed count", "own"],
)
def test_with_a_walk_that_stands_still_it_is_the_likelihood_of_fit(solver, observe):
    options = {"solver": solver, "interventions": [WATCH], "start": "2021-02-27"}
    warnings.filterwarnings("ignore", "The run starts too soon")
    expected = ef.log_likelihood(TOWN, WEEKS, observe, **options)
    model = TOWN.replace(still=ef.Parameter(ef.RandomWalk(1, sd=0, every=100)))
    found = ef.particle_filter(model, WEEKS, observe, 3, **options)
    assert found.log_likelihood == pytest.approx(expected, rel=1e-6)
    assert list(found.ess.index) == list(WEEKS[list(observe)].dropna(how="all").index)
    np.testing.assert_allclose(found.ess, 3)


EVERYTHING = TOWN.replace(
    beta=ef.RandomWalk(0.5, 0.2, 5),
    fear=ef.Variable(0, change="lag(I, 2) / N - fear / 5"),
    sigma="0.2 * exp(-fear)",
)
BROAD = {"a": ef.Normal("onset", sd=150, period=5), "b": ef.Normal("Q", sd=30)}


@each([ef.ChainBinomial(0.3), ef.Gillespie(), ef.RK4(0.4)])
def test_a_particle_is_the_run_that_its_lineage_retraces(solver):
    own = filter_of(EVERYTHING, WEEKS, BROAD, ["gamma"], solver=solver, interventions=[WATCH])
    values, last, places = np.array([[0.1], [0.2]]), [], np.array([0, 3, 5])

    def watch(number, recorded, *_):
        last[:] = [recorded[x].copy() for x in own.stages.all[number].shown.values()]

    found = own.run(values, 6, np.array([1, 2]), keeps_ancestry=True, watch=watch)
    vaccine = ef.Intervention(ef.Move("S", "R", fraction=0.5), start=22)
    batch = own.continued(found.lineages(1, places), 25, [vaccine], seed=3)
    output = Runner(batch).run(values[[1, 1, 1]])
    assert not output.failures
    for sample, place in enumerate(places):
        simulator = start_from(batch.scenario_for(values[1], sample))
        simulator.run(7.5)
        result = simulator.fork().run(25)
        states = [result[name].iloc[20] for name in own.states[:-1]]
        np.testing.assert_allclose(states, last[0][:-1, 6 + place], rtol=1e-6)
        assert result["S"].iloc[22] < 0.55 * result["S"].iloc[21]
        assert output.table[:2, sample, -1].sum() == pytest.approx(result["S"].iloc[-1])


def test_copies_of_one_particle_have_futures_of_their_own():
    own = filter_of(MODEL.replace(S=200, I=20), DATA, {"ill": ef.Normal("I", 99)}, solver=CHAIN)
    found = own.run(np.empty((1, 0)), 5, np.array([1]), keeps_ancestry=True)
    batch = own.continued(found.lineages(0, np.zeros(8, int)), 14)
    ill = Runner(batch).run(np.empty((8, 0))).table[1]
    assert (ill[:, :11] == ill[0, :11]).all()
    assert len(set(ill[:, -1])) > 3


def test_a_scenario_that_would_change_the_past_is_refused():
    own = filter_of(TOWN, WEEKS, BROAD, solver=ef.ChainBinomial(0.4))
    found = own.run(np.empty((1, 0)), 5, np.array([1]), keeps_ancestry=True)
    batch = own.continued(found.lineages(0, np.array([0])), 25, [WATCH])
    assert "a dt that divides a day" in Runner(batch).run(np.empty((1, 0))).failures[0]


@each([CHAIN, ef.Gillespie()])
def test_each_person_is_counted_by_the_share_reported_as_they_pass(solver):
    observe = {
        "a": ef.Normal("onset + release - 2", sd=999, reporting="rho", period=5),
        "b": ef.Normal("cumulative(onset)", sd=999, reporting="rho"),
    }
    model = TOWN.replace(rho=pd.Series({0: 0.2, 9: 0.6}))
    own, means = filter_of(model, WEEKS.fillna(1), observe, solver=solver), {"a": [], "b": []}

    def watch(_, __, predictions, ___):
        for prediction in predictions:
            means[prediction.series.name].append(prediction.mean.item())

    found = own.run(np.empty((1, 0)), 1, np.array([1]), keeps_ancestry=True, watch=watch)
    result = start_from(own.continued(found.lineages(0, np.array([0])), 20).scenario).run(20)
    daily = {x: np.diff(result[f"cumulative({x})"]) for x in ("onset", "release")}
    share = np.where(np.arange(20) < 9, 0.2, 0.6)
    reported = share * (daily["onset"] + daily["release"] - 2)
    np.testing.assert_allclose(means["a"], reported.reshape(4, 5).sum(axis=1))
    np.testing.assert_allclose(means["b"], np.r_[0, share * daily["onset"]].cumsum()[:20:5])


@each([ef.ChainBinomial(0.5), ef.Stiff()])
def test_a_seed_has_one_answer_on_any_threads_and_beside_any_rows(solver, monkeypatch):
    monkeypatch.setattr(swarms, "_WORTH_THREADS", -1)
    values, seeds, found = np.array([[0.1], [-1], [0.2]]), np.array([4, 5, 6]), []
    for workers, rows in ((1, slice(None)), (4, slice(None)), (2, slice(2, 3))):
        options = {"solver": solver, "interventions": [WATCH]}
        with filter_of(EVERYTHING, WEEKS, BROAD, ["gamma"], workers, **options) as own:
            found.append(own.log_likelihoods(values[rows], 7, seeds[rows]).tolist())
    assert found[0] == found[1]
    assert found[0][1:] == [-np.inf, *found[2]]
    assert np.isfinite(found[0][0])


def test_rt_and_python_functions_belong_to_each_particle():
    def found(when, **parts):
        rule = ef.Intervention(ef.Scale("beta", 0.2), when=when, review_every=1)
        return tiny(40, MODEL.replace(**parts), interventions=[rule], seed=1).log_likelihood

    assert found("rt < 2.5") == found("3.6 * S / N < 2.5") != found("I < 0")
    assert found("I > 3", gamma=lambda s: 0.25 + 0 * s.I) == found("I > 3")


def test_a_spread_is_among_the_values_of_a_row():
    observe = {"ill": ef.Normal("I")}
    with filter_of(MODEL, DATA, observe, solver=CHAIN) as own:
        found = own.log_likelihoods(np.array([[1.0], [2.0]]), 50, np.array([7, 7]))
    with filter_of(MODEL, DATA, {"ill": ef.Normal("I", 2)}, solver=CHAIN) as own:
        assert own.log_likelihoods(np.empty((1, 0)), 50, np.array([7])) == found[1] != found[0]


def test_the_result_keeps_its_seed_pickles_and_draws():
    found = tiny(model=MODEL.replace(beta=ef.RandomWalk(0.9, 0.1, 3)))
    again = pickle.loads(pickle.dumps(found))
    assert b"epiframe.inference" not in pickle.dumps(found)
    assert tiny(seed=found.seed).log_likelihood == tiny(seed=found.seed).log_likelihood
    pd.testing.assert_frame_equal(again.quantiles(), found.quantiles())
    assert list(found.quantiles(0.5)) == ["S", "I", "R", "beta"]
    assert [ax.get_ylabel() for ax in again.plot()] == ["new", "ill"]
    line = again.plot("I").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), found.quantiles(0.5)["I"])
    with pytest.raises(ef.ModelError, match="unknown state 'E'"):
        found.plot("E")


def test_a_datum_that_no_particle_explains_is_named():
    data = pd.DataFrame(
        {"ill": [2, 0, 1], "dead": [0, 0, 3]}, pd.date_range("2021-05-01", periods=3)
    )
    observe = {"ill": ef.Poisson("I"), "dead": ef.Poisson("D")}
    with pytest.raises(ef.DataError, match="'dead' = 3 on 2021-05-03, for which they expect 0"):
        tiny(model=MODEL.replace(D=ef.Compartment()), data=data, observe=observe)


def test_a_noisy_filter_says_what_to_do():
    with pytest.warns(ef.ModelWarning, match=r"too noisy.*'ill' = 11 on day 10.*more particles"):
        tiny(data=DATA.fillna(1).assign(ill=[3, 2, 1, 0, 11]), seed=1)


def test_particles_that_fail_or_stop_are_accounted_for():
    with pytest.warns(ef.ModelWarning, match="were given no weight.*its rate is negative"):
        tiny(model=MODEL.replace(gamma="0.05 * (6.5 - I)"), seed=1)
    with pytest.raises(ef.SimulationError, match="No particle is left.*Stop on day 5"):
        tiny(interventions=[ef.Intervention(ef.Stop(), start=5)])
    with pytest.raises(ZeroDivisionError):
        tiny(model=MODEL.replace(gamma=lambda s: 1 / int(s.t < 3)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 10**12}, "1,000,000,000,000 particles would need"),
        ({"particles": 0}, "particles must be a whole number"),
        ({"solver": ef.Adaptive()}, "Nothing in this run is random"),
        ({"solver": ef.LSODA(), "model": EVERYTHING}, "LSODA"),
        ({"interventions": ef.Intervention(print, start=1)}, "calls a Python function"),
        ({"observe": {"ill": ef.NegativeBinomial("I")}}, "the dispersion of 'ill'"),
        ({"observe": {"new": ef.Poisson("minimum(infection, 2)", period=2)}}, "pass one by one"),
        ({"model": MODEL.replace(S=0.99, I=0.01)}, "proportions"),
    ],
)
def test_what_cannot_be_filtered_is_refused(options, words):
    with pytest.raises(ef.ModelError, match=words):
        tiny(**options)


def test_long_work_has_a_progress_bar(capsys):
    tiny(progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.fixture
def measles(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return __import__("measles")


@needs_shared
def test_consett_has_the_published_likelihood_and_poor_values_warn(measles):
    folder = SHARED / "data/inference"
    found = tiny(4000, *measles.consett(folder), seed=1)
    assert found.log_likelihood == pytest.approx(-104.3, abs=0.5)
    with pytest.warns(ef.ModelWarning, match="too noisy"):
        tiny(4000, *measles.consett(folder, beta=15, gamma=0.5, reporting=0.5, share=0.06), seed=1)


@needs_shared
def test_london_has_about_the_published_likelihood(measles):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The particle filter is too noisy")
        found = tiny(300, *measles.london(SHARED / "data/inference"), seed=1)
    assert -3825 < found.log_likelihood < -3798  # so few particles give an sd of 4, and a bias
