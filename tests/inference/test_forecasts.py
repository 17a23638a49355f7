"""Forecasts: their runs, their scenarios and their noise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import epiframe as ef
from epiframe.inference.forecasting import running

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START, END = pd.Timestamp("2024-01-07"), pd.Timestamp("2024-02-11")
CASES = pd.Series([45, 92, 199, 405, 830], pd.date_range(START, periods=5, freq="7D"))
MODEL = ef.models.SIR(S=99_950, I=50, gamma=0.2, wait=ef.Parameter(40))
OBSERVE = {"cases": ef.NegativeBinomial("infection", dispersion=50, reporting=0.3)}
MASKS = ef.Intervention(ef.Scale("beta", 0.5), name="masks", cost_per_day=10)


class Noiseless(ef.Poisson):
    def draw(self, mean, rng):
        return mean


def halved(**timing):
    return ef.Intervention(ef.Scale("beta", 0.5), **timing)


@pytest.fixture(scope="module")
def fit():
    return ef.fit(MODEL, CASES, OBSERVE, {"beta": (0.1, 1)})


@pytest.fixture(scope="module")
def walking():
    model = MODEL.replace(beta=ef.RandomWalk(0.3, sd=0.1, every=14))
    return ef.infer(model, CASES, OBSERVE, {"beta": (0.1, 1)}, samples=200)


def weekly_infections(betas, factor):
    """Solve the SIR for each beta, with that times a factor from day 35."""

    def slopes(_, y, rates):
        susceptible, ill = y.reshape(2, -1)
        new = rates * susceptible * ill / 1e5
        return np.concatenate([-new, new - 0.2 * ill])

    y, left = np.repeat([99_950.0, 50.0], len(betas)), [np.full(len(betas), 99_950.0)]
    for week in range(9):
        rates = betas * (factor if week >= 5 else 1)
        y = integrate.solve_ivp(slopes, (0, 7), y, args=(rates,), rtol=1e-9, atol=1e-9).y[:, -1]
        left.append(y[: len(betas)])
    return -np.diff(left, axis=0)


def chances(means):
    return stats.nbinom(50, 50 / (50 + 0.3 * means))


@pytest.mark.parametrize("how", [ef.fit, ef.infer])
def test_quantiles_are_those_of_the_exact_predictive_distribution(how):
    betas, levels = np.linspace(0.28, 0.33, 201), [0.025, 0.25, 0.5, 0.75, 0.975]
    weights = chances(weekly_infections(betas, 1)[:5]).pmf(CASES.to_numpy()[:, None]).prod(axis=0)
    fitted = how(MODEL, CASES, OBSERVE, {"beta": (0.1, 1)})
    found = fitted.forecast(28, {"as now": [], "masks": MASKS}).quantiles(levels)
    assert found.index.names == ["scenario", "series", "date"]
    for name, factor in (("as now", 1), ("masks", 0.5)):
        own = found.loc[name, "cases"]
        assert own.index.equals(pd.date_range(END, periods=4, freq="7D"))
        for means, row in zip(weekly_infections(betas, factor)[5:], own.to_numpy(), strict=True):
            below = chances(means).cdf(row[:, None]) @ weights / weights.sum()
            assert np.all(np.abs(below - levels) < [0.008, 0.025, 0.025, 0.025, 0.008])


def test_the_runs_are_an_experiments_on_the_draws(walking):
    forecast = walking.forecast(28, {"as now": [], "masks": MASKS}, 30, 4, replicates=3)
    runs = forecast.runs
    scenarios, draws = {"as now": [], "masks": halved(start=END)}, walking.draws(30, seed=4)
    model = MODEL.replace(beta=ef.RandomWalk(0.3, sd=0.1, every=14))
    same = ef.Experiment(model, scenarios, draws, 3, start=START, seed=4).run(63)
    pd.testing.assert_frame_equal(runs.samples, draws)
    pd.testing.assert_frame_equal(runs.states, same.states, rtol=1e-6)
    pd.testing.assert_frame_equal(runs.outcomes[list(same.outcomes)], same.outcomes)
    assert runs.compare("as now").loc[("masks", "total_infection"), "low"] > 0
    assert_allclose(runs.outcomes.loc["masks", "cost"], 280)
    assert runs.decision("cost", "total_infection", [0, 1]).best.tolist() == ["as now", "masks"]


def test_the_quantiles_are_of_those_same_runs(monkeypatch):
    model = MODEL.replace(beta=ef.RandomWalk(0.3, sd=0.1, every=35))
    observe = {"cases": Noiseless("infection", reporting=0.3)}
    post = ef.infer(model, CASES, observe, {"beta": (0.1, 1)}, samples=100)
    monkeypatch.setattr(running, "_MOST_NUMBERS", 1)
    forecast = post.forecast(7, n=7, replicates=3)
    passed = forecast.runs.flows["infection"].to_numpy().reshape(21, 42)[:, 35:].sum(axis=1)
    found = forecast.quantiles((np.arange(21) + 0.5) / 21).iloc[0]
    assert_allclose(found, 0.3 * np.sort(passed), rtol=1e-6)


def test_a_walk_keeps_its_fitted_steps_and_draws_the_rest(walking):
    runs = walking.forecast(28, {"a": [], "b": [ef.Intervention(ef.Set("gamma", 1))]}, n=60).runs
    paths = {x: [runs.result(x, k)["beta"].iloc[::14] for k in range(60)] for x in "ab"}
    assert_array_equal(paths["a"], paths["b"])
    steps = np.diff(np.log(paths["a"]))
    assert_allclose(steps[:, :2], runs.samples[["beta.step[1]", "beta.step[2]"]], atol=1e-12)
    assert stats.kstest(steps[:, 2:].ravel(), stats.norm(0, 0.1).cdf).pvalue > 0.01


def test_the_seed_alone_decides_and_a_longer_forecast_goes_on(walking, monkeypatch):
    short = walking.forecast(14, n=50, seed=1).quantiles()
    assert not short.equals(walking.forecast(14, n=50, seed=2).quantiles())
    assert short.equals(walking.forecast(28, n=50, seed=1).quantiles().iloc[:2])
    monkeypatch.setattr(running, "_MOST_NUMBERS", 1)
    assert short.equals(walking.forecast(14, n=50, seed=1).quantiles())


def test_scenarios_share_their_noise_until_they_differ(fit):
    found = fit.forecast(28, {"as now": [], "later": halved(delay=14)}, n=50).quantiles()
    assert_array_equal(found.loc["as now"].iloc[:2], found.loc["later"].iloc[:2])
    assert (found.loc["as now"].iloc[2:] > found.loc["later"].iloc[2:]).all(axis=None)


@pytest.mark.parametrize(
    ("intervention", "starts"),
    [
        (halved(), [35]),
        (halved(when="I > 60"), [35]),
        (halved(when="recent(infection, 7) > 5"), [35]),
        (halved(start="2024-02-11"), [35]),
        (halved(start="wait"), [40]),
        (halved(delay=3), [38]),
        (halved(period=10, duration=2), [35, 45, 55]),
        (ef.Intervention(lambda sim: sim.parameters), [35]),
    ],
)
def test_a_scenario_acts_from_where_the_data_end(fit, intervention, starts):
    runs = fit.forecast(28, {"as now": [], "other": intervention}, n=3).runs
    events = runs.events.loc["other"].query("kind == 'start'")
    assert_allclose(events["time"], starts * 3)
    for table, last in ((runs.states, END), (runs.flows, END - pd.Timedelta(days=1))):
        past = table[table.index.get_level_values("date") <= last]
        assert_array_equal(past.loc["as now"], past.loc["other"])
    assert_allclose(runs.result("other", 1).states, runs.states.loc["other", 1, 0], rtol=1e-6)


def test_a_move_is_taken_where_the_data_end(fit):
    doses = ef.Intervention(ef.Move("S", "R", count=1000))
    states = fit.forecast(7, {"as now": [], "doses": doses}, n=1).runs.states["S"]
    assert_allclose((states["as now"] - states["doses"]).iloc[34:36], [0, 1000], rtol=1e-5)


def test_the_fits_start_solver_interventions_and_outcomes_go_on():
    options = {"start": "2024-01-01", "solver": ef.Euler(0.5), "outcomes": {"top": ef.Peak("I")}}
    options["interventions"] = [halved(when="I > 2000", duration=9), halved(start=60, name="late")]
    fit = ef.fit(MODEL, CASES, OBSERVE, {"beta": (0.1, 1), "I": (1, 100)}, **options)
    runs = fit.forecast(28, n=2).runs
    alone = ef.simulate(MODEL.replace(**runs.samples.loc[1]), 41 + 28, **options)
    assert_array_equal(runs.states.loc["baseline", 1, 0], alone.states)
    assert runs.outcomes.iloc[1].to_dict() == alone.outcomes.to_dict()
    days = {"days": ef.DaysActive("masks")}
    runs = fit.forecast(28, {"as now": None, "masks": MASKS}, n=1, outcomes=days).runs
    assert runs.outcomes["days"].tolist() == [0, 28]
    with pytest.raises(ef.ModelError, match="has the intervention 'late' already"):
        fit.forecast(28, {"again": halved(name="late")})


def test_a_trigger_may_not_cut_the_steps_of_the_past():
    fit = ef.fit(MODEL, CASES, OBSERVE, {"beta": (0.1, 1)}, solver=ef.Euler(0.7))
    with pytest.raises(ef.ModelError, match="would change the fitted past"):
        fit.forecast(7, {"x": halved(when="recent(infection, 7) > 5")})


@pytest.mark.parametrize(
    ("scenarios", "words"),
    [
        ({"x": halved(start="2024-02-10")}, r"'x'.*start on 2024-02-10.*up to 2024-02-11 \(day 35"),
        ({"x": halved(start=7)}, "cannot change the past"),
        ({"x": halved(start=0, when="I > 5")}, "cannot change the past"),
        ({"x": halved(start="wait - 10")}, "cannot change the past"),
        ({"x": halved(end=20)}, "its end on 2024-01-27"),
        ({"x": halved(end=35)}, "could never start"),
        ({"x": MODEL.replace(gamma=1)}, "would not have the fitted past"),
        ({"x": [ef.Scale("beta", 0.5)]}, "An action goes inside one"),
        ({"x": ef.Intervention(ef.Scale("bta", 0.5))}, "Scenario 'x'.*Did you mean 'beta'"),
        ([MASKS], "a dict by name"),
        ({}, "a dict by name"),
    ],
)
def test_a_bad_scenario(fit, scenarios, words):
    with pytest.raises(ef.ModelError, match=words):
        fit.forecast(28, scenarios, n=2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"horizon": 0}, "above 0"),
        ({"horizon": None}, "number of days"),
        ({"horizon": "four weeks"}, "not a date"),
        ({"horizon": "2024-02-04"}, "before the data do. They end on 2024-02-11"),
        ({"horizon": 1e9}, "too late"),
        ({"horizon": 7, "n": 0}, "n must be a whole number"),
        ({"horizon": 7, "n": 10**12}, "Lower n"),
        ({"horizon": 7, "seed": -1}, "seed must be"),
        ({"horizon": 7, "outcomes": {"x": "I"}}, "an outcome such as"),
    ],
)
def test_a_bad_argument(fit, arguments, words):
    with pytest.raises((ef.ModelError, MemoryError), match=words):
        fit.forecast(**arguments)


def test_runs_that_end_early_are_told_of(fit):
    with pytest.warns(ef.ModelWarning, match="5 of 5 runs do not reach the end.*Stop"):
        forecast = fit.forecast(28, {"x": ef.Intervention(ef.Stop(), delay=14)}, n=5)
    assert forecast.quantiles(0.5)[0.5].isna().tolist() == [False, False, True, True]

    def crash(simulator, above=fit.values["beta"]):
        assert simulator.parameters["beta"] < above, "too fast"

    with pytest.warns(ef.ModelWarning, match="of 8 runs do not reach the end.*too fast"):
        forecast = fit.forecast(7, {"x": ef.Intervention(crash)}, n=8)
    assert 0 < len(forecast.runs.failures) < 8
    assert forecast.quantiles().notna().all(axis=None)
    with pytest.raises(ef.SimulationError, match="every run failed.*too fast"):
        fit.forecast(7, {"x": ef.Intervention(lambda sim: crash(sim, 0))}, n=2)


def test_a_forecast_pickles_by_public_names(walking):
    forecast = walking.forecast(14, {"as now": [], ("masks", 1): MASKS}, n=20)
    stored = pickle.dumps(forecast)
    assert b"epiframe." not in stored.replace(b"epiframe.models", b"")
    copy = pickle.loads(stored)
    assert isinstance(copy, ef.Forecast)
    assert repr(copy) == repr(forecast)
    assert copy.runs.outcomes.equals(forecast.runs.outcomes)
    assert pickle.loads(pickle.dumps(walking)).forecast(
        14, n=20
    ).quantiles().to_numpy().tolist() == (forecast.quantiles().iloc[:2].to_numpy().tolist())


def test_the_figure_shows_the_data_and_each_scenarios_median(fit):
    forecast = fit.forecast(28, {"as now": [], "$masks$": MASKS}, n=50)
    ax = forecast.plot()
    texts = ax.get_legend().get_texts()
    assert [x.get_text() for x in texts[:4]] == ["data", "fitted", "as now", "$masks$"]
    assert not texts[3].get_parse_math()
    assert_array_equal(ax.collections[0].get_offsets()[:, 1], CASES)
    assert_array_equal(ax.lines[2].get_ydata()[1:], forecast.quantiles().loc["$masks$", 0.5])
