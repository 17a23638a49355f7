"""What each datum covers, and fits that must not stop at a local optimum."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epiframe as ef
from epiframe import Parameter
from epiframe.models import SEIR, SIR, SIRS, KermackMcKendrick

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FLAT = ef.Model(X=ef.Compartment(), k=Parameter(1), a=ef.Flow(None, "X", total="k"))
TWO = FLAT.replace(b=ef.Flow(None, "X", total="k"))
WEEKS = [0, 7, 14, 21]


def k_of(data, observation, model=FLAT, **options):
    return ef.fit(model, data, {"n": observation}, {"k": (1, 5000)}, starts=1, **options).values[
        "k"
    ]


@pytest.mark.parametrize("day", [14, 17.5])
@pytest.mark.parametrize("how", ["series", "expression", "intervention"])
def test_reporting_applies_to_each_person_when_they_are_reported(day, how):
    third = 100 * (day - 14) + 500 * (21 - day)
    share = {"series": pd.Series({0: 0.1, day: 0.5}), "expression": f"where(t < {day}, 0.1, 0.5)"}
    rules = [ef.Intervention(ef.Set("seen", 0.5), start=day)] * (how == "intervention")
    model, data = (
        FLAT.replace(seen=Parameter(share.get(how, 0.1))),
        pd.Series([700, 700, third, 3500], WEEKS),
    )
    assert k_of(data, ef.Poisson("a", reporting="seen"), model, interventions=rules) == approx(1000)


@pytest.mark.parametrize("x", ["a + b", "2 * a", lambda s: s.a + s.b, "3 * a - b"])
def test_any_expression_in_people_per_day_is_counted_over_a_period(x):
    data = pd.Series(1400, WEEKS[:2])
    with pytest.warns(ef.ModelWarning, match="period=7.*period=0"):
        assert k_of(data, ef.Poisson(x), TWO) == approx(700)
    assert k_of(data, ef.Poisson(x, period=7), TWO) == approx(100)
    assert k_of(data, ef.Poisson(x, period=0), TWO) == approx(700)


def test_a_rate_that_is_spelt_out_and_people_who_are_no_rate():
    data, ranges = ef.simulate(SEIR(), 20)["sigma * E"], {"beta": (0.1, 1)}
    with pytest.warns(ef.DataWarning, match="people per day"):
        ef.fit(SEIR(), data, {"n": ef.Normal("sigma * E", 1)}, ranges)
    with pytest.raises(ef.ModelError, match="people and not people per day"):
        ef.fit(SEIR(), data, {"n": ef.Normal("E + I", 1, period=7)}, ranges)


def test_a_row_that_is_absent():
    data = pd.Series(700, [0, 7, 21, 28])
    with pytest.warns(ef.DataWarning) as caught:
        assert k_of(data, ef.Poisson("a")) == approx(80)
    assert "period=7" in str(caught[0].message)
    assert k_of(data, ef.Poisson("a", period=7)) == approx(100)
    longer = pd.Series([700, 1400, 700, 700], data.index)
    assert k_of(longer, ef.Poisson("a", period="rows")) == approx(100)
    assert k_of(longer[::-1], ef.Poisson("a", period=[7, 7, 14, 7])) == approx(100)


@pytest.mark.parametrize("days", [[0, 14, 28, 42, 49, 63], [0, 1, 3, 5, 7, 8, 10, 12]])
def test_most_rows_absent(days):
    with pytest.warns(ef.DataWarning) as caught:
        k_of(pd.Series(700, days), ef.Poisson("a"))
    assert "lack some rows" in str(caught[0].message)


@pytest.mark.parametrize(
    ("x", "counts"),
    [("cumulative(a)", [70, 300, 650]), ("recent(a, 7)", [70, 230, 350]), ("z", [70, 230, 350])],
)
def test_a_running_count_with_a_share_reported_that_changes(x, counts):
    model = FLAT.replace(seen=Parameter(pd.Series({0: 0.1, 10: 0.5})), z="recent(a, 7)")
    assert k_of(pd.Series(counts, WEEKS[1:]), ef.Poisson(x, reporting="seen"), model) == approx(100)
    assert k_of(pd.Series(700, WEEKS[1:]), ef.Poisson("recent(a, 7)")) == approx(100)


def test_a_weekly_column_beside_a_daily_one():
    data = pd.DataFrame({"daily": 100, "n": pd.Series(700, WEEKS)}, range(28))
    with pytest.warns(ef.DataWarning, match="every few rows.*period=7"):
        assert k_of(data, ef.Poisson("a")) == approx(700)
    assert k_of(data, ef.Poisson("a", period=7)) == approx(100)


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (pd.date_range("2021-01-01", periods=3, freq="MS"), {}),
        (pd.date_range("2021-02-01", periods=3, freq="MS"), {"label": "end"}),
        (pd.date_range("2021-01-31", periods=3, freq="ME"), {"label": "end"}),
        (pd.date_range("2021-01-01", periods=3, freq="MS", tz="Europe/London"), {}),
        (pd.period_range("2021-01", periods=3, freq="M"), {}),
        *[
            (pd.date_range("2021-01-01", periods=3, freq="MS"), {"period": period})
            for period in (pd.DateOffset(months=1), pd.offsets.MonthEnd(), "MS", "month")
        ],
    ],
)
def test_months_have_their_own_lengths(dates, options):
    assert k_of(pd.Series([3100, 2800, 3100], dates), ef.Poisson("a", **options)) == approx(100)


@pytest.mark.parametrize(
    ("period", "message"), [(-7, "negative"), ("soon", "calendar offset"), ([7, 0], "above 0")]
)
def test_periods_that_make_no_sense(period, message):
    with pytest.raises(ef.ModelError, match=message):
        ef.Poisson("a", period=period)


def test_a_seasonal_model_with_many_local_optima():
    seed = 2
    truth = {"b0": 0.45, "amp": 0.25, "peak": 340, "seen": 0.02}
    model = SIRS(
        S=6e5,
        I=200,
        R=399_800,
        gamma=0.25,
        omega=1 / 400,
        beta="b0 * (1 + amp * cos(2 * pi * (t - peak) / 365))",
        **{name: Parameter(value) for name, value in truth.items()},
    )
    cases = 0.02 * ef.simulate(model, 7 * 208, record_every=7).flows["infection"]
    data = pd.Series(np.random.default_rng(seed).poisson(cases), 7 * np.arange(208))
    ranges = {"b0": (0.2, 1), "amp": (0, 0.6), "peak": (0, 365), "seen": (0.001, 0.5)}
    model = model.replace(b0=0.3, amp=0.1, peak=100, seen=0.1)
    fit = ef.fit(model, data, {"n": ef.Poisson("infection", reporting="seen")}, ranges, seed=seed)
    assert fit.converged
    assert fit.values.to_dict() == approx(truth, rel=0.03)


@pytest.mark.parametrize("people", [2e5, 2e8])
def test_a_value_far_below_the_top_of_a_range_from_0(people):
    model = KermackMcKendrick(S=people - 10, I=10)
    data = ef.simulate(model.replace(beta=0.4 / people, gamma=0.2), 120).flows["infection"].round()
    fit = ef.fit(
        model, data, {"n": ef.Poisson("infection")}, {"beta": (0, 2000 / people), "gamma": (0, 1)}
    )
    assert list(fit.values) == approx([0.4 / people, 0.2], rel=1e-3)


def test_the_models_own_values_are_a_start():
    needle = FLAT.replace(at=Parameter(0.37001), k="1 + 99 * exp(-((at - 0.37) * 3e4) ** 2)")
    with pytest.warns(ef.ModelWarning, match="not found twice"):
        fit = ef.fit(
            needle,
            pd.Series(700, WEEKS),
            {"n": ef.Poisson("a")},
            {"at": (0.1, 1)},
            evaluations=3000,
        )
    assert fit.values["at"] == approx(0.37, abs=1e-5)


def test_a_budget_and_a_progress_bar(capsys):
    data = ef.simulate(SIR(), 20)["I"].round()
    with pytest.warns(ef.ModelWarning, match="not converged.*evaluations"):
        fit = ef.fit(
            SIR(beta=1),
            data,
            {"n": ef.Poisson("I")},
            {"beta": (0.1, 2)},
            evaluations=20,
            progress=True,
        )
    assert not fit.converged
    assert "run" in capsys.readouterr().err


def test_data_far_outside_the_noise():
    data = pd.Series([700, 1400, 500, 900], WEEKS)
    with pytest.warns(ef.DataWarning, match="far outside the noise.*NegativeBinomial"):
        k_of(data, ef.Poisson("a"))
    assert k_of(data, ef.NegativeBinomial("a")) == approx(125, rel=1e-5)
