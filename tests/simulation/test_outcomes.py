"""Outcomes against closed forms."""

import math

import numpy as np
import pytest
from helpers import (
    ACCURATE,
    BASE,
    DECAY,
    DETERMINISTIC,
    GROWTH,
    ORDERS,
    STOCHASTIC,
    each,
    exact,
    sir,
)
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import epiframe as ef

SOLUTION = exact(sir(), [999_990, 10, 0], 300, rtol=1e-13).sol


def measure(outcome, model=BASE, until=300, **options):
    options = {"record_every": 100, "seed": 1} | options
    return ef.simulate(model, until, outcomes={"x": outcome}, **options).outcomes["x"]


@each(ACCURATE)
@pytest.mark.parametrize("shape", [lambda x: x, lambda x: x * x / ef.N])
def test_peaks_are_found_between_rows(solver, shape):
    height = 1e6 * (1 - (1 + math.log(3 * 0.99999)) / 3)
    day = brentq(lambda t: SOLUTION(t)[0] - 1e6 / 3, 0, 300)
    expression = shape(BASE.I)
    assert measure(ef.Peak(expression), solver=solver) == approx(
        height if expression is BASE.I else height**2 / 1e6, rel=1e-6
    )
    assert measure(ef.PeakTime(expression), solver=solver) == approx(day, abs=1e-5)


@each(DETERMINISTIC)
def test_peaks_at_the_ends_and_at_events(solver):
    cull = [ef.Intervention(ef.Move("X", None, fraction=1), start=6.25)]
    assert measure(ef.Peak("X"), GROWTH, 7.5, solver=solver) == approx(7.5)
    assert measure(ef.PeakTime("X"), DECAY, 7.5, solver=solver) == 0
    assert measure(
        ef.Peak("X") + ef.PeakTime("X"), GROWTH, 9, solver=solver, interventions=cull
    ) == approx(12.5)


def test_the_highest_of_many_peaks_within_one_step():
    wavy = "sin(t) * exp(-((t - 102.1018) / 50) ** 2)"
    assert measure(ef.PeakTime(wavy), GROWTH) == approx(32.5 * math.pi, abs=1e-5)


@each(ACCURATE)
def test_totals_durations_and_integrals_with_corners(solver):
    over, under = (brentq(lambda t: SOLUTION(t)[1] - 2e5, *ends) for ends in ((0, 61), (62, 300)))
    excess = quad(lambda t: SOLUTION(t)[1] - 2e5, over, under)[0]
    for outcome, expected in [
        (ef.Total("infection") + ef.Final("S"), 999_990),
        (ef.Integral("I") * BASE.gamma, SOLUTION(300)[2]),
        (ef.Duration("I > 2e5"), under - over),
        (ef.Integral("I > 2e5"), under - over),
        (ef.Integral("maximum(I - 2e5, 0)"), excess),
        (ef.Integral(lambda s: max(s.I - 2e5, 0)), excess),
    ]:
        assert measure(outcome, solver=solver) == approx(expected, rel=2e-6)


@pytest.mark.parametrize(("method", "order"), ORDERS)
def test_integrals_have_the_solvers_order(method, order):
    true = quad(lambda t: (1000 * math.exp(-0.1 * t)) ** 2 * 1.5 ** (-t / 365.25), 0, 20)[0]
    errors = [
        measure(ef.Integral("X * X", 0.5), DECAY, 20, solver=method(dt)) - true
        for dt in (0.5, 0.25)
    ]
    assert math.log2(errors[0] / errors[1]) == approx(order, abs=0.1)


def test_the_textbook_sum_counts_each_step_once():
    rules = [ef.Intervention(start=2.2), ef.Intervention(when="X > 3")]
    total = measure(
        ef.Integral("X", rule="steps"), GROWTH, 5, solver=ef.Euler(0.5), interventions=rules
    )
    assert total == approx(0.5 * np.arange(0, 5.1, 0.5).sum())


@each(DETERMINISTIC + STOCHASTIC)
@pytest.mark.parametrize("discount", [0, 0.035])
def test_spending(solver, discount):
    rules = [
        ef.Intervention(
            start=100, duration=30, period=400, cost_per_day=7, cost_once="50 * k", name="a"
        ),
        ef.Intervention(start=1000, cost_per_day="t", name="b"),
    ]
    options = {
        "model": DECAY.replace(k=2, loss=0),
        "until": 1010,
        "interventions": rules,
        "solver": solver,
    }

    def weight(t):
        return (1 + discount) ** (-t / 365.25)

    expected = sum(
        100 * weight(day) + 7 * quad(weight, day, day + 30)[0] for day in (100, 500, 900)
    )
    expected += quad(lambda t: t * weight(t), 1000, 1010)[0]
    # A left sum of a rising cost lags by half a step, and a right sum leads by as much.
    lag = {ef.Euler(0.3): 0.15, ef.BackwardEuler(0.3): -0.15}.get(solver, 0)
    expected -= lag * (1010 * weight(1010) - 1000 * weight(1000))
    assert measure(ef.Spend(discount), **options) == approx(expected, abs=0.03 if lag else 1e-4)
    assert measure(ef.DaysActive("a") + ef.DaysActive("b"), **options) == approx(100)
    assert measure(ef.Activations(rules[0]), **options) == 3


@each(STOCHASTIC)
def test_outcomes_of_a_jumping_state(solver):
    outcomes = {"peak": ef.Peak("I"), "sum": ef.Integral("I"), "long": ef.Duration("I > 20")}
    model = ef.models.SIR(S=95, I=5)
    result = ef.simulate(model, 30, solver=solver, seed=2, record_every=0.0005, outcomes=outcomes)
    ill = result["I"].iloc[:-1]
    assert list(result.outcomes) == approx(
        [ill.max(), ill.sum() / 2000, (ill > 20).sum() / 2000], rel=1e-3
    )
    assert measure(ef.Peak("I"), model, 30, solver=solver, seed=2) == ill.max()


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (ef.Peak("J"), "Outcome 'x'.*'J'"),
        (ef.Total("I"), "'I' is not a flow"),
        (ef.Peak("I") / ef.N, "ef.Final"),
        (BASE.I, "ef.Final"),
        ("I", "such as ef.Peak"),
        (ef.Peak(ef.Peak("I")), "only stand in an outcome"),
        (ef.Duration("I"), "not a condition"),
        (ef.DaysActive("lockdown"), "unknown intervention"),
        (ef.Integral("I", rule="steps"), "fixed step"),
        (ef.Spend(-0.1), "discount"),
        (ef.Spend(3.5), "3.5% is 0.035"),
    ],
)
def test_mistakes(outcome, message):
    with pytest.raises(ef.ModelError, match=message):
        measure(outcome)


def test_the_peak_time_of_a_constant_is_not_left_to_rounding():
    assert ef.simulate(BASE, 200, outcomes={"day": ef.PeakTime("N")}).outcomes["day"] == 0


def test_outcomes_that_are_written_alike_are_both_kept():
    found = ef.simulate(DECAY, 900, outcomes=[ef.Integral("X"), ef.Integral("X", 0.5)]).outcomes
    assert list(found.index) == ["Integral(X)", "Integral(X) #2"]
    assert list(found) == approx([1e4, 1000 / (0.1 + math.log(1.5) / 365.25)])
