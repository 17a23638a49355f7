"""Tolerances in a step-size study, and the search for the longest step."""

import math
import pickle

import numpy as np
import pytest
from helpers import DECAY, GROWTH, THREE_EIGHTHS, exact, sir
from pytest import approx
from scipy import optimize

import epiframe as ef
from epiframe.convergence.longest import StepSearch
from epiframe.models import SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_each_adaptive_class_at_each_tolerance():
    model, solvers = SIR(S=990, I=10, beta=0.3, gamma=0.1), [ef.RK4, ef.Adaptive, ef.LSODA(1e-5)]
    study = ef.step_size_study(model, 100, solvers, [1, 0.5], tolerances=[1e-6, 1e-3])
    names = ["RK4", "RK4", "Adaptive(rtol=0.001)", "Adaptive(rtol=1e-06)", "LSODA(rtol=1e-05)"]
    assert list(study.table.index.get_level_values("solver")) == names
    assert list(study.table["tolerance"].dropna()) == [1e-3, 1e-6, 1e-5]
    true = exact(sir(), [990, 10, 0], 100).sol(np.arange(101)).T
    loose = ef.simulate(model, 100, solver=ef.Adaptive(1e-3)).states.to_numpy()
    assert study.table["error"].iloc[2] == approx(np.abs(loose - true).max() / 1000, rel=1e-4)
    assert study.recommend(1e-2) == ef.Adaptive(1e-3)
    by_work = study.plot()[1]
    assert {"0.001", "1e-06", "1e-05"} == {text.get_text() for text in by_work.texts}
    assert "tolerance" not in ef.step_size_study(model, 10, solvers, [1]).table


@pytest.mark.parametrize("tolerances", [None, [1e-3, 1e-6]])
def test_a_figure_without_any_fixed_step(tolerances):
    by_step, _ = ef.step_size_study(DECAY, 20, ef.Adaptive, tolerances=tolerances).plot()
    by_step.figure.canvas.draw()
    assert list(by_step.get_xticks()) == (tolerances or [])


def test_tolerances_bring_in_the_adaptive_classes():
    table = ef.step_size_study(DECAY, 5, ef.Euler, 1, tolerances=1e-4).table
    adaptive = [f"{name}(rtol=0.0001)" for name in ("Adaptive", "Stiff", "LSODA")]
    assert list(table.index.levels[0]) == ["Euler", *adaptive]


@pytest.mark.parametrize(
    ("solvers", "tolerances", "message"),
    [
        (None, [], "tolerances is empty"),
        (None, [1e-3, 0], "tolerances: rtol must be"),
        (None, "tight", "tolerances: rtol must be"),
        (ef.ChainBinomial, [1e-3], "for adaptive solvers"),
    ],
)
def test_bad_tolerances(solvers, tolerances, message):
    with pytest.raises(ef.ModelError, match=message):
        ef.step_size_study(DECAY, 5, solvers, tolerances=tolerances)


@pytest.mark.parametrize("steps", [[4, 2], [0.01]], ids=["shorter", "longer"])
def test_eulers_longest_step_against_a_closed_form(steps):
    def error(dt):
        k = np.arange(20 / dt + 2)
        days = np.arange(21)
        return np.abs(np.interp(days, k * dt, (1 - 0.1 * dt) ** k) - np.exp(-0.1 * days)).max()

    found = ef.step_size_study(DECAY, 20, ef.Euler, steps).longest_step(5e-3)
    assert list(found.index) == ["Euler"]
    assert error(found["Euler"]) <= 5e-3
    assert found["Euler"] == approx(optimize.brentq(lambda x: error(x) - 5e-3, 0.1, 1), rel=3e-3)


def test_overdrawing_and_the_runs_length_are_limits_too():
    solvers = [ef.Euler, lambda dt: ef.Euler(dt, negatives="raise"), ef.Adaptive]
    study = pickle.loads(pickle.dumps(ef.step_size_study(DECAY.replace(k=3), 20, solvers, [0.1])))
    found = study.longest_step(math.inf)
    assert list(found.index) == ["Euler", "Euler #2"]
    assert ((found > 0.332) & (found <= 1 / 3)).all()
    assert ef.step_size_study(GROWTH, 20, ef.Euler, [1]).longest_step(1e-6).item() == 20


def test_the_limits_of_implicit_steps():
    solvers = [ef.BackwardEuler, ef.Trapezoid(1), ef.Patankar]
    study = ef.step_size_study(DECAY.replace(k=1), 8, solvers, [0.5], record_every=8)
    assert list(study.longest_step(1)) == approx([8, 2, 8], rel=2e-3)  # only one can overdraw


def test_steps_that_land_on_a_jump_do_not_mislead():
    model = GROWTH.replace(X=100, speed=lambda s: 1.0 if s.t >= 2 else 0.0)
    study = ef.step_size_study(model, 4, ef.Euler, [2, 1, 0.5])
    assert study.table["error"].max() < 1e-8
    # The jump is seen at the next step. That is first over 0.3 days late when it is the seventh.
    assert study.longest_step(3e-3).item() == approx(2.3 / 7, rel=2e-3)


def test_dear_trials_are_few():
    tried = []
    search = StepSearch(lambda dt: tried.append(dt) or 0.23 * dt, {1.0: 0.23}, 1e-6, 1, (100, 1))
    assert 0.997e-6 < 0.23 * search.longest() <= 1e-6
    assert sum(dt < 1e-4 for dt in tried) <= 5


def test_a_dip_in_the_error_is_not_reached_past_failures():
    def error(dt):
        return dt**2 * abs(dt - 2)

    search = StepSearch(error, {2.0: 0.0, 1.0: 1.0}, 1.1, order=2, span=(100, 1))
    assert search.longest() == approx(optimize.brentq(lambda x: error(x) - 1.1, 1, 1.3), rel=3e-3)


def test_with_an_intervention_and_a_tableau_of_ones_own():
    options = {"interventions": ef.Intervention(ef.Scale("beta", 0.3), when="I > 200", duration=9)}
    study = ef.step_size_study(SIR(), 60, ef.RungeKutta(*THREE_EIGHTHS, 1), [0.5], **options)
    dt = study.longest_step(1e-4).item()
    errors = [
        ef.simulate(SIR(), 60, solver=ef.RungeKutta(*THREE_EIGHTHS, dt * share), **options).states
        - study.reference.states
        for share in (0.5, 0.9, 1, 1.05)
    ]
    assert [x.abs().max().max() <= 0.1 for x in errors] == [True, True, True, False]


def test_a_walk_takes_the_same_steps_in_every_trial():
    class Drifting(ef.models.SIR):
        beta = ef.Parameter(ef.RandomWalk(0.4, sd=0.3, every=7))

    study = ef.step_size_study(Drifting(), 30, ef.RK4, [1], seed=4)
    dt = pickle.loads(pickle.dumps(study)).longest_step(1e-4).item()
    states = ef.simulate(Drifting(), 30, solver=ef.RK4(dt), seed=4).states
    assert 0.08 < (states - study.reference.states).abs().max().max() <= 0.1


def test_chain_binomial():
    model = ef.Model(
        A=ef.Compartment(1000),
        B=ef.Compartment(),
        first=ef.Flow("A", "B", rate=1),
        second=ef.Flow("B", None, rate=1),
    )
    study = ef.step_size_study(model, 2, ef.ChainBinomial, [0.25], seed=1, replicates=20)
    dt = study.longest_step(0.1).item()
    again = ef.step_size_study(model, 2, ef.ChainBinomial, [dt, 1.003 * dt], seed=1, replicates=20)
    assert list(again.table["error"] <= 0.1) == [False, True]
    with pytest.raises(ef.ModelError, match="Raise replicates"):
        study.longest_step(1e-4)


def test_where_there_is_no_answer():
    study = ef.step_size_study(DECAY, 20, [ef.Euler, ef.RK4], [1])
    with pytest.warns(ef.ModelWarning, match="Euler would take over 100,000,000 steps"):
        assert list(study.longest_step(1e-9).isna()) == [True, False]
    for tolerance, message in ((1e-16, "cannot judge"), (0, "above 0"), ("small", "above 0")):
        with pytest.raises(ef.ModelError, match=message):
            study.longest_step(tolerance)
    with pytest.raises(ef.ModelError, match="no solver with a fixed step"):
        ef.step_size_study(DECAY, 20, ef.Adaptive).longest_step(1e-3)
