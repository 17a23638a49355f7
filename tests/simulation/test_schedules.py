"""Interventions keep their own clock, and read each number when it is needed."""

import pandas as pd
import pytest
from helpers import events_of
from pytest import approx

import epiframe as ef
from epiframe import Intervention
from epiframe.models import SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALVE = ef.Scale("beta", 0.5)
MODEL = SIR(
    lag=ef.Parameter(pd.Series({0: 1, 10: 5})), mobility=ef.Parameter(pd.Series({0: 0.9, 10: 0.4}))
)


def days_of(rule, days=250, **options):
    return [time for _, _, time in events_of(ef.simulate(MODEL, days, [rule], **options))]


def test_a_duration_and_a_ramp_count_from_their_date():
    rule = Intervention(HALVE, start="2020-03-23", duration=60, ramp=18)
    result = ef.simulate(SIR(), 90, [rule], start="2020-04-01")
    assert list(result.events.index.strftime("%d %B")) == ["01 April", "22 May"]
    assert list(result["beta"].iloc[[0, 9]]) == approx([0.375, 0.25])


def test_a_period_counts_from_its_date():
    rule = Intervention(HALVE, start="2020-07-20", duration=42, period=365)
    assert days_of(rule, start="2021-02-01") == [169, 211]
    assert days_of(Intervention(HALVE, start=-25, duration=6, period=10, max_times=4)) == [
        0,
        1,
        5,
        11,
    ]


def test_moves_dated_in_the_past():
    move = ef.Move("S", "R", fraction=0.5)
    assert days_of(Intervention(move, start=-3, period=10), days=10) == [7]
    with pytest.warns(ef.ModelWarning, match="done at once"):
        assert ef.simulate(SIR(), 0, [Intervention(move, start=-3)])["R"].item() == 499.5


@pytest.mark.parametrize("ending", [{"duration": 5}, {"end": -2}])
def test_a_schedule_that_is_over_does_nothing(ending):
    with pytest.warns(ef.ModelWarning, match="over before the run"):
        assert days_of(Intervention(HALVE, start=-9, **ending)) == []


def test_numbers_are_read_when_they_are_needed():
    assert days_of(Intervention(HALVE, start=20, delay="lag")) == [25]
    assert days_of(Intervention(HALVE, start=20, duration="t - 10")) == [20, 30]
    assert days_of(Intervention(HALVE, delay="lag", period=20, duration=2), 30) == [1, 3, 25, 27]


def betas(action, model=MODEL, **timing):
    return list(ef.simulate(model, 20, [Intervention(action, **timing)])["beta"].iloc[[5, 15, 20]])


@pytest.mark.parametrize("factor", ["mobility", lambda s: s.mobility])
def test_a_factor_that_moves(factor):
    with pytest.warns(ef.ModelWarning, match="follow=True.*follow=False"):
        assert betas(ef.Scale("beta", factor)) == approx([0.45] * 3)
    assert betas(ef.Scale("beta", factor, follow=False)) == approx([0.45] * 3)
    following = ef.Scale("beta", factor, follow=True)
    assert betas(following, end=18) == approx([0.45, 0.2, 0.5])
    assert betas(following, ramp=20) == approx([0.4875, 0.275, 0.2])


def test_a_followed_factor_can_be_applied_and_can_read_the_state():
    simulator = ef.Simulator(SIR())
    simulator.apply(ef.Scale("infection", "1 - I / N", follow=True))
    simulator.apply(ef.Scale("gamma", 1))
    expected = ef.simulate(SIR(beta="0.5 * (1 - I / N)"), 30)["R"]
    assert list(simulator.run(30)["R"]) == approx(list(expected))


def test_a_value_that_is_set_from_a_moving_one():
    with pytest.warns(ef.ModelWarning, match="mobility moves with time"):
        assert betas(ef.Set("beta", "mobility")) == [0.9] * 3
    with pytest.warns(ef.ModelWarning, match="t moves with time"):
        assert betas(ef.Set("beta", "exp(-t)")) == [1] * 3
    assert betas(ef.Set("beta", "t + 1")) == [1] * 3


def test_an_intervention_given_twice():
    simulator = ef.Simulator(SIR())
    simulator.add(Intervention(HALVE, when=lambda s: s.I > 9))
    with pytest.warns(ef.ModelWarning, match="acts twice"):
        simulator.add(Intervention(HALVE, when=lambda s: s.I > 9))
    simulator.add(Intervention(HALVE, name="a"), Intervention(HALVE, name="b"))
    for _ in range(2):
        simulator.add(Intervention(ef.Move("S", "R", count=5)))
        simulator.step()


def test_applying_new_numbers_day_by_day():
    simulator, rules = ef.Simulator(SIR(), solver=ef.Euler(0.5)), []
    for day in range(1, 6):
        actions = ef.Set("beta", day / 10), ef.Move("S", "R", count=day)
        rules.append(Intervention(*actions, start=day, name=f"day {day}"))
        simulator.step()
        simulator.apply(*actions, name=f"day {day}")
    with pytest.raises(ef.ModelError, match=r"Set\(beta, -1.0\)"):
        simulator.apply(ef.Set("beta", -1), ef.Move("S", "R", count=1))
    expected = ef.simulate(SIR(), 9, rules, solver=ef.Euler(0.5))
    for result in (simulator.fork().run(9), simulator.run(9)):
        assert result.to_frame().equals(expected.to_frame())
        assert result.events.equals(expected.events)


def test_a_fitted_model_run_to_a_date_needs_its_start():
    data = ef.simulate(SIR(), 9, start="2021-03-01")["I"].round()
    model = ef.fit(SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 1)}).model
    with pytest.warns(ef.ModelWarning, match="no start=, so it begins on 2020-01-01"):
        ef.simulate(model, "2021-04-01")
    with pytest.warns(ef.ModelWarning, match="start='2021-03-01', where the model was fitted"):
        ef.simulate(model, 500, [Intervention(HALVE, start="2021-03-05")])
    assert len(ef.simulate(model, "2021-04-01", start="2021-03-01").time) == 32


def test_the_latest_value_set_before_the_run_wins():
    rules = [
        Intervention(ef.Set("beta", beta), start=day) for beta, day in [(0.1, -9), (0.35, -20)]
    ]
    assert ef.simulate(SIR(), 1, rules)["beta"].iloc[-1] == 0.1
