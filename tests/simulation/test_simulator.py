"""Stepping, forking, adding, applying, resetting and pickling."""

import math
import pickle
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import BASE, DETERMINISTIC, GROWTH, STOCHASTIC, each, events_of
from pytest import approx

import epiframe as ef

MODEL = ef.models.SIRS(
    S=4990, I=10, beta=pd.Series({0: 0.5, 12.3: 0.45}), weekly="recent(infection, 7)"
)
RULES = [
    ef.Intervention(
        ef.Scale("beta", 0.1), when="I > 300", until="I < 200", repeat=True, ramp=1.5, name="cut"
    ),
    ef.Intervention(
        ef.Move("S", "R", fraction=0.05), start=4.4, period=9, name="doses", cost_once=5
    ),
]
OUTCOMES = {"peak": ef.Peak("I"), "ill": ef.Integral("I"), "off": ef.DaysActive("cut") + ef.Spend()}


def simulator(solver, rules=RULES, model=MODEL, outcomes=OUTCOMES):
    return ef.Simulator(model, rules, solver=solver, seed=3, outcomes=outcomes, record_every=0.5)


def assert_same(one, other, solver, *, exactly=True):
    is_exact = exactly and not isinstance(solver, (ef.Adaptive, ef.LSODA, ef.Stiff))
    tolerance = (
        {"rtol": 0, "atol": 0} if is_exact else {"rtol": 2e-5 if exactly else 1e-5, "atol": 1e-6}
    )
    for table in ("states", "flows", "parameters", "derived", "outcomes"):
        np.testing.assert_allclose(
            getattr(one, table), getattr(other, table), **tolerance, err_msg=table
        )
    np.testing.assert_allclose(one.events["time"], other.events["time"], **tolerance)


@each(DETERMINISTIC + STOCHASTIC)
def test_stepping_pausing_forking_and_pickling_change_nothing(solver):
    interrupted = simulator(solver)
    for _ in range(11):
        state = interrupted.step()
    pd.testing.assert_series_equal(state, interrupted.result.states.iloc[-1], check_names=False)
    interrupted.run(9.13)
    interrupted = interrupted.fork()
    interrupted.run(15.77)
    interrupted = pickle.loads(pickle.dumps(interrupted))
    assert interrupted.time == 15.77
    assert_same(interrupted.run(40), simulator(solver).run(40), solver)


@each(DETERMINISTIC + STOCHASTIC)
@pytest.mark.parametrize("day", [0, 10, 10.13])
def test_adding_later_is_declaring_from_the_start(solver, day):
    late = ef.Intervention(
        ef.Set("gamma", 0.3), when="recent(recovery, 3) > 50", start=11, name="late"
    )
    model = (
        MODEL.replace(weekly=None)
        if isinstance(solver, (ef.Adaptive, ef.LSODA, ef.Stiff))
        else MODEL
    )
    branch = simulator(solver, model=model)
    branch.run(day)
    branch.add(late)
    assert_same(
        branch.run(30), simulator(solver, [*RULES, late], model).run(30), solver, exactly=False
    )


@each(DETERMINISTIC + STOCHASTIC)
def test_applying_is_an_intervention_that_starts_now(solver):
    actions = ef.Scale("gamma", 2), ef.Move("I", "R", count=3)
    branch = simulator(solver)
    branch.run(7.31)
    branch.apply(*actions)
    assert branch.parameters["gamma"] == 0.2
    assert branch.active[-1] == "scale gamma, move I to R"
    declared = simulator(solver, [*RULES, ef.Intervention(*actions, start=7.31)])
    assert_same(branch.run(30), declared.run(30), solver, exactly=False)


def test_a_control_loop_of_many_applies():
    sim = ef.Simulator(GROWTH, solver=ef.Euler(1))
    for day in range(60):
        sim.apply(ef.Set("speed", day))
        sim.step()
    result = sim.result
    assert result["X"].iloc[-1] == sum(range(60))
    assert list(result["speed"].iloc[:-1]) == list(range(60))
    assert len(result.events) == len(set(sim.active)) == 60


def test_a_fork_and_earlier_results_are_left_alone():
    parent = simulator(ef.Euler(0.25))
    before = parent.run(10)
    branch = parent.fork()
    branch.apply(ef.Move("S", "R", fraction=1))
    branch.run(30)
    assert_same(parent.fork().run(30), simulator(ef.Euler(0.25)).run(30), None)
    parent.apply(ef.Set("I", 0))
    parent.run(11)
    assert_same(before, simulator(ef.Euler(0.25)).run(10), None)


def test_reset_forgets_all_but_the_seed():
    sim = ef.Simulator(BASE, solver=ef.Gillespie())
    first = sim.run(20).states
    sim.apply(ef.Scale("beta", 0))
    sim.reset()
    assert (sim.time, sim.active) == (0, ())
    pd.testing.assert_frame_equal(sim.run(20).states, first)


def test_what_a_simulator_says_about_now():
    sim = ef.Simulator(
        BASE, [ef.Intervention(ef.Scale("beta", 0.5), end=2, name="early")], start="2021-02-27"
    )
    assert (sim.state["I"], sim.parameters["beta"], sim.active) == (10, 0.15, ("early",))
    result = sim.run("2021-03-02")
    assert (sim.time, sim.date, sim.parameters["beta"], sim.active) == (
        3,
        pd.Timestamp("2021-03-02"),
        0.3,
        (),
    )
    assert events_of(result) == [("early", "start", 0), ("early", "end", 2)]


def test_a_refusal_leaves_the_simulator_as_it_was():
    sim = ef.Simulator(GROWTH)
    sim.run(5)
    mistakes = [
        lambda: sim.apply(ef.Scale("sped", 2)),
        lambda: sim.add(ef.Intervention(end=3)),
        lambda: sim.run(4),
        lambda: sim.run(float("inf")),
        lambda: sim.run(1e15),
    ]
    for mistake in mistakes:
        with pytest.raises(ef.ModelError):
            mistake()
    assert sim.run(6)["X"].iloc[-1] == approx(6)
    assert sim.result.events.empty


@pytest.mark.parametrize(
    ("until", "options", "message"),
    [
        (-1, {}, "before it starts"),
        ("2019-01-01", {}, "before it starts"),
        (1000, {"record_every": 1e-9}, "memory.*record_every"),
        (1, {"record_every": 0}, "record_every"),
        (1, {"intervention": []}, "Did you mean 'interventions'"),
        (1, {"seed": -1}, "seed"),
    ],
)
def test_bad_options(until, options, message):
    with pytest.raises(ef.ModelError, match=message):
        ef.simulate(BASE, until, **options)


@pytest.mark.parametrize(
    ("speed", "solver"),
    [(1, ef.Euler(1e-6)), (lambda s: 1, ef.Euler(1e-3)), ("1 + 0 * exp(t / 1e9)", ef.LSODA())],
)
def test_ctrl_c_leaves_the_simulator_usable(speed, solver):
    sim = ef.Simulator(GROWTH.replace(speed=speed), solver=solver, record_every=10)
    sim.run(0)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        sim.run(2e6)
    assert 0 < sim.time < 2e6
    result = sim.run(sim.time + 0.01)
    np.testing.assert_allclose(result["X"], result.time, rtol=1e-6)


@each([ef.Adaptive(), ef.RK4(0.7), ef.Stiff(), ef.LSODA(), *STOCHASTIC])
def test_applying_new_numbers_each_day_is_applying_them_to_a_fork(solver):
    """A fork lowers its first apply afresh, where a loop changes the numbers in place."""
    model = ef.models.SIR(
        S=9900, I=100, watch=ef.Intervention(ef.Scale("gamma", 2), when="I > 300")
    )
    looped = forked = ef.Simulator(model, solver=solver, seed=1)
    forked = forked.fork()
    for day in range(40):
        actions = [ef.Set("beta", 0.3 + day / 200), ef.Move("S", "R", fraction=day / 5000)]
        forked = forked.fork()
        for simulator in (looped, forked):
            simulator.run(day + 0.5)
            simulator.apply(*actions[: 1 + (day > 5)], name="tenth" if day == 10 else None)
    early = looped.result
    for wrong, complaint in [(-1.0, "negative"), (math.nan, "finite|NaN")]:
        with pytest.raises(ef.ModelError, match=complaint):
            looped.apply(ef.Set("beta", wrong), actions[1])
    with pytest.raises(ef.ModelError, match="both are named 'tenth'"):
        looped.apply(*actions, name="tenth")
    assert (looped.active, looped.parameters["beta"]) == (forked.active, 0.495)
    looped.apply(*actions), forked.apply(*actions)
    assert len(early.events) == len(looped.result.events) - 1
    for copied in (pickle.loads(pickle.dumps(looped)), looped):
        found, expected = copied.run(50), forked.run(50)
        np.testing.assert_allclose(found.states, expected.states, rtol=1e-7)
        assert events_of(found) == events_of(expected)


def test_a_call_that_is_repeated_sees_what_has_changed():
    rules, options = [], {"solver": ef.Gillespie()}
    runs = [ef.simulate(BASE, 30, rules, seed=seed, **options) for seed in (1, 2, 1, None, None)]
    assert [runs[0].states.equals(other.states) for other in runs[1:3]] == [False, True]
    assert len({run.seed for run in runs}) == 4
    rules.append(ef.Intervention(ef.Stop(), start=3))
    assert len(ef.simulate(BASE, 30, rules, seed=None, **options).states) == 4
