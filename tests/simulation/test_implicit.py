"""The solvers that solve equations: Stiff, BackwardEuler, Trapezoid and Patankar."""

import pickle

import numpy as np
import pytest
from helpers import DECAY, each, exact, python, sir
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.optimize import brentq, fsolve

import epiframe as ef
from epiframe.engine.derivatives import differentiate
from epiframe.engine.evaluation import OPERATIONS, Evaluator
from epiframe.engine.graph import TRUTHS, Node, operation
from epiframe.models import SEIRS, SIR, Pertussis
from epiframe.simulation.simulator import work_done

C, F = ef.Compartment, ef.Flow
SOLVING = [ef.Stiff(), ef.BackwardEuler(0.7), ef.Trapezoid(0.7), ef.Patankar(0.7)]
AS_RATE_AND_TOTAL = [{}, {"infection": F("S", "I", total="beta * S * I / N")}]
LOCKDOWN = ef.Intervention(ef.Scale("beta", 0.3), when="I > 20000", until="I < 5000", repeat=True)


def evaluations(model, days, solver):
    simulator = ef.Simulator(model, solver=solver)
    simulator.run(days)
    return work_done(simulator)[0]


@each([ef.Stiff(), ef.Adaptive()])
def test_a_very_short_latency(solver):
    found = ef.simulate(SEIRS(sigma=5000), 730, solver=solver).states.iloc[-1]
    assert_allclose(found, [250_133.35, 0.79880, 31_934.96, 717_930.89], rtol=3e-7)


def robertson(back="1e4 * B * X", on="3e7 * B**2"):
    flows = {"a": F("A", "B", rate=0.04), "b": F("B", "A", total=back), "c": F("B", "X", total=on)}
    return ef.Model(A=C(1), B=C(), X=C(), **flows)


@pytest.mark.parametrize("rates", [(), (lambda s: 1e4 * s.B * s.X, lambda s: 3e7 * s.B**2)])
def test_robertsons_problem_at_its_published_values(rates):
    found = ef.simulate(robertson(*rates), 40, solver=ef.Stiff()).states.iloc[-1]
    assert_allclose(found, [0.7158270687193941, 9.185534764557338e-6, 0.2841637457458413], 1e-8)


def test_robertsons_problem_for_a_century():
    def slope(_, y):
        back, on = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [back, -back - on, on]

    expected = exact(slope, [1, 0, 0], 40_000, method="LSODA", rtol=1e-11, atol=1e-20).y[:, -1]
    found = ef.simulate(robertson(), 40_000, solver=ef.Stiff(), record_every=400).states.iloc[-1]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_the_rows_of_a_fast_compartment_are_as_accurate_as_its_steps(rtol):
    model = DECAY.replace(X=2, k=1e6, gain=F(None, "X", total="1e6 * (2 + sin(t)) + cos(t)"))
    result = ef.simulate(model, 100, solver=ef.Stiff(rtol), record_every=0.01)
    assert_allclose(result["X"], 2 + np.sin(result.time), rtol=2 * rtol)


def test_stiff_follows_a_trough():
    model = SIR(S=1e6, I=1, beta="where(t < 200, 0, 2.0)", gamma=1)
    found = ef.simulate(model, 390, solver=ef.Stiff())["I"].iloc[[200, 380]]
    assert_allclose(found, np.exp([-200, -20]), rtol=1e-3)


def test_adaptive_goes_on_implicitly_in_batches_and_forks():
    sigmas, options = [0.2, 1e6, 0.3, 1e7, *[0.25] * 8], {"interventions": [LOCKDOWN]}
    runs = ef.Experiment(SEIRS(), vary={"sigma": sigmas}, **options).run(200)
    for sample in (0, 1, 3, 11):
        alone = ef.simulate(SEIRS(sigma=sigmas[sample]), 200, **options)
        assert_array_equal(runs.states.loc["baseline", sample, 0], alone.states)
    stiff = ef.simulate(SEIRS(sigma=1e6), 200, solver=ef.Stiff(), **options)
    assert_allclose(runs.states.loc["baseline", 1, 0], stiff.states, rtol=1e-6)
    simulator = ef.Simulator(SEIRS(sigma=1e6), **options)
    simulator.run(50)
    twin = pickle.loads(pickle.dumps(simulator))
    assert_allclose(twin.run(200).states, simulator.run(200).states, rtol=1e-12)


@each(SOLVING)
def test_a_batch_and_a_fork_give_the_same_bits(solver):
    model, options = SEIRS(I=9000, sigma=2), {"interventions": [LOCKDOWN], "solver": solver}
    whole = ef.simulate(model, 12, **options).states
    runs = ef.Experiment(model, vary={"sigma": [1, 2, 1, 2]}, **options).run(12)
    assert_array_equal(runs.states.loc["baseline", 3, 0], whole)
    simulator = ef.Simulator(model, **options)
    simulator.run(5.2)
    fork = simulator.fork().run(12).states  # an adaptive one adds N up afresh
    assert_allclose(fork, simulator.run(12).states, rtol=1e-12 * (solver == ef.Stiff()))


def test_uncompiled_code_gives_the_same_bits():
    program = """
        import epiframe as ef
        for solver in ef.Stiff(1e-4), ef.BackwardEuler(2), ef.Trapezoid(2), ef.Patankar(2):
            model = ef.models.SIR(x=ef.Variable(1, change="I - x"))
            print(ef.simulate(model, 4, solver=solver)["I + x"].iloc[-1].hex())
    """
    compiled, plain = python(program), python(program, NUMBA_DISABLE_JIT="1")
    assert compiled.stdout.count("0x") == 4
    assert compiled.stdout == plain.stdout


@pytest.mark.parametrize(("kind", "implicit"), [(ef.BackwardEuler, 1), (ef.Trapezoid, 0.5)])
def test_an_implicit_step_is_the_textbooks(kind, implicit):
    def slope(y):
        return np.array(sir(0.5)(0, y))

    rows = [np.array([999.0, 1, 0])]
    for _ in range(40):
        known = rows[-1] + (1 - implicit) * slope(rows[-1])
        rows.append(fsolve(lambda y, b=known: b + implicit * slope(y) - y, rows[-1], xtol=1e-12))
    assert_allclose(ef.simulate(SIR(), 40, solver=kind(1)).states, rows, rtol=1e-9)


@pytest.mark.parametrize("parts", AS_RATE_AND_TOTAL)
@pytest.mark.parametrize("cases", [1, 1e-12])
def test_backward_euler_finds_the_root_with_nobody_negative(parts, cases):
    model = SIR(I=cases, **parts)

    def balance(i):
        force = 10 * 0.5 * i / (999 + cases)
        return cases + force * 999 / (1 + force) - 2 * i

    found = ef.simulate(model, 10, solver=ef.BackwardEuler(10))["I"].iloc[-1]
    assert found == approx(brentq(balance, 1, 1000), rel=1e-9)


@pytest.mark.parametrize("parts", AS_RATE_AND_TOTAL)
def test_patankar_is_the_published_method(parts):
    def weighted(y, flows, by):
        (infecting, recovering), matrix = flows / by[:2], np.eye(3)
        matrix[:, 0] += 4 * infecting * np.array([1, -1, 0])
        matrix[:, 1] += 4 * recovering * np.array([0, 1, -1])
        return np.linalg.solve(matrix, y)

    def flows(y):
        return np.array([0.5 * y[0] * y[1] / 1000, 0.1 * y[1]])

    rows = [np.array([999.0, 1, 0])]
    for _ in range(15):
        stage = weighted(y := rows[-1], flows(y), y)
        rows.append(weighted(y, (flows(y) + flows(stage)) / 2, stage))
    model = SIR(**parts)
    assert_allclose(ef.simulate(model, 60, solver=ef.Patankar(4), record_every=4).states, rows)


def test_patankar_keeps_boosted_pertussis_whole():
    result = ef.simulate(Pertussis(kappa=50), 3652, solver=ef.Patankar(1))
    assert_allclose(result["N"], 10_000, atol=0.1)
    assert (result.states.iloc[1:] > 0).all(axis=None)


def test_patankar_seeds_no_strain_and_lets_no_variable_swing():
    model = SIR(I=0, level=ef.Variable(0, change="5 - 2 * level"))
    result = ef.simulate(model, 3000, solver=ef.Patankar(30), record_every=30)
    assert (result["I"] == 0).all()
    assert_allclose(result["level"].iloc[1:], 2.5)


def test_trapezoid_warns_past_twice_the_explicit_limit():
    assert ef.simulate(DECAY.replace(k=1.9), 1, solver=ef.Trapezoid(1))["X"].iloc[-1] > 0
    with pytest.warns(ef.StepSizeWarning, match=r"overdraws X.*dt=0\.45 or"):
        ef.simulate(DECAY.replace(k=4), 1, solver=ef.Trapezoid(1))


def test_the_jacobian_reaches_across_groups():
    """Fast contacts, moves and ageing each link groups. One left out would shorten the steps."""

    def model(speed):
        moves = speed * np.array([[0, 1, 0], [0, 0, 2], [3, 0, 0]])
        plain = ef.models.SIS(S=900, I=100, beta=0.3 * speed, gamma=0.1 * speed)
        plain = plain.replace(x=ef.Variable(0, change=f"{speed} * (I - x)", shared=True))
        grouped = plain.stratify("place", {"a": 200, "b": 300, "c": 500}, moves=moves)
        grouped = grouped.stratify("age", {"y": 400, "o": 600}, [[2, 1], [0.5, 1]])
        ageing = F("S.sel(age='y')", "S.sel(age=['o'])", rate=speed)
        return grouped.replace(
            ageing=ageing, back=F("S.sel(age='o')", "S.sel(age='y')", rate=speed)
        )

    assert evaluations(model(1e5), 300, ef.Stiff()) < 3 * evaluations(model(1), 300, ef.Stiff())
    settled = ef.simulate(model(1), 300).by().states.iloc[-1]
    for solver in (ef.Stiff(), ef.BackwardEuler(1), ef.Patankar(1)):
        found = ef.simulate(model(1e5), 300, solver=solver).by().states.iloc[-1]
        assert_allclose(found, settled, rtol=1e-5)


def test_a_long_chain_of_fast_compartments():
    parts = {f"X{k}": C(100 * (k == 0)) for k in range(60)}
    parts |= {f"f{k}": F(f"X{k}", f"X{k + 1}", rate="1e4 * N / 100") for k in range(59)}
    model = ef.Model(**parts, loss=F("X59", None, rate=0.1))
    matrix = np.eye(60, k=-1) - np.diag([1] * 59 + [0])
    loss = 0.1 * (np.arange(60) == 59)
    expected = exact(
        lambda _, y: 100 * y.sum() * matrix @ y - loss * y,
        [100] + [0] * 59,
        5,
        method="LSODA",
        rtol=1e-10,
    )
    assert ef.simulate(model, 5, solver=ef.Stiff(atol=1e-9))["X59"].iloc[-1] == approx(
        expected.y[-1, -1], 1e-7
    )


@pytest.mark.parametrize("op", sorted(set(OPERATIONS) - TRUTHS - {"total", "nudge"}))
def test_every_operation_has_its_derivative(op):
    count = 3 if op == "where" else getattr(OPERATIONS[op], "nin", 1 + (op == "ratio"))
    node = operation(op, *[Node("state", index=k) for k in range(count)])
    point = np.array([1.3 if op == "arccosh" else 0.3, 0.7, 0.9])[:, None]

    def value(root, state):
        return Evaluator(1, np.zeros(1), state, state, [], None)(root).item()

    gradient = differentiate([node]).of_roots[0]
    for place, nudge in enumerate(1e-6 * np.eye(3)[:count, :, None]):
        expected = (value(node, point + nudge) - value(node, point - nudge)) / 2e-6
        found = value(gradient[place, False], point) if (place, False) in gradient else 0
        assert found == approx(expected, abs=1e-7)


def test_a_store_tells_these_solvers_from_the_explicit_ones(tmp_path):
    for name, first, second in [
        ("a", ef.Adaptive(), ef.Stiff()),
        ("b", ef.Trapezoid(1), ef.Patankar(1)),
    ]:
        ef.Experiment(SIR(), solver=first).run(5, store=tmp_path / name)
        with pytest.raises(ef.DataError, match="solver"):
            ef.Experiment(SIR(), solver=second).run(5, store=tmp_path / name)
