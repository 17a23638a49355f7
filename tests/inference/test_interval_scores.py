"""The weighted interval score, and the coverage of intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy import stats

import epiframe as ef
from epiframe.inference.forecasting.scores import interval_coverage

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVELS, ROW = [0.05, 0.25, 0.5, 0.75, 0.95], [60, 80, 100, 120, 160]
WEEKS = pd.date_range("2024-01-06", periods=3, freq="7D", name="date")
TABLE = pd.DataFrame([ROW] * 3, WEEKS, LEVELS)
DATA, SCORES = pd.Series([130, 100, 50], WEEKS), [16, 6, 32]
score = ef.weighted_interval_score


@pytest.mark.parametrize("heading", [float, np.float32, str, "q{}".format, "{:.1%}".format])
def test_a_worked_example_however_it_is_headed(heading):
    table = TABLE.rename(columns=heading).iloc[:, ::-1].assign(team="a", y=DATA)
    for observed in (DATA, DATA.to_frame(), list(DATA), "y"):
        found = score(table, observed)
        assert found.index.equals(WEEKS)
        assert list(found) == approx(SCORES)
    assert score(table.iloc[0], 130) == approx(16)
    assert score(dict(zip(map(heading, LEVELS), ROW, strict=True)), 130) == approx(16)


def test_it_is_the_weighted_sum_of_interval_scores():
    random, alphas = np.random.default_rng(1), np.array([0.02, 0.05, 0.2, 0.7])
    values, y = np.sort(random.normal(size=(50, 9))), random.normal(0, 2, (50, 1))
    low, high = values[:, :4], values[:, :4:-1]
    intervals = high - low + 2 / alphas * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
    expected = (abs(y[:, 0] - values[:, 4]) / 2 + intervals @ alphas / 2) / 4.5
    table = pd.DataFrame(values, columns=[*alphas / 2, 0.5, *1 - alphas[::-1] / 2])
    assert_allclose(score(table, y[:, 0]), expected)


def test_with_many_levels_it_is_the_crps_of_a_normal():
    levels, z = (np.arange(1000) + 0.5) / 1000, 0.7
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert score(pd.Series(stats.norm.ppf(levels), levels), z) == approx(crps, rel=1e-4)


def test_data_are_matched_by_index():
    assert list(score(TABLE, DATA[::-1])) == approx(SCORES)
    assert_allclose(score(TABLE, DATA[:2]), [16, 6, np.nan])
    stacked = pd.concat({"a": TABLE, "b": TABLE + 30}, names=["scenario"])
    for observed in (DATA, DATA.rename_axis(None), DATA.rename_axis("week")):
        assert list(score(stacked, observed)) == approx([*SCORES, 6, 16, 62])
    by_both = pd.concat({"b": DATA + 30, "a": DATA}, names=["scenario"]).swaplevel()
    assert list(score(stacked, by_both)) == approx(SCORES * 2)


def test_a_gap_is_never_scored_over_fewer_levels():
    table = TABLE.astype("Float64")
    table.iloc[1, 0] = pd.NA
    with pytest.warns(ef.DataWarning, match="1 of 3 rows lack some quantiles"):
        assert_allclose(score(table, [130, 100, None]), [16, np.nan, np.nan])


def test_levels_without_a_partner():
    with pytest.warns(ef.DataWarning, match="levels 0.95 have no partner"):
        assert score({0.5: 100, 0.95: 160}, 130) == approx(15 + 1.5)


@pytest.mark.parametrize(
    ("table", "observed", "message"),
    [
        (TABLE.set_axis(LEVELS[::-1], axis=1), DATA, "cross in row 2024-01-06"),
        (TABLE.set_axis([5, 25, 50, 75, 95], axis=1), DATA, "5 is not a level"),
        (TABLE.assign(**{"q0.5": 100}), DATA, "Two columns have the level 0.5"),
        (TABLE.stack().to_frame("value"), DATA, "pivot or unstack"),
        (TABLE.to_numpy(), DATA, "must be a DataFrame"),
        (TABLE.replace(160, np.inf), DATA, "finite"),
        (TABLE, ["1", "few", "3"], "must be numbers"),
        (TABLE, [1, 2], "each of the 3 rows"),
        (TABLE, DATA.reset_index(drop=True), "No row of the quantiles"),
        (TABLE, DATA.shift(1, "D"), "No row of the quantiles"),
        (TABLE, pd.concat([DATA, DATA]), "more than one value"),
        (TABLE, pd.DataFrame({"a": DATA, "b": DATA}), "one column"),
        (TABLE, "y", "unknown column"),
        (pd.concat({"a": TABLE}), pd.Series([1]), "Name its index"),
    ],
)
def test_what_is_refused(table, observed, message):
    with pytest.raises(ef.DataError, match=message):
        score(table, observed)


def test_coverage():
    held = interval_coverage(TABLE, [130, 80, np.nan])
    assert list(held) == [0.5, 0.9]
    assert_array_equal(held, [[0, 1], [1, 1], [np.nan, np.nan]])


@needs_shared
def test_flusight():
    table = pd.read_csv(SHARED / "data/inference/flusight_2023_24_ca_ny_tx_wide.csv", index_col=0)
    means = score(np.log1p(table.loc[:, "y":]), "y").groupby("model_id").mean()
    assert means["FluSight-baseline"] == approx(0.353874, abs=5e-7)
    assert means["FluSight-ensemble"] == approx(0.205872, abs=5e-7)
