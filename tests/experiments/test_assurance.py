"""Searching for a policy under uncertainty."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = GROWTH.replace(a=ef.Parameter(1), x=ef.Parameter(1, bounds=(0, None)), speed="a * x")
DRAWS = ef.sample(100, seed=1, x=stats.lognorm(0.5))
LIMIT = ef.Final("X") <= 10


def most(model=MODEL, limits=LIMIT, **options):
    options = {"maximize": ef.Final("X"), "over": {"a": (1, 20)}, "evaluations": 300} | options
    return ef.optimize(model, 1, subject_to=limits, **options)


@pytest.mark.parametrize(("assurance", "held"), [(None, 95), (0.55, 55), (0.901, 91), (1, 100)])
def test_the_limit_binds_at_an_order_statistic(assurance, held):
    best = most(vary=DRAWS, assurance=assurance)
    assert best.values["a"] == approx(10 / np.sort(DRAWS["x"])[held - 1], rel=1e-5)
    assert best.objective == approx(best.values["a"] * DRAWS["x"].mean())
    interval = stats.binomtest(held, 100).proportion_ci()
    assert_allclose(best.assurance.loc["Final(X) <= 10"], [held / 100, *interval])


def test_an_epidemic_against_the_formula_for_its_peak():
    def peak(r0):
        return 1000 - 1000 / r0 * (1 + np.log(r0 * 0.999))

    draws = ef.sample(40, seed=2, beta=(0.3, 0.5), gamma=(0.09, 0.11))
    model = ef.models.SIR(S=999, I=1, cut=ef.Parameter(0))
    best = ef.optimize(
        model,
        300,
        minimize=ef.Final("cut"),
        over={"cut": (0, 0.7)},
        subject_to=ef.Peak("I") <= 200,
        interventions=ef.Intervention(ef.Scale("beta", "1 - cut")),
        vary=draws,
        assurance=0.9,
        evaluations=400,
    )
    highest = optimize.brentq(lambda r0: peak(r0) - 200, 1.1, 5)
    r0s = np.sort(draws["beta"] / draws["gamma"])
    assert best.values["cut"] == approx(1 - highest / r0s[35], abs=1e-5)

    again = pickle.loads(pickle.dumps(best))
    assert (again.runs.outcomes["Peak(I)"] <= 200).sum() == 36
    assert again.runs.result().states.equals(again.result.states)
    assert again.runs.samples.equals(draws)
    assert again.model.beta.value == model.beta.value
    assert "90.0%" in repr(again)


def test_each_constraint_has_its_own_share_and_none_is_needed():
    limits = [ef.Final("X") <= 10, ef.Final("a / x") <= 10]
    best = most(limits=limits, vary=DRAWS, assurance=0.9)
    assert best.assurance["share"].min() == 0.9
    assert (best.runs.outcomes[["Final(X)", "Final(a / x)"]] <= 10).all(axis=1).mean() < 0.85
    best = most(limits=[], maximize=-ef.Final("(a - 5 * x) ** 2"), vary=DRAWS)
    assert best.values["a"] == approx(5 * DRAWS["x"].mean(), rel=1e-3)


def test_an_assurance_out_of_reach_says_what_can_be_had():
    held = (DRAWS["x"] <= 1.5).sum()
    with pytest.raises(ef.SimulationError, match=f"holds in {held} of 100 runs") as caught:
        most(limits=[ef.Final("X") <= 1.5], vary=DRAWS)
    assert caught.value.result["a"].iloc[0] == approx(1)


def test_too_few_draws_for_the_assurance():
    with pytest.warns(ef.ModelWarning, match="10 draws cannot show an assurance of 0.95"):
        most(vary=DRAWS[:10])
    most(vary=DRAWS[:10], assurance=1)
    assert list(most(vary=ef.grid(x=[1, 2])).assurance) == ["share"]


def test_failed_runs_never_flatter_a_policy():
    model, vary = MODEL.replace(speed="a * x * sqrt(20 - a * x)"), pd.DataFrame({"x": [1, 4]})
    with pytest.warns(ef.ModelWarning, match="passed over.*row 1 of vary"):
        assert most(model, [], maximize=ef.Final("a"), vary=vary).objective == approx(5, rel=1e-3)
    with pytest.raises(ef.SimulationError, match="1 of 2 runs, the first with row 1 of vary"):
        most(MODEL.replace(speed="a * (5 - x * t)"), [], vary=pd.DataFrame({"x": [1, 40]}))


def test_chance_alone_against_the_poisson_distribution():
    exact = optimize.brentq(lambda mean: stats.poisson.cdf(10, mean) - 0.9, 1, 20)
    options = {"solver": ef.ChainBinomial(1), "maximize": ef.Final("a"), "evaluations": 200}
    found = np.array([most(assurance=0.9, seed=k, **options).values["a"] for k in range(6)])
    assert stats.poisson.cdf(10, found).min() > 0.87
    assert found.mean() == approx(exact, rel=0.08)
    assert most(**options).values["a"] == approx(10, rel=0.1)  # without it, a limit on the mean


def test_a_policy_that_is_only_lucky():
    options = {"solver": ef.ChainBinomial(1), "over": {"a": (10, 11)}, "evaluations": 200}
    with pytest.warns(ef.ModelWarning, match="owe its assurance to luck"):
        best = most(assurance=0.9, replicates=2, seed=1, **options)
    assert best.assurance["retested"].item() < 0.9 < best.assurance["share"].item()


def test_draws_and_chance_give_the_runs_of_an_experiment():
    options = {"vary": DRAWS[:50], "solver": ef.Gillespie(), "seed": 3}
    best = most(assurance=0.9, evaluations=200, **options)
    runs = ef.Experiment(best.model, replicates=2, outcomes={"X": ef.Final("X")}, **options).run(1)
    assert list(best.runs.outcomes["objective"]) == list(runs.outcomes["X"])
    assert best.objective == approx(runs.outcomes["X"].mean())
    assert best.assurance["share"].item() == (runs.outcomes["X"] <= 10).mean() >= 0.9
    assert best.assurance["retested"].item() >= 0.9


def test_a_walk_with_a_known_past_and_an_unknown_future():
    model = MODEL.replace(x=ef.RandomWalk(1, sd=0.3, every=0.4))
    past = pd.DataFrame({"x.step[1]": [0.5] * 400})
    options = {"maximize": ef.Final("a"), "vary": past, "assurance": 0.9, "evaluations": 200}
    best = most(model, ef.Final("speed") <= 10, workers=1, **options)
    assert stats.norm(0.5, 0.3).cdf(np.log(10 / best.values["a"])) == approx(0.91, abs=0.03)
    assert best.values.equals(most(model, ef.Final("speed") <= 10, workers=3, **options).values)


def test_ctrl_c_gives_the_best_so_far(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(optimize, "differential_evolution", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        most(vary=ef.grid(x=[1, 2]))
    assert "so far are {'a': 4.9" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": DRAWS, "assurance": 95}, "95% is 0.95"),
        ({"vary": DRAWS, "assurance": 0}, "95% is 0.95"),
        ({"assurance": 0.9}, "Nothing here is uncertain"),
        ({"vary": DRAWS.assign(a=1)}, "a is in both over and vary"),
        ({"vary": {"xx": [1, 2]}}, "Cannot vary 'xx'"),
        ({"vary": {"x": [1, -2, np.nan]}}, "2 of the 3 rows of vary cannot be run.*row 1"),
        ({"vary": DRAWS[:0]}, "one or more rows"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ef.ModelError, match=message):
        most(**options)
