"""The step-size study."""

import numpy as np
import pytest
from helpers import DECAY, GROWTH, THREE_EIGHTHS
from pytest import approx

import epiframe as ef
from epiframe.models import SIR, SIRF, FluSeason, Pertussis


def test_errors_against_a_closed_form():
    table = ef.step_size_study(DECAY, 20, solvers=[ef.Euler], steps=[0.5, 1]).table
    days = np.arange(21)
    expected = [
        np.abs((1 - 0.1 * dt) ** (days / dt) - np.exp(-0.1 * days)).max() for dt in (1, 0.5)
    ]
    assert list(table.index) == [("Euler", 1), ("Euler", 0.5)]
    assert list(table["error"]) == approx(expected)
    assert list(table["evaluations"]) == [20, 40]
    assert (table["seconds"] > 0).all()


def test_orders_and_event_errors_with_an_intervention():
    switch = ef.Intervention(ef.Set("kappa", 2), when="I >= 500")
    solvers = [ef.Euler, ef.Heun, ef.RK4, ef.RungeKutta(*THREE_EIGHTHS, 1), ef.Adaptive]
    study = ef.step_size_study(SIRF(), 30, solvers, [0.1, 0.05], interventions=[switch])
    assert list(study.table["order"].dropna()) == approx([1, 2, 4, 4], abs=0.2)
    late = (
        ef.simulate(SIRF(), 30, solver=ef.Euler(0.1), interventions=[switch]).events["time"].iloc[0]
    )
    assert study.table.loc[("Euler", 0.1), "event_error"] == approx(late - 7.061102, abs=1e-6)
    assert study.table.loc["Adaptive", "error"].item() < 1e-8
    assert study.reference_error < 1e-10


def test_what_a_step_does_to_the_users_outcome():
    study = ef.step_size_study(
        FluSeason(), 200, outcomes={"cost": ef.Integral("10 * I", rule="steps")}
    )
    assert study.table.loc[("Euler", 1), "cost"] == approx(165_663.39, abs=0.005)
    assert study.reference.outcomes["cost"] == approx(164_917.31, abs=0.005)


def test_the_recommendation_is_the_cheapest_that_is_good_enough():
    study = ef.step_size_study(SIR(), 100, steps=[1, 0.5, 0.25])
    assert study.recommend(0.5) == ef.Euler(1)
    assert study.recommend(1e-3) == ef.RK4(1)
    assert study.recommend(1e-5) == ef.RK4(0.25)
    with pytest.raises(ef.ModelError, match="smallest error"):
        study.recommend(1e-12)


def test_overdraws_and_blow_ups_are_marked_rows():
    table = ef.step_size_study(Pertussis(kappa=50), 100, [ef.Euler], [1, 0.02]).table
    assert list(table["overdrawn"]) == [True, False]
    study = ef.step_size_study(
        GROWTH.replace(X=1, speed="3 * X * (1 - X / 100)"), 20, [ef.Euler], [1, 0.1]
    )
    assert list(study.table["failed"]) == [True, False]
    assert study.table["error"].iloc[0] == np.inf
    assert "negative" in study.failures["Euler", 1]


def test_default_steps_follow_the_model():
    table = ef.step_size_study(Pertussis(kappa=50), 100).table
    assert len(table) == 15
    assert not table["overdrawn"].any()


@pytest.mark.parametrize("rate", [3000, 1e6])
def test_a_stiff_model_gets_an_implicit_reference(rate):
    model = DECAY.replace(k=rate, more=ef.Flow(None, "X", total=100 * rate))
    reference = ef.step_size_study(model, 50, [ef.Euler], [1]).reference
    assert reference["X"].iloc[-1] == approx(100)
    assert reference.states.equals(ef.simulate(model, 50, solver=ef.Stiff(1e-12)).states)


def test_a_doubtful_reference_is_said_to_be():
    with pytest.warns(UserWarning, match="reference is itself uncertain"):
        ef.step_size_study(SIR(), 100, [ef.RK4], [1], solver=ef.Euler(1))


def test_chain_binomial_against_gillespie():
    study = ef.step_size_study(
        SIR(I=20), 40, [ef.ChainBinomial], [1, 0.5, 0.01], seed=1, replicates=2000
    )
    error, noise = study.table["error"], study.table["monte_carlo_error"]
    assert error.iloc[0] > error.iloc[1] > 10 * noise.iloc[1]
    assert error.iloc[2] < 4 * noise.iloc[2]
    assert study.table["order"].iloc[1] == approx(1, abs=0.2)
    runs = ef.Experiment(SIR(I=20), replicates=2000, solver=ef.Gillespie(), seed=1).run(40)
    np.testing.assert_allclose(study.reference.states, runs.states.groupby("date").mean())
    spread = runs.states.groupby("date").sem().max().max() / 1019
    assert noise.iloc[2] == approx(2**0.5 * spread, rel=0.1)


@pytest.mark.parametrize("others", [{}, {"A": ef.Compartment(1000)}])
def test_a_variable_counts_as_a_share_of_its_own_size(others):
    model = ef.Model(x=ef.Variable(-1e-3, change="-x"), still=ef.Variable(0), **others)
    study, days = ef.step_size_study(model, 5, [ef.Euler], [0.5, 0.25]), np.arange(6)
    expected = [np.abs((1 - dt) ** (days / dt) - np.exp(-days)).max() for dt in (0.5, 0.25)]
    assert list(study.table["error"]) == approx(expected)
    assert study.recommend(0.1).dt == 0.25


def test_what_makes_the_reference():
    assert ef.step_size_study(SIR(), 30, [ef.RK4], [1], solver=None).reference_error < 1e-10
    with pytest.warns(ef.ModelWarning, match="is not used"):
        ef.step_size_study(
            DECAY, 2, ef.ChainBinomial, 1, solver=ef.ChainBinomial(0.1), replicates=5
        )
    with pytest.raises(ef.ModelError, match="compares compartments"):
        ef.step_size_study(ef.Model(x=ef.Variable(1)), 2, ef.ChainBinomial)
