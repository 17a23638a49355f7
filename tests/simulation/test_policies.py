"""Ageing, tiers, periods on the calendar, and responding to the reproduction number."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOLVERS = [
    ef.Adaptive(),
    ef.RK4(0.5),
    ef.LSODA(),
    ef.Stiff(),
    ef.Gillespie(),
    ef.ChainBinomial(0.5),
]
solvers = pytest.mark.parametrize("solver", SOLVERS, ids=repr)
SIR = ef.models.SIR(I=10, S=990)
AGES = SIR.replace(I=0).stratify("age", {"a": 100, "b": 200, "c": 300})
REGIONS = SIR.stratify("region", {"a": 400, "b": 600}, np.eye(2)).replace(I={"a": 20, "b": 2})
STILL = ef.Model(X=ef.Compartment(1))


@solvers
@pytest.mark.parametrize(
    ("fraction", "expected"),
    [(1, [0, 100, 500]), (0.5, [50, 150, 400]), ({"a": 0.2, "b": "gamma"}, [80, 200, 320])],
)
def test_everyone_ages_at_once(solver, fraction, expected):
    rule = ef.Intervention(ef.Age("age", fraction), start=1)
    assert_allclose(ef.simulate(AGES, 2, [rule], solver=solver).by()["N"].iloc[-1], expected)


def test_ageing_keeps_stages_and_other_axes_and_leaves_the_dead():
    model = ef.Model(
        I=ef.Compartment(600),
        D=ef.Compartment(alive=False),
        death=ef.Flow("I", "D", rate=0.2, stages=4),
    )
    model = model.stratify("age", {"a": 200, "b": 400}).stratify("sex", {"f": 150, "m": 450})
    aged = ef.simulate(model, 8, [ef.Intervention(ef.Age("age"), start=4)], solver=ef.RK4(0.5))
    plain = ef.simulate(model, 8, solver=ef.RK4(0.5))
    assert_allclose(aged.by("sex").states, plain.by("sex").states)
    assert aged["D.sel(age='a')"].iloc[-1] == approx(plain["D.sel(age='a')"].iloc[4])
    men = ef.Intervention(ef.Age("age"), when="I > 300", each="sex")
    assert_allclose(ef.simulate(model, 0, [men]).by()["I"].iloc[0], [50, 0, 100, 450])


def test_ageing_can_be_applied_and_is_checked():
    simulator = ef.Simulator(AGES)
    simulator.apply(ef.Age("age"))
    assert_allclose(simulator.fork().run(1).by()["N"].iloc[-1], [0, 100, 500])
    for action, message in [
        (ef.Age("aeg"), "axis 'aeg'"),
        (ef.Age("age", 2), "Age"),
        (ef.Age("age", {"z": 1}), "label 'z'"),
    ]:
        with pytest.raises(ef.ModelError, match=message):
            ef.simulate(AGES, 1, [ef.Intervention(action)])


@solvers
def test_tiers_chain_within_an_instant(solver):
    tiers = {
        "three": ef.Intervention(when="active('two')", repeat=True),
        "two": ef.Intervention(when="active('one')", repeat=True),
        "one": ef.Intervention(start=2.25, duration=3, ramp=2),
    }
    outcomes = {"days": ef.Duration("active('three')")}
    result = ef.simulate(SIR, 8, tiers, solver=solver, outcomes=outcomes)
    assert list(result.events["time"]) == [2.25] * 3 + [5.25] * 3
    assert list(result.events["intervention"]) == ["one", "two", "three"] * 2
    assert result.outcomes["days"] == approx(3)
    assert list(np.flatnonzero(result["active('three')"])) == [3, 4, 5]


@solvers
@pytest.mark.parametrize("each", [None, "region"])
def test_active_in_a_rate_equals_a_scale(solver, each):
    timing = {"name": "x", "when": "I > 40", "duration": 7, "each": each}
    model = REGIONS.replace(beta="where(active('x'), 0.125, 0.5)")
    options = {"solver": solver, "seed": 3}
    found = ef.simulate(model, 40, [ef.Intervention(**timing)], **options)
    scaled = [ef.Intervention(ef.Scale("beta", 0.25), **timing)]
    expected = ef.simulate(REGIONS, 40, scaled, **options)
    assert_allclose(found.by().states, expected.by().states, rtol=1e-6)
    assert_allclose(found.by().parameters, expected.by().parameters)
    assert_allclose(found.rt, expected.rt, rtol=1e-5)
    runs = ef.Experiment(model, {"on": [ef.Intervention(**timing)], "off": []}, **options).run(40)
    assert_allclose(runs.states.loc["on"], found.states)
    assert_allclose(runs.states.loc["off"], ef.simulate(REGIONS, 40, **options).states, rtol=1e-6)


def test_a_copy_reads_its_own_group_and_a_total_any():
    model = REGIONS.replace(day=ef.Parameter(0)).replace(day={"a": 2, "b": 4})
    rules = {
        "first": ef.Intervention(start="day", duration=3, each="region"),
        "own": ef.Intervention(when="active('first')", repeat=True, each="region"),
        "any": ef.Intervention(when="active('first')", repeat=True),
    }
    result = ef.simulate(model, 9, rules)
    times = result.events.groupby("intervention")["time"].agg(list)
    assert (times["own"], times["any"]) == ([2, 4, 5, 7], [2, 7])
    assert result.by()["active('own')"].sum().tolist() == [3, 3]
    assert result["active('first')"].sum() == 5
    with pytest.warns(UserWarning, match="active in any region"):
        result["N * active('first')"]
    result["N * active('first').sel(region=...)"]
    model = model.replace(on=ef.Parameter("1 * active('first')"))
    found = ef.simulate(model, 9, rules, outcomes={"x": ef.Integral("on * N")})
    assert found.outcomes["x"] == approx(3 * found["N"].iloc[0])


def test_active_after_add_and_apply():
    simulator = ef.Simulator(SIR, {"early": ef.Intervention(start=1)})
    simulator.run(3)
    simulator.apply(ef.Scale("beta", 0.5), name="masks")
    simulator.add(ef.Intervention(when="active('early') and active('masks')", repeat=True))
    simulator.apply(ef.Scale("beta", 0.5))
    result = pickle.loads(pickle.dumps(simulator)).run(6)
    assert list(result.events["kind"]) == ["start"] * 4
    assert list(result["active('early')"]) == [False] + [True] * 6


def test_active_of_a_name_applied_earlier():
    simulator = ef.Simulator(SIR)
    simulator.apply(ef.Scale("beta", 0.5), name="masks")
    simulator.apply(ef.Scale("beta", 0.5))
    with pytest.raises(ef.ModelError, match="masks"):
        simulator.add(ef.Intervention(when="active('masks')"))
    assert simulator.run(2)["active('masks')"].all()


def test_unknown_names():
    with pytest.raises(ef.ModelError, match="intervention 'tier'"):
        ef.simulate(SIR, 3, [ef.Intervention(when="active('tier')")])
    with pytest.raises(ef.ModelError, match="intervention 'tier'"):
        ef.simulate(SIR, 3, outcomes={"x": ef.Duration("active('tier')")})
    with pytest.raises(ef.ModelError, match="intervention 'tier'"):
        ef.simulate(SIR, 3)["active('tier')"]
    model = SIR.replace(beta="where(active('tier'), 0.1, 0.5)")
    with pytest.warns(UserWarning, match="is False"):
        simulator = ef.Simulator(model)
    simulator.run(2)
    simulator.apply(ef.Move("S", "R", count=1), name="tier")
    assert list(simulator.run(3)["beta"]) == [0.5, 0.5, 0.1, 0.1]
    assert simulator.parameters["beta"] == 0.1
    assert model.r0() == approx(5)


@pytest.mark.parametrize("begins", ["2020-01-15", "2023-06-02 06:00", "2096-02-29"])
@pytest.mark.parametrize(
    ("first", "offset"),
    [
        ("2020-01-31", pd.DateOffset(months=1)),
        ("2020-02-29", pd.DateOffset(years=1)),
        ("1999-03-01 12:00", pd.DateOffset(months=5)),
        ("2020-04-30", pd.offsets.MonthEnd()),
        ("2020-09-01", pd.offsets.YearBegin(month=9)),
        ("2020-06-30", pd.offsets.QuarterEnd()),
        ("2020-01-20", pd.offsets.Week(3, weekday=0)),
        ("2020-01-20", pd.DateOffset(weeks=2, days=1)),
    ],
    ids=str,
)
def test_periods_follow_the_calendar(begins, first, offset):
    rule = ef.Intervention(ef.Move(None, "X", count=1), start=first, period=offset)
    result = ef.simulate(STILL, 3000, [rule], start=begins)
    ticks, tick, count = [], pd.Timestamp(first), 0
    while tick <= result.states.index[-1]:
        ticks += [tick] * (tick >= pd.Timestamp(begins))
        tick = pd.Timestamp(first) + offset * (count := count + 1)
    assert list(result.events.query("kind == 'start'").index.round("s")) == ticks
    assert result["X"].iloc[-1] == 1 + len(ticks)


@solvers
def test_a_calendar_period_from_a_trigger_in_a_time_zone(solver, tmp_path):
    rule = ef.Intervention(when="t >= day", period=pd.DateOffset(months=1), duration=2, max_times=4)
    model, options = SIR.replace(day=ef.Parameter(0)), {"start": "2021-01-01 Europe/London"}
    experiment = ef.Experiment(model, {"x": [rule]}, {"day": [30]}, solver=solver, **options)
    for _ in range(2):
        runs = pickle.loads(pickle.dumps(experiment.run(200, store=tmp_path)))
        dates = runs.events.query("kind == 'start'").index.get_level_values("date").round("s")
        assert list(dates.strftime("%m-%d %H")) == ["01-31 00", "02-28 00", "03-31 00", "04-30 00"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": pd.offsets.MonthBegin(), "start": 3}, "start='2020-02-01'"),
        ({"period": pd.offsets.MonthBegin(), "when": "X > 0"}, "dates of its own"),
        ({"period": pd.offsets.BusinessDay()}, "period cannot be"),
        ({"period": pd.DateOffset(months=1, day=1)}, "period cannot be"),
        ({"period": pd.DateOffset(months=-1)}, "above 0"),
        ({"duration": pd.DateOffset(months=1)}, "only period"),
    ],
)
def test_offsets_that_are_refused(options, message):
    with pytest.raises(ef.ModelError, match=message):
        ef.simulate(STILL, 3, [ef.Intervention(**options)])


@solvers
def test_rt_is_read_at_midnights(solver):
    rules = {
        "masks": ef.Intervention(ef.Scale("beta", 0.8), ramp=5),
        "gone": ef.Intervention(when="rt < 1"),
        "half": ef.Intervention(ef.Scale("beta", 0.5), start=30),
    }
    outcomes = {"sum": ef.Integral("rt"), "days": ef.Duration("rt > 1"), "last": ef.Final("rt")}
    options = {"solver": solver, "seed": 1, "outcomes": outcomes}
    result = ef.simulate(SIR, 40, rules, **options)
    assert_allclose(result.rt, result["beta / gamma * S / N"], rtol=1e-5)
    assert_array_equal(result["rt"], result.rt)
    day = np.argmax(result.rt < 1)
    assert list(result.events.query("intervention == 'gone'")["time"]) == [day]
    assert_allclose(result.outcomes, [result.rt[:-1].sum(), day, result.rt.iloc[-1]])
    simulator = ef.Simulator(SIR, rules, **options)
    simulator.run(7.3)
    assert_allclose(pickle.loads(pickle.dumps(simulator)).run(40).outcomes, result.outcomes)
    runs = ef.Experiment(SIR, interventions=rules, **options).run(40)
    assert_array_equal(runs.outcomes.iloc[0], result.outcomes)


def test_a_rule_that_lowers_rt_is_not_undone_at_once():
    rule = ef.Intervention(ef.Scale("beta", 0.1), when="rt > 1", repeat=True)
    result = ef.simulate(SIR, 3, [rule], start="2020-01-01 18:00")
    assert list(result.events["time"]) == [0, 0.25, 1.25, 2.25]


def test_rt_with_recent_series_and_additions():
    model = SIR.replace(
        fear="recent(infection, 3) / N",
        base=ef.Parameter(pd.Series({0: 0.5, 4: 0.7})),
        beta="base * (1 - fear)",
    )
    simulator = ef.Simulator(model, outcomes={"sum": ef.Integral("rt")})
    simulator.run(5)
    simulator.apply(ef.Scale("beta", 0.5))
    result = simulator.run(12)
    assert result.outcomes["sum"] == approx(result.rt[:-1].sum())
    result.plot("rt")
    ef.Experiment(SIR, vary={"beta": [0.3, 0.4]}).run(9).plot("rt")


def test_rt_is_refused_in_rates_unless_it_is_the_models_own():
    by_name = [{"x": "rt", "recovery": rate} for rate in ("0.1 * x", lambda s: 0.1 * s.x)]
    for changes in ({"beta": "0.5 / rt"}, {"I": "rt"}, *by_name):
        with pytest.raises(ef.ModelError, match="worked out from the rates"):
            ef.simulate(SIR.replace(**changes), 3)
    assert list(ef.simulate(SIR.replace(rt=ef.Parameter(7), beta="rt / 10"), 1)["rt"]) == [7, 7]
    with pytest.warns(UserWarning, match="whole population"):
        ef.simulate(REGIONS, 2, [ef.Intervention(when="rt > 1", each="region")])
    ef.simulate(REGIONS, 2, [ef.Intervention(when="rt.sel(region=...) > 1", each="region")])


def test_rt_in_a_batch_counts_a_compartment_that_only_some_runs_find_infectious():
    parts = {"A": ef.Compartment(), "theta": ef.Parameter(1), "hide": ef.Flow("I", "A", rate=0.1)}
    model = ef.models.SIR(**parts, cure=ef.Flow("A", "R", rate=0.05))
    model = model.replace(infection=ef.Infection("S", "I", rate="beta", by="I + (1 - theta) * A"))
    outcomes = {"rt": ef.Peak("rt")}
    runs = ef.Experiment(model, vary={"theta": [1, 0.5, 0]}, outcomes=outcomes).run(3)
    expected = [0.999 * 0.5 * (5 + 10 * (1 - theta)) for theta in (1, 0.5, 0)]
    assert list(runs.outcomes["rt"]) == approx(expected)
