"""Orders of accuracy, overdraws, total flows, troughs and stiffness."""

import math
import re

import numpy as np
import pytest
from helpers import (
    ACCURATE,
    BASE,
    DECAY,
    DETERMINISTIC,
    GROWTH,
    STOCHASTIC,
    THREE_EIGHTHS,
    each,
    exact,
    sir,
)
from pytest import approx
from scipy.integrate import RK45

import epiframe as ef
from epiframe.models import SIR, Pertussis

METHODS = [
    (ef.Euler, 1, 0.02),
    (ef.Heun, 2, 0.1),
    (ef.BackwardEuler, 1, 0.02),
    (ef.Trapezoid, 2, 0.1),
    (ef.Patankar, 2, 0.1),
    (ef.RK4, 4, 0.4),
    (lambda dt: ef.RungeKutta(*THREE_EIGHTHS, dt), 4, 0.4),
    (lambda dt: ef.RungeKutta(RK45.A, RK45.B, RK45.C, dt), 5, 0.4),
]


@pytest.mark.parametrize(("method", "order", "dt"), METHODS)
@pytest.mark.parametrize("has_event", [False, True])
def test_order_of_accuracy(method, order, dt, has_event):
    def crossing(_, y):
        return y[1] - 100

    crossing.terminal = has_event
    solution = exact(sir(0.5), [999, 1, 0], 24, events=crossing, rtol=1e-13)
    if has_event:
        solution = exact(sir(0.25), solution.y[:, -1], (solution.t[-1], 24), rtol=1e-13)
    rules = [ef.Intervention(ef.Scale("beta", 0.5), when="I > 100")] * has_event
    finals = [
        ef.simulate(SIR(), 24, interventions=rules, solver=method(dt / k)).states.iloc[-1]
        for k in (1, 2, 4)
    ]
    errors = np.abs(np.array(finals) - solution.y[:, -1]).max(axis=1)
    assert np.log2(errors[:-1] / errors[1:]) == approx(order, abs=0.2)
    assert method(dt).order == order


@pytest.mark.parametrize(("method", "order", "dt"), METHODS[:-1])
def test_rows_between_steps_keep_the_order(method, order, dt):
    errors = []
    for step in (dt, dt / 2):
        result = ef.simulate(SIR(), 24, solver=method(step), record_every=0.0137)
        errors.append(
            np.abs(result.states - exact(sir(0.5), [999, 1, 0], 24).sol(result.time).T).max().max()
        )
    assert math.log2(errors[0] / errors[1]) == approx(order, abs=0.2)


def test_a_step_that_does_not_divide_the_run():
    result = ef.simulate(DECAY, 7, solver=ef.Euler(0.07), record_every=0.07)
    assert len(result.states) == 101
    assert result.time[-1] == 7
    assert result["X"].iloc[-1] == approx(1000 * 0.993**100, rel=1e-13)


def test_the_last_row_is_the_end_of_the_run():
    result = ef.simulate(DECAY, 2.5, solver=ef.Euler(1))
    assert list(result.time) == [0, 1, 2, 2.5]
    assert list(result["X"]) == approx([1000, 900, 810, 810 * 0.95])


@pytest.mark.parametrize("people", [100, 1])
def test_a_deep_trough(people):
    deaths = {f"death_{name}": ef.Flow(name, None, rate=1 / 25550) for name in "SIR"}
    model = SIR(
        S=0.99 * people, I=0.01 * people, births=ef.Flow(None, "S", total=people / 25550), **deaths
    )
    return_of = ef.Intervention(when=f"I > {0.005 * people}", start=1000)
    result = ef.simulate(model, 15_000, interventions=[return_of])
    assert result["I"].min() == approx(2e-113 * people, rel=0.3, abs=0)
    assert list(result.events["time"]) == approx([11_482.91], abs=0.01)
    assert (result.flows["infection"] > 0).all()


@each(ACCURATE)
def test_a_count_is_not_a_rate(solver):
    assert ef.simulate(BASE, 31, solver=solver).flows["infection"].iloc[30] == approx(
        1317.674667, rel=2e-6
    )


@each(DETERMINISTIC)
def test_doses_run_out(solver):
    model = ef.Model(S=ef.Compartment(1000), V=ef.Compartment(), doses=ef.Flow("S", "V", total=300))
    result = ef.simulate(model, 10, solver=solver, interventions=[ef.Intervention(when="S <= 0")])
    assert list(result.events["time"]) == approx([10 / 3])
    assert list(result["S"]) == approx([1000, 700, 400, 100] + [0] * 7, abs=1e-9)
    assert result["V"].iloc[-1] == approx(1000, abs=1e-9)


@each(ACCURATE)
def test_an_empty_source_passes_on_what_arrives_until_more_does(solver):
    model = ef.Model(
        **{name: ef.Compartment() for name in "ABCD"},
        arrivals=ef.Flow(None, "A", total="t"),
        to_b=ef.Flow("A", "B", total=4),
        to_d=ef.Flow("A", "D", total=2),
        to_c=ef.Flow("B", "C", total=9),
    )
    states = ef.simulate(model, 10, solver=solver).states
    assert list(states.iloc[6]) == approx([0, 0, 12, 6], abs=1e-6)
    assert list(states.iloc[10]) == approx([8, 0, 28, 14], abs=1e-6)


@each(DETERMINISTIC)
def test_total_flows_in_a_loop(solver):
    flows = {"out": ef.Flow("A", "B", total=30), "back": ef.Flow("B", "A", total=10)}
    result = ef.simulate(
        ef.Model(A=ef.Compartment(100), B=ef.Compartment(), **flows), 9, solver=solver
    )
    assert list(result.states.iloc[-1]) == approx([0, 100], abs=1e-8)
    assert list(result.flows.iloc[-1]) == approx([10, 10])


@pytest.mark.parametrize("method", [ef.Euler, ef.Heun, ef.RK4])
def test_limiting_conserves_people_and_shares_them_fairly(method):
    exits = {"to_b": ef.Flow("A", "B", rate=6), "to_c": ef.Flow("A", "C", rate=2)}
    model = ef.Model(A=ef.Compartment(100), B=ef.Compartment(), C=ef.Compartment(), **exits)
    with pytest.warns(ef.StepSizeWarning, match="overdraws A on day 0") as caught:
        result = ef.simulate(model, 3, solver=method(1), record_every=0.25)
    assert len(caught) == 1
    assert list(result.states.iloc[-1]) == approx([0, 75, 25])
    np.testing.assert_allclose(result["N"], 100)


def test_the_step_that_the_warning_suggests_is_safe():
    with pytest.warns(ef.StepSizeWarning) as caught:
        ef.simulate(Pertussis(kappa=50), 100, solver=ef.Euler(1))
    safe = float(re.search(r"dt=([\d.]+)", str(caught[0].message))[1])
    assert 0.01 < safe < 0.1
    assert (ef.simulate(Pertussis(kappa=50), 100, solver=ef.Euler(safe))["W"].iloc[1:] > 0).all()


def test_one_warning_a_run_even_when_stepping():
    simulator = ef.Simulator(
        DECAY.replace(k=2, more=ef.Flow(None, "X", total=5)), solver=ef.Euler(1)
    )
    with pytest.warns(ef.StepSizeWarning) as caught:
        [simulator.step() for _ in range(6)]
    assert len(caught) == 1


def test_raising_on_an_overdraw_keeps_the_rows():
    with pytest.raises(ef.SimulationError, match="overdraws X on day 4") as caught:
        ef.simulate(DECAY.replace(k="0.3 * t"), 10, solver=ef.Euler(1, negatives="raise"))
    assert list(caught.value.result.time) == [0, 1, 2, 3, 4]


def stiff():
    flows = {"there": ef.Flow("A", "B", rate=1e7), "back": ef.Flow("B", "A", rate=1e7)}
    return ef.Model(
        A=ef.Compartment(100), B=ef.Compartment(), out=ef.Flow("B", None, rate=0.2), **flows
    )


@each([ef.Adaptive(), ef.Stiff(), ef.LSODA()])
def test_a_stiff_model_is_solved(solver):
    people = ef.simulate(stiff(), 100, solver=solver)["N"].iloc[-1]
    assert people == approx(100 * math.exp(-10), rel=1e-5)


def test_a_loose_tolerance_still_conserves_people():
    states = ef.simulate(SIR(beta=3, gamma=1), 200, solver=ef.Adaptive(1e-3, atol=1)).states
    assert states.min().min() >= 0
    assert states.iloc[-1].sum() == approx(1000, abs=1e-8)


@each(DETERMINISTIC + STOCHASTIC)
@pytest.mark.parametrize(
    ("rate", "fault"), [("0.1 - 0.01 * t", "negative"), ("sqrt(10 - t) / 100", "not finite")]
)
def test_a_rate_that_goes_wrong_names_its_flow_and_day(solver, rate, fault):
    with pytest.raises(
        ef.SimulationError, match=f"Flow 'loss'.*{fault}.*day (10|9.[789])"
    ) as caught:
        ef.simulate(DECAY.replace(k=rate), 50, solver=solver, seed=1)
    assert 10 <= len(caught.value.result.states) <= 12


@each(DETERMINISTIC)
def test_growth_without_bound_is_an_error(solver):
    with pytest.raises(ef.SimulationError, match="'gain'"):
        ef.simulate(GROWTH.replace(X=1, speed="X * X"), 50, solver=solver)


def test_a_rate_that_only_tends_to_zero_is_no_error():
    assert ef.simulate(GROWTH.replace(X=1, speed="X * (1 - X / 500)"), 1000)["X"].iloc[
        -1
    ] == approx(500)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ef.Euler(0),
        lambda: ef.RK4(-1),
        lambda: ef.Heun(math.nan),
        lambda: ef.ChainBinomial("1"),
        lambda: ef.Euler(1, negatives="clip"),
        lambda: ef.Adaptive(rtol=0),
        lambda: ef.LSODA(atol=-1),
        lambda: ef.RungeKutta([[1]], [1], [1], 1),
        lambda: ef.RungeKutta([[0, 0], [1, 0]], [1, 1], [0, 1], 1),
        lambda: ef.RungeKutta([[0, 0], [1, 0]], [0.5, 0.5], [0, 0.5], 1),
        lambda: ef.simulate(BASE, 1, solver=ef.Euler),
        lambda: ef.simulate(BASE, 1, solver="rk4"),
    ],
)
def test_bad_solvers_are_refused(make):
    with pytest.raises(ef.ModelError):
        make()


@each([ef.RK4(0.3), ef.Heun(0.7), ef.Gillespie()])
@pytest.mark.parametrize("rate", ["sqrt(1 - t / 10)", lambda s: math.sqrt(1 - s.t / 10)])
def test_a_rate_need_not_exist_past_the_end(solver, rate):
    model = DECAY.replace(X=200, k=rate, loss="0.1 * k")
    result = ef.simulate(model, 10, solver=solver, seed=1)
    assert result["X"].iloc[-1] == approx(200 * np.exp(-2 / 3), rel=0.15)
    with pytest.raises((ef.SimulationError, ValueError)):
        ef.simulate(model, 10.5, solver=solver, seed=1)


def test_a_function_that_switches_endlessly_is_no_hang():
    admission = ef.Flow(None, "X", total=lambda s: 200 if s.X < 20 else 0)
    with pytest.raises(ef.SimulationError, match="switching endlessly") as failure:
        ef.simulate(DECAY.replace(X=0, admission=admission), 100)
    assert failure.value.result["X"].iloc[-1] == approx(20)
