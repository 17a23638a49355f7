"""Lines through points, the calendar's names, and the elementary functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe.modeling.expressions.functions import lag
from epiframe.modeling.expressions.notation import LATEX, write
from epiframe.modeling.expressions.syntax import ELEMENTARY
from epiframe.modeling.expressions.trees import as_expression

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXACT = [ef.Adaptive(), ef.RK4(0.7), ef.Heun(0.7), ef.LSODA(), ef.Stiff()]


def counter(total, **parts):
    return ef.Model(X=ef.Compartment(), inflow=ef.Flow(None, "X", total=total), **parts)


@pytest.mark.parametrize(
    "text",
    [
        "recovery.to(D) + recovery.to(None)",
        "active('tier 1') and lag(I / N, 7) > 0.1",
        "interpolate({-1.5: 0.5, 3: 2 * gamma, '2020-04-01': gamma})",
        "clip(tanh(I), 0, ceil(t / week))",
    ],
)
def test_text_is_written_back(text):
    assert str(as_expression(text)) == text
    assert write(as_expression(text)._syntax(), LATEX)


def test_a_negative_delay_is_refused():
    for make in (lambda: lag("I", -1), lambda: as_expression("lag(I, -1)")):
        with pytest.raises(ef.ModelError, match="the delay must be 0 days or more, not -1"):
            make()


@pytest.mark.parametrize("solver", EXACT, ids=repr)
def test_the_area_under_lines_is_exact(solver):
    model = counter(ef.interpolate({2.5: 1, 4.25: "k", 9.1: 0}), k=ef.Parameter(3))
    area = 2.5 + 1.75 * 2 + 4.85 * 1.5
    assert ef.simulate(model, 12, solver=solver)["X"].iloc[-1] == approx(area, rel=1e-7)


@pytest.mark.parametrize("solver", [ef.Gillespie(), ef.ChainBinomial(0.05)], ids=repr)
def test_stochastic_solvers_follow_lines_and_the_calendar(solver):
    for total, area in [(ef.interpolate({2: 0, 4: 2e4, 6: 0}), 4e4), ("2e4 * (weekday > 4)", 4e4)]:
        found = ef.simulate(counter(total), 7, solver=solver, seed=1, start="2024-01-01")["X"]
        assert found.iloc[2] == 0
        assert found.iloc[-1] == approx(area, abs=800)


def test_kinks_keep_the_order_of_a_solver():
    days, values = [0, 7.3, 12.9, 21.1], [0.5, 0.1, 0.6, 0.2]
    model = ef.models.SIR(beta=ef.interpolate(dict(zip(days, values, strict=True))))

    def slope(t, y):
        cases = np.interp(t, days, values) * y[0] * y[1] / 1000
        return [-cases, cases - 0.1 * y[1]]

    exact = solve_ivp(slope, (0, 30), [999, 1], "DOP853", rtol=1e-13, atol=1e-13).y[1, -1]
    coarse, fine = [ef.simulate(model, 30, solver=ef.RK4(dt))["I"].iloc[-1] for dt in (0.25, 0.125)]
    assert (coarse - exact) / (fine - exact) == approx(16, rel=0.25)


def test_a_long_series_by_date():
    dates = pd.date_range("2020-12-20", periods=1000, tz="Europe/Rome")
    values = np.random.default_rng(0).uniform(0.1, 0.3, 1000)
    model = ef.models.SIR(beta=ef.interpolate(pd.Series(values, dates)))
    result = ef.simulate(model, 1010, start=dates[12], record_every=0.25)
    expected = np.interp(result["t"], np.arange(1000) - 12, values)
    assert_allclose(pickle.loads(pickle.dumps(result))["beta"], expected, rtol=1e-12)
    assert len(model.equations()) < 500


def test_values_can_be_varied_and_changed():
    model = counter("interpolate({0: 0, '2021-01-11': k})", k=ef.Parameter(1))
    runs = ef.Experiment(model, vary={"k": np.arange(20.0)}, start="2021-01-01").run(12)
    assert_allclose(runs.states["X"].groupby("sample").last(), 7 * np.arange(20))
    double = ef.Intervention(ef.Scale("k", 2), start=10)
    assert ef.simulate(model, 12, [double], start="2021-01-01")["X"].iloc[-1] == approx(9)


@pytest.mark.parametrize(
    ("points", "complaint"),
    [
        ({}, "at least one point"),
        ([1, 2], "dict or a Series"),
        ({"gamma": 1}, "Only the values can be parameters"),
        (pd.Series([1, np.nan]), "nan at 1"),
        (pd.Series([1, 2], [3, 3]), "two points at one time"),
        ({0: 1, "2021-01-01": 2}, "two points at one time"),
        ({0: 1, "2020-06-01": 2}, "comes before"),
    ],
)
def test_bad_points(points, complaint):
    with pytest.raises(ef.ModelError, match=complaint):
        ef.simulate(counter(ef.interpolate(points)), 1, start="2021-01-01")


@pytest.mark.parametrize("moving", [ef.interpolate({0: 0.5, "2021-01-09": 0}), ef.weekday / 4])
def test_what_moves_with_time_is_questioned(moving):
    with pytest.warns(ef.ModelWarning, match="moves with time"):
        assert ef.models.SIR(beta=moving).r0() == approx(5)
    with pytest.warns(ef.ModelWarning, match="no start="):
        ef.simulate(ef.models.SIR(beta=moving), 3)
    with pytest.warns(ef.ModelWarning, match="holds the value"):
        ef.simulate(ef.models.SIR(), 3, ef.Intervention(ef.Set("beta", moving)), start="2021-01-01")
    with pytest.raises(ef.ModelError, match="factors that never change"):
        ef.simulate(ef.models.SIR(), 3)[ef.cumulative(moving * "infection")]


@pytest.mark.parametrize(
    "start",
    [
        "1899-12-25",
        "1999-12-25 18:20",
        "2099-12-30",
        "2023-12-30 12:00 Europe/London",
        "2024-01-03 America/New_York",
    ],
)
def test_the_calendar_is_that_of_pandas(start):
    result = ef.simulate(counter(0), 800, start=start, record_every=1 / 64)
    dates = result.states.index
    assert_array_equal(result[ef.weekday], dates.day_of_week)
    assert_array_equal(result["day_of_year"], dates.day_of_year)
    result = ef.simulate(counter(0), 400, start=start, record_every=0.5)
    assert_array_equal(result[lambda s: s.weekday], result["weekday"])
    assert_array_equal(result[lambda s: s.day_of_year], result["day_of_year"])


@pytest.mark.parametrize("solver", [*EXACT, ef.Euler(0.7)], ids=repr)
def test_midnights_are_located(solver):
    model, outcomes = counter("weekday"), {"weekend": ef.Duration("weekday >= 5")}
    outcomes["area"] = ef.Integral("day_of_year")
    sunday = ef.Intervention(when="weekday == 6", repeat=True)
    result = ef.simulate(
        model, 14, sunday, solver=solver, start="2024-01-01 06:00", outcomes=outcomes
    )
    assert result["X"].iloc[-1] == approx(42, rel=1e-7)
    assert list(result.outcomes) == approx([4, 105 - 0.25 + 15 * 0.25], rel=1e-9)
    assert list(result.events["time"]) == approx([5.75, 6.75, 12.75, 13.75], abs=1e-9)


def test_years_and_weeks_are_numbers():
    pause = ef.Intervention(ef.Scale("inflow", 0), start=ef.week, duration="2 * week")
    total = {"years": ef.Total("inflow / year")}
    result = ef.simulate(counter("1 / week"), 4 * ef.year, pause, outcomes=total)
    assert result["X"].iloc[-1] == approx((1461 - 14) / 7)
    assert result.outcomes["years"] == approx((1461 - 14) / 7 / 365.25)
    assert result[lambda s: s.year].iloc[0] == 365.25


@pytest.mark.parametrize("name", ["year", "week", "weekday", "day_of_year"])
def test_a_part_keeps_its_name(name):
    result = ef.simulate(counter(name, **{name: ef.Parameter(3)}), 2)
    assert result["X"].iloc[-1] == approx(6)
    assert result[lambda s: s[name]].iloc[-1] == 3
    with pytest.raises(ef.ModelError, match=f"{name} = ef.Parameter"):
        type("Plain", (ef.models.SIR,), {name: 3, "gamma": f"1 / {name}"})


def test_words_in_a_class_body_stay_words():
    class Described(ef.models.SIR):
        unit, per, by = "week", "1 / year", "weekday"
        weekend = "weekday >= 5"

    assert (Described.unit, Described.per, Described.by) == ("week", "1 / year", "weekday")
    assert list(ef.simulate(Described(), 1, start="2024-01-06").derived["weekend"]) == [1, 1]


@pytest.mark.parametrize("name", ELEMENTARY)
def test_elementary_functions_are_numpys(name):
    function, others = getattr(np, name), [0.3] * (ELEMENTARY[name] - 1)
    values = np.array([1e-200, 1e-9, -1e-9, 0.4, -0.7, 0, 1.5, -2.5, 3, 30, 1e3, -1e3])
    with np.errstate(all="ignore"):
        values = values[np.isfinite(function(values, *others))]
    expected = function(values, *others)
    model = counter(0, k=ef.Parameter(values[0]))
    text = f"np.{name}({', '.join(['k + X', *map(str, others)])})"
    outcomes = {"object": ef.Final(function(model.k + model.X, *others)), "text": ef.Peak(text)}
    runs = ef.Experiment(model, vary={"k": values}, outcomes=outcomes).run(1)
    assert_allclose(runs.outcomes, np.c_[expected, expected], rtol=1e-14)
    assert runs.result(sample=0)[text].iloc[0] == approx(expected[0], rel=1e-14, abs=0)


def test_clip_and_where_from_numpy():
    result, t = ef.simulate(counter(0), 5), np.arange(6.0)
    for make in [
        lambda x: np.clip(x, 1, 3),
        lambda x: np.clip(x, None, 3),
        lambda x: np.clip(2, x, None),
        lambda x: np.where(x > 2, x, -1),
        lambda x: np.dot(2, x),
    ]:
        assert_array_equal(result[make(ef.t)], make(t))


@pytest.mark.parametrize("solver", [*EXACT, ef.Euler(0.7)], ids=repr)
@pytest.mark.parametrize(
    ("total", "area"),
    [("floor(t / 2.3)", 17), ("ceil(t / 2.3)", 27), ("5 + floor(-t / 2.3)", 23), ("ceil(t)", 55)],
)
def test_jumps_in_time_are_located(solver, total, area):
    result = ef.simulate(counter(total), 10, solver=solver)
    assert result["X"].iloc[-1] == approx(area, rel=1e-7)
    assert result[total].dtype == float


def test_other_jumps_are_as_those_of_floor_division():
    for inner in ("t % 7", "1 + X / 3"):
        new, old = [ef.simulate(counter(x), 10) for x in (f"floor({inner})", f"({inner}) // 1")]
        assert_array_equal(new.states, old.states)


def test_a_floor_that_turns_negative_is_caught():
    with pytest.raises(ef.SimulationError, match="negative"):
        ef.simulate(counter("floor(2 - t)"), 5)


def test_a_short_pulse_is_not_stepped_over():
    model = counter("(tanh((t - 200) / 0.1) - tanh((t - 202) / 0.1)) / 2")
    assert ef.simulate(model, 400)["X"].iloc[-1] == approx(2, rel=1e-6)


def test_a_snapshot_that_is_kept_still_shows_its_own_instant():
    kept = []
    model = ef.models.SIR(beta=lambda s: kept.append((s, s.t, s.I, s.N, s.gamma)) or 0.5)
    ef.simulate(model, 10, [ef.Intervention(ef.Scale("gamma", 2), start=5, ramp=3)])
    assert len({row[1:] for row in kept}) > 100
    for snapshot, *then in kept:
        assert [snapshot.t, snapshot["I"], snapshot.N, snapshot["gamma"]] == then
        assert snapshot.recovery == snapshot.gamma * snapshot.I
