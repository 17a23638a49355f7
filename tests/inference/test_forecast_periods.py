"""A forecast keeps to the data's own periods, in its quantiles, its scores and a hub's table."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# People arrive at 100 a day, so every mean is known.
FLAT = ef.Model(X=ef.Compartment(0), k=ef.Parameter(100), a=ef.Flow(None, "X", total="k"))
SUNDAYS = pd.date_range("2023-10-29", periods=4, freq="7D")
LEVELS = [0.01, 0.025, *np.round(np.arange(0.05, 0.96, 0.05), 2), 0.975, 0.99]


def exact(x="a", **options):
    return ef.Normal(x, sd=1e-3, **options)


def fitted(data, observation=None, model=FLAT, **options):
    observe = observation if isinstance(observation, dict) else {"y": observation or exact()}
    return ef.fit(model, data, observe, {"k": (50, 200)}, starts=1, **options)


def medians(forecast, scenario="baseline", series="y"):
    own = forecast.quantiles(0.5).loc[scenario, series][0.5].round(1)
    return {str(date.date()): value for date, value in own.items()}


def dated(values, *dates):
    return pd.Series(values, pd.to_datetime(list(dates)), dtype=float)


@pytest.fixture(scope="module")
def weekly():
    return fitted(pd.Series(700, SUNDAYS), ef.Poisson("a"))


WEEKS = pd.Series(700.0, SUNDAYS)
FIRSTS = dated([3100, 3000, 3100], "2023-10-01", "2023-11-01", "2023-12-01")
MONTH_ENDS = dated([3000, 3100, 3000], "2023-09-30", "2023-10-31", "2023-11-30")
MONTHS = {"2024-01-01": 3100, "2024-02-01": 2900, "2024-03-01": 3100}
TWO_WEEKS = {"2023-11-26": 700, "2023-12-03": 700}
CASES = {
    "weeks": (WEEKS, exact(), 14, TWO_WEEKS),
    "a week is never cut": (WEEKS, exact(), 8, TWO_WEEKS),
    "to a date": (WEEKS, exact(), "2023-12-03", TWO_WEEKS),
    "a timedelta": (WEEKS, exact(), pd.Timedelta(weeks=2), TWO_WEEKS),
    "by their ends": (WEEKS, exact(label="end"), 14, TWO_WEEKS),
    "a row absent": (WEEKS.drop(SUNDAYS[2]), exact(period=7), 14, TWO_WEEKS),
    "the last missing": (WEEKS.where(SUNDAYS[3] > SUNDAYS), exact(), 7, {"2023-11-19": 700}),
    "one row": (WEEKS[3:], exact(period=7), 14, TWO_WEEKS),
    "a time zone": (WEEKS.tz_localize("America/New_York"), exact(), 14, TWO_WEEKS),
    "months": (FIRSTS, exact(), 90, MONTHS),
    "periods": (FIRSTS.to_period("M"), exact(), "2024-03-01", MONTHS),
    "an offset": (FIRSTS[2:], exact(period="month"), 90, MONTHS),
    "month ends": (
        MONTH_ENDS,
        exact(label="end", period="month"),
        "2024-02-29",
        {"2023-12-31": 3100, "2024-01-31": 3100, "2024-02-29": 2900},
    ),
    "rolling sums": (
        pd.Series(700.0, pd.date_range("2024-01-01", periods=3)),
        exact(period=7, label="end"),
        2,
        {"2024-01-04": 700, "2024-01-05": 700},
    ),
    "days, then weeks": (
        pd.Series([100, 100, 700, 700, 700, 700], [0, 1, 2, 9, 16, 23]),
        exact(period="rows"),
        7,
        {"2020-01-31": 700},
    ),
    "prevalence": (WEEKS.cumsum() - 700, exact("X"), 14, {"2023-11-26": 2800, "2023-12-03": 3500}),
    "cumulative, unevenly": (
        pd.Series([0, 200, 700, 1000], [0, 2, 7, 10]),
        exact("cumulative(a)"),
        2,
        {"2020-01-12": 1100, "2020-01-13": 1200},
    ),
}


@pytest.mark.parametrize(("data", "observation", "horizon", "rows"), CASES.values(), ids=CASES)
def test_the_rows_go_on_as_the_datas_did(data, observation, horizon, rows):
    assert medians(fitted(data, observation).forecast(horizon, n=5)) == rows


def test_a_horizon_with_no_row_or_no_calendar():
    fit = fitted(pd.Series([0, 700], [0, 7]), exact("X"))
    with pytest.raises(ef.ModelError, match="before the next row"):
        fit.forecast(3)
    with pytest.raises(ef.ModelError, match="number of days past day 7"):
        fit.forecast("2020-02-01")
    forecast = fit.forecast(7, n=5)
    assert forecast.score(pd.Series({14: 1410}))["wis"].item() == pytest.approx(10, abs=0.01)
    with pytest.raises(ef.ModelError, match="needs dates"):
        forecast.to_hub()


def test_each_series_goes_on_from_its_own_last_datum():
    model = FLAT.replace(X=1000).stratify("age", {"young": 750, "old": 250})
    data = pd.DataFrame({"young": 525.0, "old": [175, 175, 175, np.nan]}, SUNDAYS)
    observe = {x: exact(f"a.sel(age='{x}')") for x in data}
    forecast = fitted(data, observe, model).forecast(7, n=5)
    assert medians(forecast, series="young") == {"2023-11-26": 525}
    assert medians(forecast, series="old") == {"2023-11-19": 175, "2023-11-26": 175}
    assert len(forecast.plot()) == 2
    assert forecast.score(pd.Series({"2023-11-26": 170}, name="old"))["wis"].round().tolist() == [5]
    table = forecast.to_hub(location={"young": "01", "old": "02"}, target="all")
    assert table.groupby("location")["horizon"].unique().map(list).to_dict() == {
        "01": [0],
        "02": [-1, 0],
    }
    assert set(forecast.to_hub(target={"old": "x"})["target"]) == {"x"}
    with pytest.raises(ef.ModelError, match="a location or a target of its own"):
        forecast.to_hub(target="all")


def test_delays_and_changes_of_reporting_reach_into_the_future():
    model = FLAT.replace(seen=ef.Parameter(pd.Series({"2023-10-01": 0.5, "2023-12-03": 0.1})))
    observation = exact(reporting="seen", delay=stats.randint(3, 4))
    scenarios = {"baseline": [], "shut": ef.Intervention(ef.Set("k", 0))}
    scenarios["tested"] = ef.Intervention(ef.Set("seen", 1))
    forecast = fitted(WEEKS / 2, observation, model, start="2023-10-01").forecast(14, scenarios, 5)
    found = [list(medians(forecast, name).values()) for name in scenarios]
    assert found == [[350, 70], [150, 0], [700, 700]]


def test_a_survey_is_forecast_at_its_last_size_and_scored_at_its_own():
    data = pd.DataFrame({"y": [0, 7e5, 14e5, 21], "n": [1e7, 1e7, 1e7, 100]}, SUNDAYS)
    forecast = fitted(data, ef.Binomial("a * t / 1e4", trials="n", period=0)).forecast(7, n=50)
    assert_allclose(forecast.quantiles(LEVELS).iloc[0], stats.binom(100, 0.28).ppf(LEVELS), atol=1)
    later = pd.DataFrame({"y": 2700, "n": 10_000}, pd.to_datetime(["2023-11-26"]))
    quantiles = dict(zip(LEVELS, stats.binom(10_000, 0.28).ppf(LEVELS), strict=True))
    wanted = ef.weighted_interval_score(quantiles, 2700)
    assert forecast.score(later)["wis"].item() == pytest.approx(wanted, rel=0.03)
    assert forecast.plot().get_ylim()[1] < 1
    with pytest.raises(ef.DataError, match="trials names an unknown column"):
        forecast.score(later["y"])


class Laplace(ef.Observation):
    def log_density(self, y, mean, width):
        return -np.abs(y - mean) / width - np.log(2 * width)

    def draw(self, mean, rng, width):
        return rng.laplace(mean, width)


def test_a_users_own_noise_with_a_spread_that_a_scenario_changes():
    model = FLAT.replace(width=ef.Parameter(50))
    data = pd.Series(700.0 * np.arange(40) + 50 * (-1) ** np.arange(40), 7 * np.arange(40))
    post = ef.infer(model, data, {"y": Laplace("X")}, {"k": (99.999, 100.001)}, samples=100)
    forecast = post.forecast(7, {"a": [], "b": ef.Intervention(ef.Scale("width", 2))}, n=50)
    wanted = [stats.laplace(28_000, width).ppf([0.1, 0.9]) for width in (50, 100)]
    assert_allclose(forecast.quantiles([0.1, 0.9]), wanted, atol=10)


def test_an_estimated_spread_gives_students_t():
    y = 700 + np.array([12.0, -20, 5, 9, -14, 8])
    priors = {"k": (50, 150), "sd": stats.loguniform(0.1, 1e4)}
    post = ef.infer(FLAT, pd.Series(y, 7 * np.arange(6)), {"y": ef.Normal("a")}, priors)
    wanted = stats.t(5, 700, y.std(ddof=1) * np.sqrt(7 / 6))
    found = post.forecast(7, n=4000).quantiles([0.025, 0.25, 0.975]).iloc[0]
    assert np.all(np.abs(wanted.cdf(found) - found.index) < [0.008, 0.02, 0.008])


def test_scores_are_those_of_the_quantiles(weekly):
    forecast = weekly.forecast(28, n=100)
    later = pd.Series([700, 700, np.nan, 735, 900, 700], pd.date_range(SUNDAYS[3], None, 6, "7D"))
    scores = forecast.score(later)
    wanted = ef.weighted_interval_score(forecast.quantiles(LEVELS), later).dropna()
    pd.testing.assert_series_equal(scores["wis"], wanted)
    assert scores["coverage_50"].tolist() == [1, 0, 0]
    assert scores["coverage_95"].tolist() == [1, 1, 0]
    assert forecast.score(later.dropna()).equals(scores)
    assert forecast.score(later.iloc[[3]]).equals(scores.iloc[[1]])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pd.Series(100, pd.date_range("2023-11-26", periods=7)), "counts over the same periods"),
        (pd.Series({"2023-12-02": 700}), "value on 2023-12-02.*forecast is for 2023-11-26"),
        (WEEKS, "no value to score.*from 2023-11-26"),
        (pd.DataFrame({"z": [1]}), "forecast is of y, but the data have: z"),
        (pd.Series({"2023-11-26": "many"}), "must be numbers"),
        ([700], "must be a DataFrame"),
    ],
)
def test_data_that_cannot_be_scored(weekly, data, words):
    with pytest.raises(ef.DataError, match=words):
        weekly.forecast(14, n=5).score(data)


def test_values_between_the_dates_of_a_prevalence_are_told_of():
    forecast = fitted(pd.Series([0, 700], [0, 7]), exact("X")).forecast(14, n=5)
    with pytest.warns(ef.DataWarning, match="between those dates are not scored"):
        assert len(forecast.score(pd.Series({10: 1000, 14: 1400}))) == 1


@pytest.mark.parametrize(
    ("label", "data", "later"),
    [
        ("start", {0: 200, 2: 500, 7: 300, 10: 300}, {13: 410, 17: 220, 19: np.nan}),
        ("end", {2: 200, 7: 500, 10: 300}, {10: 300, 14: 410, 16: 220}),
    ],
)
def test_uneven_counts_are_forecast_by_day_and_scored_over_their_own_rows(label, data, later):
    fit = fitted(pd.Series(data), exact(label=label, period=list(np.array([*data.values()]) / 100)))
    with pytest.warns(ef.DataWarning, match="uneven periods.*covers 1 day"):
        forecast = fit.forecast(10, n=5)
    assert set(medians(forecast).values()) == {100}
    assert forecast.score(pd.Series(later))["wis"].round().tolist() == [10, 20]
    with pytest.warns(ef.DataWarning, match="without the row (after|before) it"):
        assert len(forecast.score(pd.Series(later).dropna().iloc[-2:])) == 1


def test_counts_by_row_are_scored_across_a_gap():
    forecast = fitted(WEEKS, exact(period="rows")).forecast(28, n=5)
    scores = forecast.score(pd.Series({"2023-11-26": 1410, "2023-12-10": 720}))
    assert scores["wis"].round().tolist() == [10, 20]


def test_a_hubs_week_goes_by_its_last_day(weekly):
    forecast = weekly.forecast(28, n=50)
    table = forecast.to_hub("2023-12-02", "06", "wk inc flu hosp")
    lines = table.to_csv(index=False).splitlines()
    assert lines[0] == (
        "reference_date,location,horizon,target,target_end_date,output_type,output_type_id,value"
    )
    assert lines[1].startswith("2023-12-02,06,0,wk inc flu hosp,2023-12-02,quantile,0.01,")
    assert lines[-19].startswith("2023-12-02,06,3,wk inc flu hosp,2023-12-23,quantile,0.15,")
    assert_array_equal(table["output_type_id"], LEVELS * 4)
    assert_array_equal(table["value"], forecast.quantiles(LEVELS).to_numpy().ravel())
    assert table.equals(forecast.to_hub(location="06", target="wk inc flu hosp"))
    assert forecast.to_hub("2023-12-09")["horizon"].unique().tolist() == [-1, 0, 1, 2]

    saturdays = pd.Series(700, SUNDAYS + pd.Timedelta(days=6))
    by_end = fitted(saturdays, ef.Poisson("a", label="end")).forecast(28, n=50)
    assert by_end.to_hub("2023-12-02", "06", "wk inc flu hosp").equals(table)
    with pytest.warns(ef.DataWarning, match="Saturdays.*label='end'"):
        fitted(saturdays).forecast(7, n=5).to_hub()


def test_a_hubs_months():
    table = fitted(FIRSTS).forecast(60, n=5).to_hub().drop_duplicates("horizon")
    assert table["target_end_date"].astype(str).tolist() == ["2024-01-31", "2024-02-29"]
    assert table["horizon"].tolist() == [0, 1]


def test_no_label_becomes_a_formula(weekly):
    forecast = weekly.forecast(7, {"=1+1": [], "-10%": []}, n=5)
    table = pd.read_csv(io.StringIO(forecast.to_hub(None, " @x", "a;+b").to_csv(index=False)))
    assert set(table["scenario_id"]) == {"'=1+1", "'-10%"}
    assert (table["location"][0], table["target"][0]) == ("' @x", "a;'+b")
    assert "scenario_id" not in forecast.to_hub(scenario="-10%")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"reference_date": "2023-12-03"}, "Sunday 2023-12-03, is not a whole number of periods"),
        ({"reference_date": 5}, "must be a date"),
        ({"location": 6}, "must be text"),
        ({"target": {"z": "x"}}, "unknown series 'z'"),
        ({"scenario": "masks"}, "unknown scenario"),
    ],
)
def test_a_bad_argument_to_the_hub(weekly, arguments, words):
    with pytest.raises(ef.ModelError, match=words):
        weekly.forecast(7, n=5).to_hub(**arguments)


@pytest.mark.parametrize("q", [95, [], "median", [0.5, np.nan]])
def test_a_bad_level(weekly, q):
    with pytest.raises(ef.ModelError, match="q must be from 0 to 1"):
        weekly.forecast(7, n=5).quantiles(q)
