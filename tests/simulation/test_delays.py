"""Variables, lags and fixed stays, against closed forms and the method of steps in SciPy."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ORDERS
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
C, F, P = ef.Compartment, ef.Flow, ef.Parameter
ACCURATE = [ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.RK4(0.05)]
STOCHASTIC = [ef.Gillespie(), ef.ChainBinomial(1)]
SMOOTH = [*ACCURATE, ef.Euler(1), ef.Heun(0.3)]


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda x: type(x).__name__)


def by_steps(slope, start, delay, days):
    """Solve y' = slope(t, y, y(t - delay)), a delay at a time. Return y as a function."""
    pieces, start = [], np.array(start, float)

    def at(t):
        return pieces[min(int(t / delay), len(pieces) - 1)](t) if t > 0 and pieces else start

    for k in range(math.ceil(days / delay)):
        span = k * delay, (k + 1) * delay
        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
        found = solve_ivp(lambda t, y: slope(t, y, at(t - delay)), span, at(span[0]), **options)
        pieces.append(found.sol)
    return at


@each(ACCURATE + STOCHASTIC)
def test_a_variable_moves_continuously_and_may_be_negative(solver):
    wave = {"x": ef.Variable(1, change="v"), "v": ef.Variable(0, change="-x")}
    outcomes = {"lowest": -ef.Peak("-x"), "below": ef.Duration("x < -0.5")}
    result = ef.simulate(ef.models.SIR(**wave), 6, solver=solver, seed=1, outcomes=outcomes)
    assert_allclose(result.variables["x"], np.cos(result.time), atol=1e-6)
    assert_allclose(result.outcomes, [-1, 2 * np.pi / 3], atol=1e-5)
    assert list(result.states) == ["S", "I", "R"]
    assert_allclose(result["N"], 1000)


@each(STOCHASTIC)
def test_a_variable_drives_a_stochastic_rate(solver):
    model = ef.Model(A=C(200), x=ef.Variable(0, change=0.02), loss=F("A", None, rate="x"))
    runs = ef.Experiment(model, solver=solver, replicates=300, seed=1).run(10)
    left, chance = runs.outcomes["final_A"], math.exp(-1)
    assert left.mean() == approx(200 * chance, abs=1.3)
    assert left.var() == approx(200 * chance * (1 - chance), rel=0.25)


def test_variables_among_groups():
    model = ef.models.SIR(x=ef.Variable(2, change="pace"), pace=P(1))
    model = model.replace(seen=ef.Variable(0, change="infection", shared=True))
    model = model.stratify("age", {"a": 750, "b": 250}).replace(pace={"b": -3})
    rule = ef.Intervention(ef.Set("x.sel(age='a')", "x - 10"), start=5)
    result = ef.simulate(model, 10, [rule])
    assert_allclose(result.by("age").variables["x"].iloc[-1], [2, -28])
    assert result.variables["x"].iloc[-1] == approx(0.75 * 2 - 0.25 * 28)
    assert result.variables["seen"].iloc[-1] == approx(result.flows["infection"].sum())
    with pytest.warns(ef.ModelWarning, match="Variable 'x'.*each group's own"):
        ef.simulate(model.replace(x=ef.Variable(0, change="I")), 1)


@each(ACCURATE + STOCHASTIC)
def test_the_textbook_delay_equation(solver):
    model = ef.Model(x=ef.Variable(1, change="-lag(x, 1)"), before="lag(x, 1)")
    result = ef.simulate(model, 3, solver=solver, seed=1)
    assert_allclose(result["x"], [1, 0, -1 / 2, -1 / 6], atol=1e-7)
    assert_allclose(result["before"], [1, 1, 0, -1 / 2], atol=1e-7)
    assert_allclose(result["lag(x + t, 2)"], [1, 1, 1, 1], atol=1e-7)


def fearful(delay):
    def slope(_, y, then):
        infection = 0.5 * math.exp(-then[1] / 100) * y[0] * y[1] / 1000
        return [-infection, infection - 0.1 * y[1]]

    model = ef.models.SIR(S=990, I=10, beta="0.5 * exp(-lag(I, wait) / 100)", wait=P(delay))
    return model, by_steps(slope, [990, 10], delay, 40)


@pytest.mark.parametrize(("kind", "order"), ORDERS)
def test_a_solver_keeps_its_order_across_the_kinks_of_a_lag(kind, order):
    model, exact = fearful(3.37)
    found = [ef.simulate(model, 20, solver=kind(dt))["I"].iloc[-1] for dt in (0.2, 0.025)]
    errors = np.abs(np.array(found) - exact(20)[1])
    assert math.log(errors[0] / errors[1], 8) == approx(order, abs=0.35)


@each(ACCURATE)
def test_a_lag_in_a_rate(solver):
    model, exact = fearful(7.3)
    result = ef.simulate(model, 40, solver=solver)
    assert_allclose(result["I"], [exact(t)[1] for t in result.time], rtol=2e-6)
    assert_allclose(result.rt, result["beta / gamma * S / N"], rtol=1e-6)


def test_a_delay_can_be_varied_down_to_none_and_fitted():
    model, exact = fearful(5.0)
    runs = ef.Experiment(model, vary={"wait": [0, 5]}).run(40)
    plain = ef.simulate(model.replace(beta="0.5 * exp(-I / 100)"), 40)
    assert_allclose(runs.outcomes["final_I"], [plain["I"].iloc[-1], exact(40)[1]], rtol=1e-6)
    data = pd.Series({t: exact(t - 2.5)[1] for t in range(3, 40, 3)})
    observe = {"seen": ef.Normal("lag(I, 2.5)", sd=0.1)}
    fit = ef.fit(model.replace(wait=2), data, observe, {"wait": (1, 9)}, starts=2)
    assert fit.values["wait"] == approx(5, rel=1e-4)


def test_a_flow_that_reads_its_own_past():
    model = ef.Model(A=C(), supply=F(None, "A", total="0.5 * lag(supply, 2) + where(t >= 1, 2, 1)"))
    result = ef.simulate(model, 6)
    assert_allclose(result.flows["supply"], [2, 3, 3, 3.5, 3.5, 3.75])


@each(SMOOTH + STOCHASTIC)
def test_a_trigger_on_a_lag_fires_that_much_later(solver):
    rules = {x: ef.Intervention(ef.Scale("gamma", 1), when=x) for x in ("I > 90", "lag(I, 3) > 90")}
    result = ef.simulate(ef.models.SIR(I=10), 30, rules, solver=solver, seed=1)
    assert np.diff(result.events["time"]) == approx([3], abs=1e-5)


def quarantine(deaths=0.0, **parts):
    entry = F(None, "Q", total="where(t < 5, 100, 0)")
    flows = {"entry": entry, "release": F("Q", "R", after="stay"), "death": F("Q", None, rate="mu")}
    return ef.Model(Q=C(), R=C(), stay=P(14), mu=P(deaths), **flows).replace(**parts)


@each(SMOOTH)
def test_a_fixed_stay(solver):
    result = ef.simulate(quarantine(), 25, solver=solver)
    assert_allclose(result["Q"].iloc[[14, 16, 19, 25]], [500, 300, 0, 0], atol=1e-6)
    assert_allclose(result["release"].iloc[[13, 14, 18, 20]], [0, 100, 100, 0], atol=1e-5)
    result = ef.simulate(quarantine(0.01), 25, solver=solver)
    tolerance = 1e-7 if solver in ACCURATE else 0.01
    assert result["R"].iloc[-1] == approx(500 * math.exp(-0.14), rel=tolerance)
    assert result.flows[["release", "death"]].to_numpy().sum() == approx(500, rel=1e-8)
    assert result["Q"].iloc[-1] == approx(0, abs=1e-9)


@each(STOCHASTIC)
def test_each_person_leaves_that_long_after_entering(solver):
    flows = ef.simulate(quarantine(), 25, solver=solver, seed=1).flows
    assert_array_equal(flows["release"][14:], flows["entry"][:11])
    model = quarantine(0.05, Q=200)
    runs = ef.Experiment(model, solver=solver, replicates=200, seed=1).run(25, "all")
    by_day = runs.flows["release"].groupby(level="date").mean()
    assert_allclose(by_day.iloc[13:19], np.array([200, *[100] * 5]) * math.exp(-0.7), atol=2)
    assert not runs.outcomes["final_Q"].any()


@each(SMOOTH + STOCHASTIC)
def test_cohorts_moves_and_a_stay_that_changes(solver):
    rules = [
        ef.Intervention(ef.Set("stay", 3), ef.Move(None, "Q", count=40), start=2),
        ef.Intervention(ef.Move("Q", None, fraction=1), ef.Move(None, "Q", count=7), start=20),
    ]
    result = ef.simulate(quarantine(entry=0, Q=100), 25, rules, solver=solver, seed=1)
    expected = pd.Series({4: 40, 13: 100, 22: 7}).reindex(range(25), fill_value=0)
    assert_allclose(result.flows["release"], expected, atol=1e-9)


@each(ACCURATE + STOCHASTIC)
def test_a_stay_survives_a_change_of_group(solver):
    moves = np.array([[-0.2, 0.2], [0.05, -0.05]])
    model = quarantine(Q=1, R=C(alive=False)).stratify(
        "x", {"a": 4000, "b": 0}, moves=moves.clip(0)
    )
    model = model.replace(
        stay={"a": 6, "b": 2}, entry=F(None, "Q.sel(x='a')", total="400 * (t < 5)")
    )
    result = ef.simulate(model, 12, solver=solver, seed=1)
    assert result.flows["release"][:5].sum() == approx(0, abs=1e-6)
    expected = 6000 * expm(6 * moves)[0]
    found = result.by("x").states["R"].iloc[-1]
    assert_allclose(found, expected, rtol=1e-6 if solver in ACCURATE else 0.1)


def latent(**parts):
    return ef.models.SEIR(S=990, E=0, I=10, onset=F("E", "I", after=3.37), **parts)


@pytest.mark.parametrize(("kind", "order"), [*ORDERS, (None, 0)])
def test_a_solver_keeps_its_order_with_a_fixed_stay(kind, order):
    def slope(t, y, then):
        onset = 0.5 * then[0] * then[1] / 1000 * math.exp(-0.1 * 3.37) * (then is not start)
        return [-0.5 * y[0] * y[1] / 1000, onset - 0.2 * y[1]]

    exact = by_steps(
        lambda t, y, then: slope(t, y, then if t > 3.37 else start), start := [990, 10], 3.37, 20
    )
    model = latent(beta=0.5, gamma=0.2, cure=F("E", "R", rate=0.1))
    solvers = [kind(0.2), kind(0.025)] if kind else [ef.Adaptive(), ef.LSODA(), ef.Stiff()]
    found = [ef.simulate(model, 20, solver=solver)["I"].iloc[-1] for solver in solvers]
    errors = np.abs(np.array(found) / exact(20)[1] - 1)
    assert math.log(errors[0] / errors[1], 8) > order - 0.35 if kind else errors.max() < 1e-6


def test_r0_and_equilibrium_are_exact_or_refused():
    deaths = {f"exit_{x}": F(x, None, rate=0.02) for x in "SEIR"}
    model = latent(beta=0.5, gamma=0.2, births=F(None, "S", total=20), **deaths)
    r0 = 0.5 * math.exp(-0.02 * 3.37) / 0.22
    result = ef.simulate(model, 2500, record_every=500)
    assert (model.r0(), result.rt.iloc[-1]) == (approx(r0), approx(1))
    assert_allclose(model.equilibrium(), result.states.iloc[-1], rtol=1e-6)
    assert ef.models.SIR(infection=ef.Infection("S", "I", rate=0.5, by="lag(I, 3)")).r0() == approx(
        5
    )
    with pytest.raises(ef.ModelError, match="depends on its delays"):
        latent().equilibrium()
    with pytest.raises(ef.ModelError, match="no reproduction number"):
        ef.models.SIR(recovery=F("I", "R", total="lag(infection, 5)")).r0()
    water = {"W": ef.Variable(0, change="I - W"), "drink": F("S", "I", rate="1e-4 * W")}
    with pytest.raises(ef.ModelError, match="W infects people by itself"):
        ef.models.SIR(**water).r0()
    with pytest.warns(ef.ModelWarning, match="x as on day 0"):
        ef.models.SIR(x=ef.Variable(1, change="2 - x"), beta="0.5 * x").r0()


@each(SMOOTH + STOCHASTIC)
def test_forks_pickles_and_batches_agree(solver):
    fear = ef.Variable(0, change="lag(recovery, 2.5) / 50 - fear / 5")
    model = latent(fear=fear, beta="b * exp(-fear)", b=P(0.6), cure=F("E", "R", rate=0.1))
    options = {"solver": solver, "seed": 3}
    whole, paused = ef.simulate(model, 30, **options), ef.Simulator(model, **options)
    paused.run(11.3)
    for other in (copy.copy(paused), pickle.loads(pickle.dumps(paused)), paused):
        assert_allclose(other.run(30).to_frame(), whole.to_frame(), rtol=1e-5, atol=1e-6)
    runs = ef.Experiment(model, vary={"b": np.linspace(0.3, 0.6, 11)}, **options).run(30)
    assert_array_equal(runs.states.loc["baseline", 10, 0], runs.result(sample=10).states)


def test_the_past_takes_memory_by_the_delay_and_not_the_run():
    def stretches(days):
        simulator = ef.Simulator(fearful(7.3)[0], solver=ef.RK4(0.1), record_every=100)
        simulator.run(days)
        return simulator._driver.pasts.stretches[0].nbytes

    assert stretches(3000) == stretches(30)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"stay": -1}, "its stay.*negative"),
        ({"stay": 0}, "its stay"),
        ({"stay": "1 + t"}, "moves all the time"),
        ({"second": F("Q", None, after=3)}, "has one too"),
        ({"death": F("Q", None, rate=1, stages=2)}, "stages"),
        ({"death": F("Q", None, total=1)}, "takes a total"),
        ({"seen": "lag(Q, -2)"}, "delay must be 0 days or more"),
        ({"seen": "lag(Q, t)"}, "never changes"),
        ({"R": "lag(Q, 1)"}, "initial value"),
    ],
)
def test_bad_delays(parts, words):
    with pytest.raises(ef.ModelError, match=words):
        quarantine(**parts)


def test_what_a_run_refuses():
    with pytest.raises(ef.ModelError, match="Scale cannot act on a fixed stay"):
        ef.simulate(quarantine(), 1, [ef.Intervention(ef.Scale("release", 2))])
    simulator = ef.Simulator(quarantine())
    result = simulator.run(5)
    with pytest.raises(ef.ModelError, match="has not kept"):
        simulator.add(ef.Intervention(ef.Stop(), when="lag(Q, 2) > 1"))
    with pytest.raises(ef.ModelError, match="between these rows"):
        result["lag(Q, 0.5)"]
    assert "stayed(Q, stay)" in quarantine().equations()


@each(SMOOTH + STOCHASTIC)
def test_a_second_dose_a_fixed_time_after_the_first(solver):
    model = ef.Model(S=C(1000), R=C()).stratify("age", {"a": 600, "b": 400})
    one, two = "S.sel(vax='one')", "S.sel(vax='two')"
    model = model.stratify("vax", ["none", "one", "two"]).replace(
        first=F("S.sel(vax='none')", one, total=ef.allocate(100, order=["b", "a"])),
        second=F(one, {two: 0.75, "R": 0.25}, after=6),
    )
    result = ef.simulate(model, 24, solver=solver, seed=1)
    flows = result.by("age").flows
    assert_allclose(flows["second"][6:], flows["first"][:18], atol=1e-4)
    assert result["R"].iloc[-1] == approx(250, rel=0.15 if solver in STOCHASTIC else 1e-7)


@each([ef.Adaptive(), *STOCHASTIC])
@pytest.mark.parametrize(
    "action", [ef.Age("age"), ef.Move("Q.sel(age='a')", "Q.sel(age='b')", fraction=1)], ids=repr
)
def test_an_action_that_changes_group_keeps_the_stay(solver, action):
    model = quarantine(entry=0, Q=10).stratify("age", {"a": 60, "b": 40})
    result = ef.simulate(model, 30, [ef.Intervention(action, start=4)], solver=solver, seed=1)
    assert list(result.by("age").flows["release"].iloc[13]) == approx([0, 100])


def test_lags_begin_with_what_happens_on_day_0():
    rules = {
        "seeding": ef.Intervention(ef.Move("S", "I", count=99)),
        "seen": ef.Intervention(ef.Scale("gamma", 1), when="lag(I, 2) > 50 and lag(rt, 2) > 2"),
        "later": ef.Intervention(ef.Scale("gamma", 1), when="lag(active('seen'), 3) & (t > 1)"),
    }
    assert_allclose(ef.simulate(ef.models.SIR(), 5, rules).events["time"], [0, 0, 1], atol=1e-9)


def test_a_fit_warns_of_a_cohort_that_a_rate_leaves_out():
    model = quarantine(Q=5, seen=P("0.2 + t / 100"))
    observe = {"n": ef.Normal("release", sd=10, period=7, reporting="seen")}
    with pytest.warns(ef.ModelWarning, match="counted from the rate of release"):
        ef.fit(model, pd.Series([0.0, 0, 170], [0, 7, 14]), observe, {"mu": (0, 0.1)}, starts=1)


def test_rt_with_a_fixed_stay_among_groups():
    model = latent(Q=C(), tracing=F("E", "Q", rate=0.05), release=F("Q", "R", after=14))
    grouped = model.stratify("age", {"a": 400, "b": 600})
    assert_allclose(ef.simulate(grouped, 20).rt, ef.simulate(model, 20).rt, rtol=1e-6)


@each(STOCHASTIC)
def test_a_stochastic_stay_has_no_rate_to_read(solver):
    with pytest.warns(ef.ModelWarning, match="recent.release, 1."):
        ef.simulate(
            quarantine(), 1, [ef.Intervention(ef.Stop(), when="release > 5")], solver=solver
        )


def test_a_condition_on_a_lag_fires_that_long_after_the_crossing():
    model = ef.Model(X=ef.Compartment(), gain=F(None, "X", total=1), k=P(1))
    rule = ef.Intervention(when="lag(X, 1) > k", name="late")
    levels = np.arange(1, 60) / 10
    events = ef.Experiment(model, vary={"k": levels}, interventions=rule).run(8).events
    assert_allclose(events["time"], levels + 1, atol=1e-9)
