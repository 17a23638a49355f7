"""A flow with several targets is one wait, and then a choice by fixed shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ACCURATE, STOCHASTIC, each
from numpy.testing import assert_allclose
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Ward(ef.Model):
    I, R, D = ef.Compartment(1000), ef.Compartment(), ef.Compartment(alive=False)
    cfr = ef.Parameter(0.3)
    ending = ef.Flow(I, {R: 1 - cfr, D: cfr}, rate=0.1, stages=4)
    deaths = ending.to(D)


@each(ACCURATE)
def test_the_shares_and_the_stay_are_as_declared(solver):
    outcomes = {"days": ef.Integral("I"), "dead": ef.Total(Ward.ending.to(Ward.D))}
    result = ef.simulate(Ward(), 150, outcomes=outcomes, solver=solver)
    assert result["D"].iloc[-1] == approx(300)
    assert result.outcomes.to_dict() == approx({"days": 10_000, "dead": 300}, rel=1e-5)
    assert list(result.flows) == ["ending"]
    assert result.flows["ending"].sum() == approx(1000)


@each(STOCHASTIC)
def test_deaths_are_binomial(solver):
    runs = ef.Experiment(Ward(), replicates=300, solver=solver, seed=1).run(150)
    assert runs.outcomes["final_D"].mean() == approx(300, abs=3)
    assert runs.outcomes["final_D"].var() == approx(210, rel=0.3)


def test_a_branch_stands_wherever_a_flow_may():
    result = ef.simulate(pickle.loads(pickle.dumps(Ward())), 30)
    for rate in ("deaths", "ending.to(D)", Ward.ending.to("D"), lambda s: s["ending.to(D)"]):
        assert_allclose(result[rate], 0.3 * result["ending"])
    assert_allclose(result["cumulative(ending.to(D))"], result["D"])
    assert_allclose(result["cumulative(deaths + ending.to(R))"], result["D + R"])
    weekly = ef.simulate(Ward(weekly="recent(ending.to(D), 7)"), 30)["weekly"]
    assert weekly.iloc[-1] == approx(result["D"].iloc[-1] - result["D"].iloc[-8])
    plain = ef.simulate(ef.models.SIR(), 9)
    assert_allclose(plain["cumulative(recovery.to(R))"], plain["R"])


def test_scaling_a_branch_leaves_the_others_their_rates():
    def dead(target):
        return ef.simulate(Ward(), 400, [ef.Intervention(ef.Scale(target, 0.5))])["D"].iloc[-1]

    assert dead("ending") == approx(300)
    assert dead("ending.to(D)") == approx(1000 * 0.15 / 0.85)


def test_a_fit_observes_a_branch():
    data = ef.simulate(Ward(), 20)["D"].diff().shift(-1).dropna()
    for x in ("ending.to(D)", Ward.ending.to("D")):
        fit = ef.fit(Ward(cfr=0.5), data, {"D": ef.Normal(x, sd=0.1)}, {"cfr": (0, 1)}, starts=1)
        assert fit.values["cfr"] == approx(0.3, rel=1e-4)


def test_shares_by_group_do_not_multiply_a_total():
    model = Ward(ending=ef.Flow("I", {"R": "1 - cfr", "D": "cfr"}, total=10))
    model = model.stratify("age", {"a": 750, "b": 250}).replace(cfr={"a": 0.1, "b": 0.5})
    dead = ef.simulate(model, 200).by("age")["D"]
    assert_allclose(dead.iloc[[10, -1]], [[7.5, 12.5], [75, 125]])
    with pytest.raises(ef.ModelError, match=r"'ending'.*first branch"):
        ef.simulate(model, 1, solver=ef.ChainBinomial(1))


def test_births_branch_into_groups():
    births = ef.Flow(None, {"R.sel(v='no')": 0.1, "R.sel(v='yes')": 0.9}, total="0.01 * N")
    model = Ward().stratify("v", ["no", "yes"]).replace(births=births)
    result = ef.simulate(model, 0)
    assert_allclose(result.by("v")["births"], [[1, 9]])
    for branch in (births.to(model.R.sel(v="yes")), """births.to("R.sel(v='yes')")"""):
        assert result[branch].item() == approx(9)


def test_an_infection_branches():
    model = ef.models.SIR(
        A=ef.Compartment(),
        infection=ef.Infection("S", {"I": 0.6, "A": 0.3, None: 0.1}, rate="beta"),
        clearing=ef.Flow("A", "R", rate=0.25),
    )
    assert model.r0() == approx(0.5 * (0.6 / 0.1 + 0.3 / 0.25))
    assert "dA/dt = 0.3 * beta * S * (I + A) / N" in model.equations()
    assert "{I: 0.6, A: 0.3, None: 0.1}" in repr(model)
    with pytest.warns(ef.ModelWarning, match="sum of the targets"):
        ef.models.SEIR(infection=ef.Infection("S", {"E": 0.5, "R": 0.5}, rate="beta"))


def test_the_equilibrium_is_that_of_the_flows_written_out():
    common = {"waning": ef.Flow("R", "S", rate=0.01)}
    branched = ef.models.SIR(recovery=ef.Flow("I", {"R": 0.4, "S": 0.6}, rate=0.1), **common)
    plain = ef.models.SIR(recovery=0.04, back=ef.Flow("I", "S", rate=0.06), **common)
    assert_allclose(branched.equilibrium(), plain.equilibrium())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Ward(ending=ef.Flow("I", {"R": 0.6, "D": 0.3}, rate=1)),
            "'ending'.*1, but is 0.9",
        ),
        (lambda: Ward(cfr=1.5), r"share of R must be within the bounds \(0, 1\)"),
        (lambda: Ward(ending=ef.Flow("I", {"X": 0.5, "D": 0.5}, rate=1)), "'X'"),
        (lambda: Ward(ending=ef.Flow("I", {"D": 0.5, Ward.D: 0.5}, rate=1)), "two branches"),
        (lambda: ef.Flow("I", {}, rate=1), "needs a branch"),
        (lambda: Ward(x="ending.to(I)"), r"no branch ending.to\(I\).*ending.to\(R\)"),
        (lambda: Ward(x="cfr.to(I)"), "not a flow"),
        (lambda: Ward(x=ef.Flow("I", "D", rate=1).to("D")), "not a part"),
        (lambda: Ward(x=ef.Flow("I", "D", rate=1, stages=2)), "dict of targets"),
    ],
)
def test_bad_branches_are_named(make, message):
    with pytest.raises(ef.ModelError, match=message):
        make()


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.Euler(0.5), *STOCHASTIC])
def test_shares_that_break_during_a_run_stop_it(solver):
    model = Ward(ending=ef.Flow("I", {"R": 0.7, "D": "cfr"}, rate=0.1))
    cure = ef.Intervention(ef.Scale("cfr", 0.5), start=5)
    with pytest.raises(ef.SimulationError, match=r"'ending'.*must be 1, but is 0.85 on day 5"):
        ef.simulate(model, 20, [cure], solver=solver)
    with pytest.raises(ef.SimulationError, match="on day 3"):
        ef.simulate(model.replace(cfr=pd.Series([0.3, 0.4], [0, 3])), 20, solver=solver)
    with pytest.raises(ef.SimulationError, match=r"share of .* on day 7"):
        ef.simulate(Ward(cfr="0.3 + t / 10"), 20, solver=solver)
    assert np.isfinite(ef.simulate(Ward(), 20, [cure], solver=solver)["D"]).all()
