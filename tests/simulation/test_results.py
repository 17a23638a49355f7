"""Tables and dates."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import BASE, DECAY, GROWTH
from pytest import approx

import epiframe as ef


def test_tables_are_plain_and_dated():
    result = ef.simulate(BASE.replace(share="I / N"), 28, start="2020-03-02")
    for table in (result.states, result.flows, result.parameters, result.derived, result.events):
        assert type(table) is pd.DataFrame
        assert isinstance(table.index, pd.DatetimeIndex)
        assert table.index.name == "date"
    assert list(result.derived) == ["N", "share"]
    assert result.flows.index.equals(result.states.index[:-1])
    weekly = result.flows["infection"].resample("W").sum()
    np.testing.assert_allclose(weekly, -result["S"].iloc[::7].diff().dropna())
    assert result["I > 100"].dtype == bool
    assert result[BASE.I / ef.N].name == "I / N"
    with pytest.raises(ef.ModelError, match="Did you mean 'infection'"):
        result["infections"]


def test_changing_one_table_changes_no_other():
    result = ef.simulate(DECAY, 3)
    result.states.iloc[:] = -1
    result.states.columns.name = result.states.index.name = "mine"
    assert result["X"].iloc[0] == 1000
    assert result.flows.index.name == "date"
    assert ef.simulate(DECAY, 3).states.columns.name is None


def test_wide_long_and_summary_forms(tmp_path):
    result = ef.simulate(BASE, 100)
    assert list(result.to_frame()) == [
        "time",
        "S",
        "I",
        "R",
        "N",
        "beta",
        "gamma",
        "infection",
        "recovery",
    ]
    tidy = result.tidy()
    assert list(tidy) == ["date", "time", "compartment", "value"]
    np.testing.assert_array_equal(
        tidy.pivot(index="date", columns="compartment", values="value")[list("SIR")], result.states
    )
    assert result.summary().loc["I"].tolist() == [
        result["I"].iloc[61],
        pd.Timestamp("2020-03-02"),
        result["I"].iloc[-1],
    ]
    result.to_csv(tmp_path / "run.csv")
    back = pd.read_csv(tmp_path / "run.csv", index_col="date", parse_dates=True)
    np.testing.assert_allclose(back, result.to_frame(), rtol=1e-12)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), result.to_frame())


def test_a_run_of_no_days_and_a_model_without_flows():
    result = ef.simulate(ef.Model(X=ef.Compartment(5)), 0)
    assert (result.states.shape, result.flows.shape, result.to_frame().shape) == (
        (1, 1),
        (0, 0),
        (1, 3),
    )
    assert (
        ef.simulate(ef.Model(X=ef.Compartment(5)), 3, solver=ef.Gillespie())["X"].tolist()
        == [5] * 4
    )


@pytest.mark.parametrize(
    "start", [pd.Timestamp("2021-03-27", tz="Europe/London"), "2021-03-27 Europe/London"]
)
def test_days_follow_the_calendar_across_daylight_saving(start):
    noon = ef.Intervention(start=pd.Timestamp("2021-03-28 11:30", tz="UTC"), end="2021-11-01")
    result = ef.simulate(DECAY, 365, start=start, interventions=[noon])
    assert set(result.states.index.time) == {datetime.time(0)}
    assert list(result.events["time"]) == [1.5, 219]
    assert result.events.index[0] == pd.Timestamp("2021-03-28 12:30", tz="Europe/London")


def test_a_midnight_that_does_not_exist():
    index = ef.simulate(DECAY, 3, start="2018-11-02 America/Sao_Paulo").states.index
    assert list(zip(index.day, index.hour, strict=True)) == [(2, 0), (3, 0), (4, 1), (5, 0)]


@pytest.mark.parametrize("year", [1666, 2500])
@pytest.mark.parametrize("zone", ["", " UTC"])
def test_distant_years(year, zone):
    rule = ef.Intervention(start=datetime.date(year, 6, 20))
    model = GROWTH.replace(speed=pd.Series({f"{year}-06-01": 1, f"{year}-06-21": 2}))
    result = ef.simulate(model, f"{year}-06-22", start=f"{year}-06-18{zone}", interventions=[rule])
    assert str(result.states.index[-1].date()) == f"{year}-06-22"
    assert list(result.events["time"]) == [2]
    assert list(result.to_frame()["X"]) == approx([0, 1, 2, 3, 5])


@pytest.mark.parametrize(
    "start",
    [
        "23/03/2020",
        "03/23/2020",
        "23 March 2020",
        "Mar 23, 2020",
        "2020/03/23",
        np.datetime64("2020-03-23"),
    ],
)
def test_dates_that_can_be_read_one_way(start):
    assert ef.Simulator(DECAY, start=start).date == pd.Timestamp("2020-03-23")


@pytest.mark.parametrize(
    "start",
    [
        "03/04/2020",
        "3.4.2020",
        "23/03/20",
        "March 23",
        "now",
        "2020-13-01",
        5,
        "2020-01-01 Mars/Olympus",
    ],
)
def test_other_dates_are_refused(start):
    with pytest.raises(ef.ModelError, match="start"):
        ef.Simulator(DECAY, start=start)


def test_a_series_must_cover_the_start():
    model = GROWTH.replace(
        speed=pd.Series([1.0, 3.0], pd.to_datetime(["2020-02-01", "2020-02-05"]))
    )
    assert list(ef.simulate(model, 3, start="2020-02-03")["speed"]) == [1, 1, 3, 3]
    with pytest.raises(ef.ModelError, match="Parameter 'speed'.*after the run"):
        ef.simulate(model, 3)


def test_changing_a_table_changes_only_that_table():
    result, untouched = (ef.simulate(ef.models.SIR(), 9) for _ in range(2))
    states, flows, time = result.states, result.flows, result.time
    states /= 1000
    flows.iloc[:], time[:] = 0, 0
    for method in ("to_frame", "summary", "tidy"):
        assert getattr(result, method)().equals(getattr(untouched, method)())
    runs = ef.Experiment(ef.models.SIR()).run(9)
    before = runs.quantiles(), runs.quantiles(of="outcomes")
    runs.states.iloc[:], runs.outcomes.iloc[:] = 0, 0
    assert runs.quantiles().equals(before[0])
    assert runs.quantiles(of="outcomes").equals(before[1])
