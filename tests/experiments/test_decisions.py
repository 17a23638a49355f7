"""Net benefit, acceptability and the value of information."""

import pickle
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import GROWTH, ROOT, SHARED, each, needs_shared
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAYOFFS = {"cost": ef.Final("c"), "harm": ef.Final("h")}


def experiment(payoffs, vary=None, outcomes=PAYOFFS, **options):
    """Run scenarios whose cost and harm are given outright, in terms of the samples."""
    names = {name: ef.Parameter(0) for name in ([] if vary is None else vary)}
    model = GROWTH.replace(c=ef.Parameter(0), h=ef.Parameter(0), **names)
    scenarios = {name: model.replace(c=c, h=h) for name, (c, h) in payoffs.items()}
    return ef.Experiment(model, scenarios, vary, outcomes=outcomes, **options).run(1, "outcomes")


def test_the_normal_loss_integral():
    vary = pd.DataFrame({"averted": stats.norm(2, 1.5).ppf((np.arange(4000) + 0.5) / 4000)})
    runs = experiment({"old": (0, 10), "new": (100, "10 - averted")}, vary)
    prices = np.array([20, 45, 55, 200])
    decision = runs.decision("cost", "harm", prices)
    gain, spread = 2 * prices - 100, 1.5 * prices
    z = np.abs(gain) / spread
    assert_allclose(decision.net_benefit["old"], -10 * prices)
    assert_allclose(decision.net_benefit["new"] - decision.net_benefit["old"], gain, atol=0.05)
    assert_allclose(decision.acceptability["new"], stats.norm.cdf(gain / spread), atol=3e-4)
    assert_allclose(decision.evpi, spread * (stats.norm.pdf(z) - z * stats.norm.sf(z)), rtol=3e-3)
    assert list(decision.best) == ["old", "old", "new", "new"]
    assert runs.cost_effectiveness("cost", "harm")["icer"]["new"] == approx(50, rel=1e-3)


@needs_shared
def test_dampack():
    draws = pd.read_csv(SHARED / "data/inference/dampack_example_psa.csv.xz")
    payoffs = {name: (f"{name}_Cost", f"-{name}_Eff") for name in ("Chemo", "Radio", "Surg")}
    decision = experiment(payoffs, draws).decision("cost", "harm", [1000, 11_000, 41_000, 51_000])
    # The file's draws are rounded. On them, plain NumPy gives 15,086.643 for the last.
    assert list(decision.evpi.drop(41_000)) == approx([1084.83, 2613.13, 15_086.65], abs=0.01)
    assert list(decision.acceptability.loc[11_000]) == approx([0.0579, 0.6379, 0.3042])
    assert decision.acceptability.loc[41_000].idxmax() == "Surg" != decision.best[41_000]


def test_the_likeliest_to_be_best_need_not_be_the_best():
    vary = pd.DataFrame({"x": [0, 0, 0, 12]})
    decision = experiment({"gamble": (0, "x"), ("safe", 1): (2, 0)}, vary).decision(*PAYOFFS, 1)
    assert list(decision.acceptability.loc[1]) == [0.75, 0.25]
    assert (decision.best[1], decision.evpi[1]) == (("safe", 1), 1.5)
    assert "(safe, 1)" in repr(decision)
    again = pickle.loads(pickle.dumps(decision))
    assert again.net_benefit.equals(decision.net_benefit)
    assert again.plot().lines[0].get_ydata() == [0.75]


def test_ties_are_shared_and_go_to_the_first():
    runs = experiment({"a": (0.3, 0), "b": (0, 3), "twin": (0, 3)})
    decision = runs.decision("cost", "harm", [0, 0.1, 1])
    assert_allclose(decision.acceptability, [[0, 0.5, 0.5], [1 / 3] * 3, [1, 0, 0]])
    assert list(decision.best) == ["b", "a", "a"]
    assert list(decision.evpi) == [0, 0, 0]


@each([ef.Adaptive(), ef.Euler(1), ef.RK4(1)])
def test_no_price_buys_what_is_only_the_solvers_error(solver):
    def masks(start, end, cost=0):
        cut = ef.Scale("beta", 0.5)
        return ef.Intervention(cut, start=start, duration=end - start, cost_once=cost)

    split = [masks(10, 20.5), masks(20.5, 60)]
    scenarios = {"whole": masks(10, 60), "split": split, "dearer": [masks(10, 20.5, 500), split[1]]}
    outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
    vary = ef.sample(30, seed=1, beta=(0.3, 0.5))
    runs = ef.Experiment(ef.models.SIR(), scenarios, vary, outcomes=outcomes, solver=solver).run(99)
    decision = runs.decision("cost", "cases", [0, 1, 1e9])
    assert_allclose(decision.acceptability, [[0.5, 0.5, 0]] * 3)
    assert list(decision.evpi) == [0, 0, 0]


def test_failed_runs_are_left_out_of_every_scenario():
    model = GROWTH.replace(x=ef.Parameter(1))
    scenarios = {"a": model.replace(speed="x"), "b": model.replace(speed="2 - x / 2")}
    outcomes, vary = {"cost": ef.Spend(), "harm": ef.Final("X")}, pd.DataFrame({"x": [1, -9, 2]})
    with pytest.warns(UserWarning, match="1 of 6 runs failed"):
        runs = ef.Experiment(model, scenarios, vary, outcomes=outcomes).run(1)
    with pytest.warns(ef.ModelWarning, match="1 of each scenario's 3 runs are left out"):
        decision = runs.decision("cost", "harm", 1)
    assert list(decision.net_benefit.loc[1]) == approx([-1.5, -1.25])
    assert decision.evpi[1] == approx(0.25)


@pytest.mark.parametrize("vary", [ef.grid(x=[0, 4]), {"x": [0, 4]}])
def test_a_grid_is_not_a_sample(vary):
    payoffs = {"a": (0, "x"), "b": (1, 0)}
    with pytest.warns(ef.ModelWarning, match="x were listed, not drawn"):
        assert experiment(payoffs, vary).decision("cost", "harm", 1).evpi[1] == 0.5
    assert experiment(payoffs, pd.DataFrame(vary)).decision("cost", "harm", 1).evpi[1] == 0.5


def test_chance_is_not_uncertainty():
    def decide(replicates, vary):
        outcomes = {"cost": ef.Final("c"), "harm": ef.Final("h * X")}
        options = {"solver": ef.ChainBinomial(1), "seed": 1, "replicates": replicates}
        model = GROWTH.replace(c=ef.Parameter(0), h=ef.Parameter(1), speed=10)
        scenarios = {"a": model, "b": model.replace(c=10, h=0)}
        runs = ef.Experiment(model, scenarios, vary, outcomes=outcomes, **options).run(1)
        return runs.decision("cost", "harm", 1).evpi[1]

    vary = ef.sample(200, seed=1, speed=(8, 12))
    assert decide(100, vary) == approx(0.5, abs=0.05)
    with pytest.warns(ef.ModelWarning, match="one random run for each sample"):
        assert decide(1, vary) > 1
    with pytest.warns(ef.ModelWarning, match="4 replicates do not average away"):
        assert decide(4, vary) > 0.6
    with pytest.warns(ef.ModelWarning, match="differ only by chance"):
        assert decide(100, None) == 0


def test_a_walk_is_chance_too_and_the_same_in_every_scenario():
    walking = GROWTH.replace(speed=ef.RandomWalk(1, sd=0.5, every=1), c=ef.Parameter(0))
    scenarios = {"still": [], "a": walking, "b": walking.replace(c=1)}
    outcomes, vary = {"cost": ef.Spend(), "harm": ef.Final("X")}, ef.sample(9, seed=1, X=(0, 1))
    runs = ef.Experiment(GROWTH, scenarios, vary, outcomes=outcomes).run(5)
    assert list(runs.compare("a").loc["b", "harm"][["low", "high"]]) == [0, 0]
    with pytest.warns(ef.ModelWarning, match="one random run for each sample"):
        shares = runs.decision("cost", "harm", 1).acceptability
    assert shares["a"].equals(shares["b"])


@pytest.mark.parametrize("prices", [[], -1, [1, np.nan], "20000", None])
def test_bad_prices(prices):
    with pytest.raises(ef.ModelError, match="prices are"):
        experiment({"a": (0, 1), "b": (1, 0)}).decision("cost", "harm", prices)


def test_what_else_is_refused():
    with pytest.raises(ef.ModelError, match="two or more scenarios"):
        experiment({"a": (0, 1)}).decision("cost", "harm", 1)
    with pytest.raises(ef.ModelError, match="Did you mean 'harm'"):
        experiment({"a": (0, 1), "b": (1, 0)}).decision("cost", "harms", 1)


def test_the_figure():
    runs = experiment({"$a$": (0, "x"), "_b": (1, 0)}, pd.DataFrame({"x": [0, 4]}))
    decision = runs.decision("cost", "harm", [2, 0, 1])
    top, bottom = decision.plot().figure.axes
    assert [text.get_text() for text in top.get_legend().get_texts()][:2] == ["$a$", "_b"]
    assert_allclose(top.lines[0].get_xydata(), [[0, 1], [1, 0.5], [2, 0.5]])
    assert_allclose(top.lines[1].get_ydata(), [1, np.nan, np.nan])
    assert_allclose(bottom.lines[0].get_xydata(), [[0, 0], [1, 0.5], [2, 0.5]])
    assert "harm averted" in decision.plot(plt.subplots()[1]).get_xlabel()


def test_the_example_against_scipy():
    example = runpy.run_path(ROOT / "examples" / "value_of_information.py")
    draws, prices = example["beliefs"][:60], np.array(example["PRICES"])
    beta, waning, efficacy, loss = draws[["beta", "omega", "efficacy", "loss"]].to_numpy().T

    def payoffs(coverage, setup):
        def slope(t, y):
            S, I, R, _, _ = y.reshape(5, -1)
            new, doses = beta * S * I / 1e5, coverage / 365.25 * S
            back, protected = waning * R, efficacy * doses
            people = back - new - protected, new - I / 7, I / 7 + protected - back
            worth = 1.035 ** (-t / 365.25)
            return np.ravel([*people, worth * (60 * doses + 40 * new), worth * loss * new])

        start = np.repeat([50_000, 500, 49_500, setup, 0], len(draws))
        found = solve_ivp(slope, (0, 3652.5), start, "DOP853", rtol=1e-10, atol=1e-12)
        return found.y[:, -1].reshape(5, -1)[3:]

    cost, harm = np.stack([payoffs(*x) for x in [(0, 0), (0.3, 1e6), (0.8, 12e6)]], axis=-1)
    benefit = -(cost + prices[:, None, None] * harm)
    decision = example["decide"](draws)
    assert_allclose(decision.net_benefit, benefit.mean(axis=1), rtol=1e-7)
    assert_allclose(decision.acceptability, np.eye(3)[benefit.argmax(axis=2)].mean(axis=1))
    evpi = benefit.max(axis=2).mean(axis=1) - benefit.mean(axis=1).max(axis=1)
    assert_allclose(decision.evpi, evpi, rtol=1e-5, atol=1e-3)
    assert decision.best.nunique() == 3
