"""Located crossings: none missed, none doubled, none out of order."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ACCURATE,
    BASE,
    DECAY,
    DETERMINISTIC,
    GROWTH,
    STOCHASTIC,
    each,
    events_of,
    exact,
    sir,
)
from pytest import approx
from scipy.optimize import brentq

import epiframe as ef


def days(model, end, solver=None, **rule):
    watch = ef.Intervention(*rule.pop("actions", ()), **rule)
    return list(
        ef.simulate(model, end, interventions=[watch], solver=solver, seed=1).events["time"]
    )


@pytest.mark.parametrize("when", ["I > 300000", "I / N > 0.3", lambda s: s.I > 300_000])
def test_a_crossing_that_comes_and_goes(when):
    assert days(BASE, 200, when=when, repeat=True) == approx([60.831900, 62.005704], abs=1e-5)


def test_a_crossing_within_one_fixed_step():
    assert days(BASE, 200, ef.RK4(3), when="I > 300000", repeat=True) == approx(
        [60.8, 62.0], abs=0.2
    )


def test_a_threshold_just_under_the_peak():
    peak = 1e6 * (1 - (1 + math.log(3 * 0.99999)) / 3)
    assert len(days(BASE, 200, ef.Adaptive(1e-11), when=f"I > {peak - 0.01}", repeat=True)) == 2
    assert days(BASE, 200, ef.Adaptive(1e-11), when=f"I > {peak + 0.01}") == []


def test_two_crossings_in_one_step_fire_in_time_order():
    rules = [ef.Intervention(when=f"I > {level}", name=str(level)) for level in (1001, 1000)]
    events = ef.simulate(BASE, 50, interventions=rules, solver=ef.RK4(2)).events
    assert list(events["intervention"]) == ["1000", "1001"]
    assert list(events["time"]) == approx([23.036830, 23.041839], abs=5e-3)
    located = ef.simulate(BASE, 50, interventions=rules).events
    assert list(located["time"]) == approx([23.036830, 23.041839], abs=1e-6)


@each(ACCURATE)
@pytest.mark.parametrize(
    ("rate", "interventions"),
    [
        (0, [ef.Intervention(ef.Set("k", 0.5), start=100, end=100.5)]),
        (pd.Series({0: 0, 100: 0.5, 100.5: 0}), []),
        (ef.where((ef.t >= 100) & (ef.t < 100.5), 0.5, 0), []),
        ("0.5 * (100 < t <= 100.5)", []),
    ],
)
def test_a_short_window(solver, rate, interventions):
    result = ef.simulate(DECAY.replace(k=rate), 365, interventions=interventions, solver=solver)
    assert result["X"].iloc[-1] == approx(778.800783, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        (lambda s: 0.5 * (100 <= s.t < 100.5), 0.25),
        ("exp(-(t - 200) ** 2)", math.sqrt(math.pi)),
        ("maximum(0, 1 - abs(t - 200))", 1),
        ("where(t % 7 < 0.1, 0.1, 0)", 0.53),
    ],
)
def test_short_pulses_are_not_stepped_over(rate, hazard):
    assert ef.simulate(DECAY.replace(k=rate), 365)["X"].iloc[-1] == approx(
        1000 * math.exp(-hazard), rel=1e-5
    )


@pytest.mark.parametrize("when", ["X >= 5", "X > 5", "X == 5", "t > 5", "t >= 5"])
@pytest.mark.parametrize("solver", [ef.Euler(1), ef.Euler(0.1), ef.RK4(1), None])
def test_a_root_on_the_grid_fires_once(when, solver):
    faster = ef.Intervention(ef.Set("speed", 2), when=when)
    result = ef.simulate(GROWTH, 10, interventions=[faster], solver=solver)
    assert list(result.events["time"]) == approx([5], abs=1e-10)
    assert list(result.time) == list(range(11))
    assert result["X"].iloc[-1] == approx(15)
    assert result.parameters["speed"].iloc[5] == 2


def test_true_from_the_start():
    result = ef.simulate(
        BASE, 10, interventions=[ef.Intervention(ef.Scale("beta", 0), when="I > 5")]
    )
    assert list(result.events["time"]) == [0]
    assert result["I"].iloc[-1] == approx(3.678794, abs=1e-6)


@each(ACCURATE)
def test_on_and_off(solver):
    rule = {
        "actions": [ef.Scale("beta", 0.2)],
        "when": "I > 10000",
        "until": "I < 2000",
        "repeat": True,
    }
    assert days(BASE, 120, solver, **rule) == approx(
        [34.6524, 73.5902, 82.0297, 119.6989], abs=1e-4
    )


@each(DETERMINISTIC)
@pytest.mark.parametrize("until", ["I < 10000", None])
def test_endless_switching_names_the_cures(solver, until):
    rule = ef.Intervention(
        ef.Scale("beta", 0.2), when="I > 10000", until=until, repeat=True, name="yo-yo"
    )
    with pytest.raises(
        ef.SimulationError, match=r"'yo-yo'.*day 3\d.*gap.*min_duration.*review_every"
    ) as caught:
        ef.simulate(BASE, 200, interventions=[rule], solver=solver)
    assert len(caught.value.result.states) > 34


@pytest.mark.parametrize("cure", [{"min_duration": 1}, {"review_every": 1}])
def test_the_cures_work(cure):
    rule = {
        "actions": [ef.Scale("beta", 0.2)],
        "when": "I > 10000",
        "until": "I < 10000",
        "repeat": True,
    }
    assert 10 < len(days(BASE, 100, **rule, **cure)) < 140


def test_a_rate_that_undoes_its_own_condition():
    model = BASE.replace(beta="where(I > 10000, 0.06, 0.3)")
    with pytest.raises(ef.SimulationError, match="'infection' switches endlessly on day 34"):
        ef.simulate(model, 100)
    assert ef.simulate(model, 100, solver=ef.Euler(0.1))["I"].iloc[-1] == approx(10_000, rel=0.03)


@each(DETERMINISTIC + STOCHASTIC)
def test_an_oscillating_condition_while_nothing_else_moves(solver):
    found = days(
        DECAY.replace(k=0), 700, solver, when="cos(2 * pi * (t - 1) / 7) > 0.9999", repeat=True
    )
    half = 7 * math.acos(0.9999) / (2 * math.pi)
    assert found == approx(
        [1 + 7 * week + side for week in range(100) for side in (-half, half)], abs=1e-8
    )


def test_a_compound_condition_waits_for_all_of_it():
    solution = exact(sir(), [999_990, 10, 0], 200).sol
    falls = brentq(lambda t: solution(t)[1] - 1e5, 70, 200)
    assert days(BASE, 200, when="I < 1e5 and t > 55") == approx([falls], abs=1e-6)
    assert days(BASE, 200, when="I > 1e5 and t > 55") == [55]


def test_a_condition_that_never_fires_leaves_a_fixed_step_alone():
    rules = [
        ef.Intervention(ef.Stop(), when="I > 1000 and t > 1e6", start=2.5),
        ef.Intervention(ef.Stop(), when="I < 0", review_every=0.7),
    ]
    watched, plain = (
        ef.simulate(BASE, 100, interventions=x, solver=ef.Euler(1)) for x in (rules, [])
    )
    pd.testing.assert_frame_equal(watched.states, plain.states, check_exact=True)


def test_a_gap_that_is_only_rounding_does_not_hang():
    assert days(BASE, 3000, when="S + I + R - 1000000 > 1e-3") == []
    assert len(days(BASE, 3000, when="N != N")) == 0


def test_an_event_splits_one_step_and_the_grid_goes_on():
    stop = ef.Intervention(ef.Set("k", 0.2), when="X <= 855")
    result = ef.simulate(DECAY, 3, interventions=[stop], solver=ef.Euler(1))
    assert events_of(result) == [("set k", "start", 1.5)]
    np.testing.assert_allclose(result["X"], [1000, 900, 855 * 0.9, 855 * 0.9 * 0.8])


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.Euler(0.1), ef.Heun(0.7), ef.RK4(1), ef.RK4(0.5)])
def test_rounding_does_not_decide_a_threshold_that_is_met_exactly(solver):
    assert days(GROWTH, 20, solver, when="X >= 5", review_every=1) == [5]
    assert days(GROWTH, 20, solver, when="X > 5", review_every=1) == [6]
    assert days(GROWTH, 20, solver, when="t >= 2.1", review_every=0.7) == [2.1]
    assert days(GROWTH.replace(speed=10), 20, solver, when="recent(gain, 7) >= 70") == [7]
    rules = [ef.Intervention(when="X >= 5", name="first"), ef.Intervention(start=5, name="second")]
    assert events_of(ef.simulate(GROWTH, 5, rules, solver=solver)) == [
        ("first", "start", 5),
        ("second", "start", 5),
    ]


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("1000 < I < 1001", lambda s: 1000 < s.I < 1001),
        ("I / N > 0.300465", lambda s: s.I / s.N > 0.300465),
    ],
)
def test_a_function_finds_the_narrow_windows_that_a_string_does(text, function):
    expected = days(BASE, 70, when=text, repeat=True)
    assert len(expected) == 2
    assert days(BASE, 70, when=function, repeat=True) == approx(expected, abs=1e-6)


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff()])
def test_a_narrow_spike_made_of_corners(solver):
    spike = "maximum(0, 1 - 100 * abs(t - 100.3))"
    assert ef.simulate(DECAY.replace(k=spike), 365, solver=solver)["X"].iloc[-1] == approx(
        1000 * math.exp(-0.01)
    )
    assert days(DECAY, 365, solver, when=f"{spike} > 0.5", repeat=True) == approx(
        [100.295, 100.305]
    )
