"""Gamma noise on the rate of an infection."""

import pickle

import numpy as np
import pytest
from helpers import each
from scipy import stats

import epiframe as ef

PEOPLE = 1e13  # so many that the noise is all that varies


def noisy(target="R", noise="s", **parts):
    """Make a model whose hazard of infection is 0.001 a day."""
    infection = ef.Infection("S", target, rate=0.001, by="I", population="I", noise=noise)
    values = {"S": PEOPLE, "gamma": 0, "s": ef.Parameter(0.5), "infection": infection}
    return ef.models.SIR(**values | parts)


def hazards(model, dt, until, **options):
    runs = ef.Experiment(model, replicates=3000, solver=ef.ChainBinomial(dt), seed=1, **options)
    return -np.log(runs.run(until).outcomes["final_S"].to_numpy() / PEOPLE) / 0.001


@pytest.mark.parametrize(("s", "dt"), [(0.5, 2), (0.1, 0.25), (1, 0.1), (0.5, 0.7)])
def test_the_hazard_is_a_gamma_process_whatever_the_step(s, dt):
    found = hazards(noisy(), dt, 2 if dt != 0.7 else 1.4, vary={"s": [s]})
    days = 2 if dt != 0.7 else 1.4
    assert stats.kstest(found, stats.gamma(days / s**2, scale=s**2).cdf).pvalue > 0.005


def test_a_step_that_is_cut_short_has_the_noise_of_its_length():
    rule = ef.Intervention(ef.Scale("gamma", 1), start=0.3)
    found = hazards(noisy(), 1, 1, interventions=[rule])
    assert stats.kstest(found, stats.gamma(4, scale=0.25).cdf).pvalue > 0.005


def test_groups_and_branches_share_one_draw():
    model = noisy({"R": 0.5, "D": 0.5}, I=1000, D=ef.Compartment())
    found = hazards(model.stratify("age", {"a": PEOPLE / 2, "b": PEOPLE / 2 + 1000}), 1, 1)
    assert stats.kstest(found, stats.gamma(4, scale=0.25).cdf).pvalue > 0.005


def test_no_noise_is_the_plain_run_and_a_pickle_keeps_the_noise():
    def run(model):
        return ef.simulate(model, 5, solver=ef.ChainBinomial(1), seed=1)["S"].tolist()

    assert run(noisy(noise=0)) == run(noisy(noise=None)) != run(noisy())
    assert run(pickle.loads(pickle.dumps(noisy()))) == run(noisy())


@each([ef.Adaptive(), ef.Euler(1), ef.Gillespie()])
def test_other_solvers_say_that_they_leave_it_out(solver):
    with pytest.warns(ef.ModelWarning, match="'infection': its noise is drawn only by"):
        ef.simulate(noisy(S=100), 1, solver=solver)
    ef.simulate(noisy(S=100).replace(s=0), 1, solver=solver)


def test_noise_that_makes_no_sense_is_refused():
    with pytest.raises(ef.ModelError, match="its noise cannot be negative"):
        noisy(noise=-1)
    with pytest.raises(ef.SimulationError, match="its noise cannot be negative"):
        ef.simulate(noisy(noise="1 - t"), 3, solver=ef.ChainBinomial(1))
    with pytest.raises(ef.ModelError, match="all groups share one draw"):
        noisy().stratify("age", {"a": 5, "b": 5}).replace(s={"a": 1})
