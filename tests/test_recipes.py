"""Each recipe stands alone and agrees with SciPy or a closed form, and the equivalents run."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, exact, sir
from scipy import stats
from scipy.integrate import odeint

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BLOCK = r"```python\n(.*?)```"
RECIPES = dict(
    re.findall(
        rf"^## (.*?)\n.*?{BLOCK}", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S | re.M
    )
)
EQUIVALENTS = (ROOT / "docs/equivalents.md").read_text("utf-8")


def run(code):
    names = {"__name__": "recipe"}
    exec(code, names)
    return SimpleNamespace(**names)


def a_day_on(slope, state, *args):
    return odeint(slope, state, [0, 1], args, tfirst=True, rtol=1e-11, atol=1e-11)[-1]


def test_a_roll_out():
    def slope(_, y, doses):
        S, V, E, I, _, _ = y.reshape(6, 2)
        force = 0.25 * I.sum() / 1e6
        first, second = force * S, 0.1 * force * V
        onset = 0.2 * E
        return np.ravel(
            [-first - doses, doses - second, first + second - onset, onset - I / 8, first, second]
        )

    state = np.outer([999_990, 0, 0, 10, 0, 0], [0.75, 0.25]).ravel()
    # 200,000 doses for the old take 40 days, and 600,000 for the young take 120.
    for days, doses in [(30, [0, 0]), (40, [0, 5000]), (120, [5000, 0]), (175, [0, 0])]:
        state = exact(slope, state, days, args=[np.array(doses)]).y[:, -1]
    totals = run(RECIPES["A vaccine roll-out"]).result.by("age").flows.sum()
    assert list(totals["vaccination"]) == pytest.approx([600_000, 200_000])
    assert [*totals["infection"], *totals["breakthrough"]] == pytest.approx(state[8:], rel=1e-6)


def test_vectors():
    model = run(RECIPES["Vectors"]).model
    m, a, b, c, r, mu = 2, 0.25, 0.2, 0.4, 1 / 50, 0.1
    macdonald = m * a**2 * b * c / (r * mu)
    people = (macdonald - 1) / (macdonald + a * c / mu)
    mosquitoes = a * c * people / (a * c * people + mu)
    assert model.r0() ** 2 == pytest.approx(macdonald) == 5
    assert model.herd_immunity_threshold() == pytest.approx(1 - 1 / macdonald)
    infected = model.equilibrium()[["Ih", "Iv"]]
    assert list(infected) == pytest.approx([10_000 * people, 20_000 * mosquitoes])


def test_two_strains():
    def slope(_, y):
        S, I1, R1, I2 = y[:4]
        new = np.array([0.3 * S * I1, 0.5 * S * I2, 0.4 * 0.5 * R1 * I2]) / 1e6
        return [-new[:2].sum(), new[0] - I1 / 5, I1 / 5 - new[2], new[1:].sum() - I2 / 5, *new]

    before = exact(slope, [999_900, 100, 0, 0, 0, 0, 0], 120).y[:, -1]
    after = exact(slope, np.add(before, [-10, 0, 0, 10, 0, 0, 0]), 245).y[:, -1]
    totals = run(RECIPES["Two strains"]).result.flows.sum()
    assert list(totals[["first", "variant", "reinfection"]]) == pytest.approx(after[4:], rel=1e-6)


def test_seasons():
    def slope(_, y, beta):
        S, I = y
        new = (beta * I / 1e6 + 1e-6) * S
        return [(1e6 - S - I) / 730.5 - new, new - 0.2 * I]

    states = [[999_000, 1000]]
    for day in pd.date_range("2010-01-01", "2029-12-30").day_of_year:
        beta = 0.4 * (1 + 0.2 * np.cos(2 * np.pi * (day - 15) / 365.25))
        states.append(a_day_on(slope, states[-1], beta))
    settled = run(RECIPES["Seasons"]).settled
    np.testing.assert_allclose(settled, np.array(states)[-1826:, 1], rtol=1e-5)


def test_delays():
    waiting, days = run(RECIPES["Delays"]).waiting / 1000, np.arange(31)
    np.testing.assert_allclose(waiting["exponential"], np.exp(-days / 10), rtol=1e-6)
    np.testing.assert_allclose(waiting["Erlang"], stats.gamma(4, scale=2.5).sf(days), rtol=1e-6)
    np.testing.assert_allclose(waiting["fixed"], days < 10, atol=1e-12)


def test_regions():
    people, contacts = np.array([800_000, 200_000]), np.array([[9.95, 0.05], [0.2, 9.8]])

    def slope(_, y, beta):
        new = beta * y[:2] * (contacts @ (y[2:] / people))
        return [*-new, *(new - 0.2 * y[2:])]

    states, ends = [np.array([799_990, 200_000, 10, 0])], np.zeros(2)
    for day in range(200):
        last_week = states[max(day - 7, 0)][:2] - states[day][:2]
        ends[(day >= ends) & (last_week / people > 0.005)] = day + 28
        states.append(a_day_on(slope, states[day], np.where(day < ends, 0.016, 0.04)))
    result = run(RECIPES["Regions"]).result
    assert ends.min() > 28
    np.testing.assert_allclose(result.by("region")["I"], np.array(states)[:, 2:], rtol=1e-6)


def test_a_forecast():
    """The posterior on a grid, and from it the exact predictive distribution."""
    recipe = run(RECIPES["A forecast"])
    beta, seeds = (x.ravel() for x in np.meshgrid(np.r_[0.3:0.39:40j], np.r_[25:220:40j]))

    def slope(_, y, factor):
        S, I = y.reshape(2, -1)
        new = factor * beta * S * I / (500_000 + seeds)
        return np.concatenate([-new, new - 0.25 * I])

    def weekly(state, weeks, factor):
        days = 7 * np.arange(weeks + 1)
        y = exact(slope, state, days[-1], args=[factor], t_eval=days, rtol=1e-8).y
        means = -0.2 * np.diff(y[: len(beta)])
        return stats.nbinom(50, 50 / (50 + means)), y[:, -1]

    past, state = weekly(np.concatenate([np.full(len(beta), 500_000), seeds]), 6, 1)
    weights = past.pmf(recipe.cases.to_numpy()).prod(axis=1)
    weights /= weights.sum()
    grid = weights.reshape(40, 40)
    assert grid[1:-1, 1:-1].sum() > 0.999

    for scenario, factor in {"as now": 1, "masks": 0.8}.items():
        future, _ = weekly(state, 4, factor)
        table = recipe.forecast.quantiles().loc[scenario, "cases"]
        assert list(table.index) == list(pd.date_range("2025-02-17", periods=4, freq="7D"))
        for level, counts in table.items():
            error = np.sqrt(level * (1 - level) / 1000)
            assert weights @ future.cdf(counts.to_numpy()) == pytest.approx(level, abs=4 * error)


def snippets():
    """The code in the second column of the tables of equivalents."""
    cells = re.findall(r"^\|[^|\n]*\|([^|\n]*)\|$", EQUIVALENTS, re.M)
    return list(dict.fromkeys(code for cell in cells for code in re.findall("`(.*?)`", cell)))


@pytest.fixture(scope="module")
def page():
    return run(re.search(BLOCK, EQUIVALENTS, re.S)[1])


@pytest.mark.parametrize("code", snippets())
def test_an_equivalent_runs(code, page):
    made, model = eval(code, vars(page)), page.model
    if isinstance(made, ef.Solver):
        ef.simulate(model, 100, solver=made, seed=1)
    elif isinstance(made, ef.Observation):
        assert np.isfinite(ef.log_likelihood(model, page.data, {"cases": made}))
    elif isinstance(made, ef.Expression | ef.Intervention):
        solver = ef.ChainBinomial(1) if "noise" in code else None
        ef.simulate(model.replace(added=made), 100, solver=solver, seed=1)
    elif isinstance(made, ef.Model):
        ef.simulate(made, 100)


def test_an_accumulator_is_dated_by_its_end(page):
    so_far = 990 - exact(sir(), [990, 10, 0], 100, t_eval=range(101)).y[0]
    daily = page.result.flows["infection"].shift(freq="D")
    assert list(daily.index) == list(page.result.states.index[1:])
    np.testing.assert_allclose(daily, np.diff(so_far), rtol=1e-5)
    expected = stats.poisson.logpmf(page.data["cases"], np.diff(so_far[:29:7])).sum()
    assert ef.log_likelihood(page.model, page.data, page.observe) == pytest.approx(expected)
