"""Parameters that follow a random walk."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY, assert_same, each
from scipy import stats

import epiframe as ef
from epiframe.model import definition_of

SOLVERS = [
    ef.Adaptive(),
    ef.LSODA(),
    ef.Stiff(),
    ef.RK4(0.4),
    ef.Gillespie(),
    ef.ChainBinomial(0.3),
]
WALK = ef.RandomWalk(0.4, sd="volatility", every=3)
MODEL = ef.models.SIR(S=990, I=10, beta=WALK, volatility=ef.Parameter(0.2))
AGED = MODEL.stratify("age", {"young": 400, "old": 600})
HALVE = ef.Intervention(ef.Scale("beta", 0.5), start=4, duration=6)


def path(model=MODEL, until=20, name="beta", **options):
    return ef.simulate(model, until, **{"seed": 1} | options)[name].to_numpy()


def test_the_steps_of_the_logarithm_are_independent_and_normal():
    model = DECAY.replace(level=ef.Parameter(ef.RandomWalk(2, sd=0.05, every=1)))
    levels = path(model, 5000, "level")
    steps = np.diff(np.log(levels)) / 0.05
    assert levels[0] == 2
    assert stats.kstest(steps, "norm").pvalue > 0.01
    assert abs(np.corrcoef(steps[1:], steps[:-1])[0, 1]) < 0.04


def test_the_spread_over_replicates_grows_with_the_root_of_the_steps():
    runs = ef.Experiment(MODEL, replicates=2000, outcomes={"x": ef.Final("beta")}, seed=2).run(13)
    assert stats.kstest(np.log(runs.outcomes["x"] / 0.4), "norm", (0, 0.2 * 2)).pvalue > 0.01


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.RK4(0.11)])
def test_a_decay_follows_the_closed_form(solver):
    result = ef.simulate(DECAY.replace(k=ef.RandomWalk(0.1, 0.5, 2)), 12, solver=solver, seed=3)
    rates = result["k"].to_numpy()
    assert (rates[:-1:2] == rates[1::2]).all()
    assert len(set(rates)) == 7
    np.testing.assert_allclose(result["X"].iloc[1:], 1000 * np.exp(-rates[:-1].cumsum()), 1e-5)


@each(SOLVERS)
def test_the_path_depends_on_the_seed_alone(solver):
    assert (path(solver=solver) == path(until=50)[:21]).all()
    other = MODEL.replace(gamma=ef.RandomWalk(0.1, 0.2, 3))
    assert (path(other, solver=solver) == path()).all()
    assert not np.allclose(path(other, name="gamma") * 4, path())
    assert path(seed=2)[-1] != path()[-1]


@each(SOLVERS[3:])
def test_a_walk_disturbs_no_other_draw(solver):
    series = ef.Parameter(pd.Series(path()[::3], np.arange(0, 21, 3)))
    walked, written = (
        ef.simulate(x, 20, solver=solver, seed=1).states
        for x in (MODEL, MODEL.replace(beta=series))
    )
    pd.testing.assert_frame_equal(walked, written)


def test_a_seed_is_drawn_and_kept():
    result = ef.simulate(MODEL, 20)
    assert (path(seed=result.seed) == result["beta"]).all()
    assert path(seed=None)[-1] != result["beta"].iloc[-1]


@each(SOLVERS)
def test_pauses_forks_pickles_and_additions_keep_the_path(solver):
    whole = ef.simulate(MODEL, 20, [HALVE], solver=solver, seed=1)
    expected = path() * np.where((whole.time >= 4) & (whole.time < 10), 0.5, 1)
    np.testing.assert_array_equal(whole["beta"], expected)
    simulator = ef.Simulator(MODEL, solver=solver, seed=1)
    simulator.run(3.5)
    simulator.add(HALVE)
    simulator.run(9)
    assert simulator.parameters["beta"] == expected[9]
    for other in (simulator.fork(), pickle.loads(pickle.dumps(simulator)), simulator):
        result = pickle.loads(pickle.dumps(other.run(20)))
        np.testing.assert_array_equal(result["beta"], expected)
        np.testing.assert_allclose(result.states, whole.states, rtol=1e-5)


def test_the_walk_goes_on_beneath_a_set():
    found = path(interventions=[ef.Intervention(ef.Set("beta", 0.1), start=4, duration=6)])
    assert (found[4:10] == 0.1).all()
    assert (found[10:] == path()[10:]).all()


@each(SOLVERS)
def test_a_run_in_a_batch_is_the_run_alone(solver):
    vary = {"beta": [0.3, 0.5], "volatility": [0.1, 0.3], "beta.step[1]": [0.2, -0.4]}
    vary |= {"beta.step[3]": [0.0, 0.1]}
    scenarios = {"free": [], "halved": [HALVE]}
    runs = ef.Experiment(MODEL, scenarios, vary, 6, solver=solver, seed=5).run(14)
    ends = set()
    for sample, replicate in [(0, 0), (1, 0), (1, 5)]:
        free, halved = (runs.result(name, sample, replicate) for name in scenarios)
        kept = runs.states.loc["halved", sample, replicate]
        np.testing.assert_array_equal(kept, halved.states)
        assert free["beta"].iloc[-1] == halved["beta"].iloc[-1]
        levels = free["beta"].to_numpy()[::3]
        assert levels[0] == vary["beta"][sample]
        fixed = [vary["beta.step[1]"][sample], vary["beta.step[3]"][sample]]
        np.testing.assert_allclose(np.diff(np.log(levels))[[0, 2]], fixed, atol=1e-14)
        ends.add(levels[-1] / levels[-2])
    assert len(ends) == 3


def test_fixing_the_first_steps_leaves_the_later_ones_as_they_were():
    found = path(MODEL.replace(**{"beta.step[1]": 0, "beta.step[2]": np.log(2)}))
    np.testing.assert_allclose(found[:9:3], [0.4, 0.4, 0.8])
    np.testing.assert_allclose(found[8:] / 0.8, path()[8:] / path()[8])


def test_a_step_that_is_not_a_number_costs_only_its_run():
    with pytest.warns(ef.ModelWarning, match=r"1 of 2 runs failed.*beta.step\[1\] must be a fin"):
        ef.Experiment(MODEL, vary={"beta.step[1]": [0.1, np.nan]}).run(5)


def test_steps_are_counted_and_named():
    (walk,) = definition_of(MODEL).walks
    assert [walk.steps_before(day) for day in (0, 3, 3.01, 6, 0.3 * 30, 10)] == [0, 0, 1, 1, 2, 3]
    assert walk.columns(2) == ["beta.step[1]", "beta.step[2]"]


def test_a_number_in_its_place_is_its_initial_value_and_says_so():
    with pytest.warns(ef.ModelWarning, match=r"goes on walking.*beta=ef.Parameter"):
        doubled = MODEL.replace(beta=0.8)
    np.testing.assert_allclose(path(doubled), 2 * path())
    assert set(path(MODEL.replace(beta=ef.Parameter(0.8)))) == {0.8}


def test_groups_share_a_walk_unless_given_their_own():
    np.testing.assert_allclose(path(AGED, name="I"), path(name="I"), rtol=1e-6)
    runs = ef.Experiment(AGED, vary={"beta.sel(age='old')": [0.2]}, seed=1).run(20)
    shared = runs.result("baseline").by("age")["beta"]
    np.testing.assert_allclose(shared, np.c_[path(), path() / 2])
    model = AGED.replace(beta={"old": ef.RandomWalk(0.3, 0.2, 5)})
    vary = {"beta.sel(age='old')": [0.2], 'beta.sel(age="old").step[1]': [np.log(3)]}
    runs = ef.Experiment(model, vary=vary, seed=1).run(20)
    own = runs.result("baseline").by("age")
    np.testing.assert_allclose(own["beta"]["young"], path())
    np.testing.assert_allclose(own["beta"]["old"].iloc[:10], [0.2] * 5 + [0.6] * 5)
    np.testing.assert_array_equal(runs.by("age").states, own.states)
    with pytest.raises(ef.ModelError, match="name whose initial value"):
        ef.Experiment(model, vary={"beta": [0.2]})


def test_outcomes_by_group_are_of_the_same_path():
    local = ef.Intervention(start=5, each="age")
    result = ef.simulate(AGED, 20, [local], outcomes={"cases": ef.Total("infection")})
    assert result.by("age").outcomes.sum() == pytest.approx(result.outcomes["cases"])


def test_rt_lags_and_functions_read_the_walk():
    model = MODEL.replace(before=ef.lag("beta", 2), twice=lambda s: 2 * s.beta)
    rule = ef.Intervention(ef.Move("S", "R", count=0), when="rt < 2")
    result = ef.simulate(model, 20, [rule], seed=1)
    np.testing.assert_allclose(result.rt, path() / 0.1 * result["S"] / 1000, rtol=1e-6)
    assert result.events["time"].iloc[0] == np.argmax(result.rt < 2)
    np.testing.assert_allclose(result["before"].iloc[2:], path()[:-2])
    np.testing.assert_allclose(result["twice"], 2 * path())


def test_r0_and_the_equations_tell_of_the_walk():
    with pytest.warns(ef.ModelWarning, match=r"beta as on day 0.*beta=ef.Parameter"):
        assert MODEL.r0() == pytest.approx(4)
    assert "beta starts at 0.4, and every 3 days" in MODEL.equations()
    assert "RandomWalk(0.4, sd=volatility, every=3)" in repr(MODEL)


def test_a_class_can_hold_a_walk_from_an_expression():
    class Drifting(ef.models.SIR):
        spread = ef.Parameter(0.2)
        beta = ef.RandomWalk("4 * gamma", sd=spread, every=pd.Timedelta(days=3))

    np.testing.assert_allclose(path(Drifting()), path())


def test_a_step_size_study_has_one_path_for_all_solvers():
    study = ef.step_size_study(MODEL, 20, [ef.RK4], [0.5, 0.25])
    assert study.table["order"].iloc[-1] == pytest.approx(4, abs=0.3)


def test_a_store_resumes_only_the_same_walk(tmp_path):
    pytest.importorskip("pyarrow")

    def run(model=AGED, **seed):
        return ef.Experiment(model, replicates=3, **seed).run(9, "all", store=tmp_path)

    assert_same(run(seed=1), run())
    with pytest.raises(ef.DataError, match="seed"):
        run(seed=2)
    with pytest.raises(ef.DataError, match="model"):
        run(AGED.replace(**{"beta.step[1]": 0.1}), seed=1)


def test_variants_that_alone_have_a_walk_share_their_draws():
    scenarios = {"steady": ef.models.SIR(), "a": MODEL, "b": [MODEL, HALVE]}
    runs = ef.Experiment(ef.models.SIR(), scenarios).run(20)
    for name in "ab":
        assert runs.result(name)["beta"].iloc[-1] == path(seed=runs.seed)[-1]


def test_a_walk_that_leaves_its_bounds_fails_the_run():
    model = MODEL.replace(beta=ef.Parameter(WALK, bounds=(0.399, 0.401)))
    with pytest.raises(ef.SimulationError, match=r"'beta': its RandomWalk must be within.*day 3"):
        path(model)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ef.RandomWalk(0.4, 0.1, every=0), "days between"),
        (lambda: MODEL.replace(volatility=-1), "sd of its walk cannot be negative"),
        (lambda: MODEL.replace(x=ef.Parameter(ef.RandomWalk(-1, 1))), "initial value of its"),
        (lambda: MODEL.replace(beta=ef.RandomWalk(0.4, "volatilty")), "volatility"),
        (lambda: MODEL.replace(volatility="t / 100"), "one number for the whole run"),
        (lambda: MODEL.replace(volatility="beta"), "one number for the whole run"),
        (lambda: AGED.replace(volatility={"old": 1}), "one number for the whole run"),
        (lambda: path(interventions=ef.Intervention(ef.Set("volatility", 0))), "one number"),
        (lambda: path(interventions=ef.Intervention(ef.Set("beta", WALK))), "RandomWalk"),
        (lambda: MODEL.replace(I=WALK), "not a RandomWalk"),
        (lambda: MODEL.replace(x=ef.Variable(WALK)), "not a RandomWalk"),
        (lambda: MODEL.replace(recovery=WALK), "ef.Parameter"),
        (lambda: type("M", (ef.models.SIR,), {"drift": WALK}), r"ef.Parameter\(ef.RandomWalk"),
        (lambda: ef.Experiment(MODEL, vary={"gamma.step[1]": [0]}), "There are steps of: beta"),
        (lambda: ef.Experiment(MODEL, vary={"beta.step[0]": [0]}), "numbered from 1"),
    ],
)
def test_what_makes_no_sense_is_refused(make, words):
    with pytest.raises(ef.ModelError, match=words):
        make()
