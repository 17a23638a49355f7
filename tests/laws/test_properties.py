"""What must hold for any model and policy."""

import numpy as np
import pytest
from helpers import ACCURATE, BASE, DETERMINISTIC, exact, sir
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.StepSizeWarning")

DAYS = 25
steps = st.sampled_from([0.1, 0.37, 1.0, 2.5])
exact_solvers = st.one_of(
    *[st.builds(kind, steps) for kind in (ef.Euler, ef.Heun, ef.RK4, ef.ChainBinomial)],
    st.just(ef.Gillespie()),
)
solvers = st.one_of(exact_solvers, st.just(ef.Adaptive()), st.just(ef.LSODA()))


def between(low, high):
    return st.integers(0, 1000).map(lambda k: low + (high - low) * k / 1000)


@st.composite
def closed_models(draw):
    names = "ABCDE"[: draw(st.integers(2, 5))]
    parts = {name: ef.Compartment(draw(st.sampled_from([0, 3, 100, 700]))) for name in names}
    parts |= {"A": ef.Compartment(500), "k": ef.Parameter(draw(between(0.1, 3)))}
    for number in range(draw(st.integers(1, 6))):
        source, target, by = (*draw(st.permutations(names))[:2], draw(st.sampled_from(names)))
        size = draw(between(0, 1))
        flows = [
            ef.Flow(source, target, rate=f"k * {size}"),
            ef.Flow(source, target, rate=f"{size} * (1 + sin(t)) * (t > {10 * size})"),
            ef.Infection(source, target, rate="k", by=by),
        ]
        flows += [ef.Flow(source, target, total=100 * size)] * (source < target)
        parts[f"f{number}"] = draw(st.sampled_from(flows))
    return ef.Model(**parts)


@st.composite
def policies(draw, moves=True):
    actions = [
        ef.Scale("k", draw(between(0, 2))),
        ef.Set("k", draw(between(0, 2))),
        ef.Scale("f0", 0.3),
    ]
    actions += [ef.Move("A", "B", fraction=0.4), ef.Move("B", "A", count=150)] * moves
    timings = st.fixed_dictionaries(
        {"min_duration": st.just(0.3)},
        optional={
            "when": st.sampled_from(["A < 401.3", "B > 120.7", "A / N < 0.31 or t > 17"]),
            "until": st.sampled_from(["A > 451.1", "B < 60.9"]),
            "start": between(0, 10),
            "duration": between(0.5, 8),
            "delay": between(0, 3),
            "ramp": between(0, 4),
            "repeat": st.booleans(),
            "cooldown": between(0, 3),
            "period": between(2, 9),
            "review_every": st.sampled_from([1, 2.2]),
        },
    )
    count = draw(st.integers(0, 3))
    return [ef.Intervention(draw(st.sampled_from(actions)), **draw(timings)) for _ in range(count)]


def simulator(model, rules, solver, **options):
    return ef.Simulator(model, rules, solver=solver, seed=5, **options)


@given(closed_models(), policies(), solvers)
def test_people_are_conserved_and_never_negative(model, rules, solver):
    result = simulator(model, rules, solver, record_every=0.3).run(DAYS)
    people = sum(compartment.initial for compartment in model.compartments.values())
    np.testing.assert_allclose(result.states.sum(axis=1), people, rtol=1e-9)
    assert result.states.min().min() >= 0
    assert result.flows.min().min() >= 0


@given(closed_models(), policies(moves=False), solvers)
def test_flows_account_for_every_change(model, rules, solver):
    result = simulator(model, rules, solver, record_every=0.7).run(DAYS)
    changes = result.states.diff().iloc[1:].set_axis(result.flows.index)
    for name, flow in model.flows.items():
        changes[str(flow.source)] += result.flows[name]
        changes[str(flow.target)] -= result.flows[name]
    np.testing.assert_allclose(changes, 0, atol=1e-5 if isinstance(solver, ef.LSODA) else 1e-7)


@given(closed_models(), policies(), exact_solvers, between(0, DAYS))
def test_stepping_equals_running_and_a_fork_leaves_its_parent_alone(model, rules, solver, pause):
    whole = simulator(model, rules, solver).run(DAYS)
    stepped = simulator(model, rules, solver)
    stepped.run(pause)
    twin, branch = stepped.fork(), stepped.fork()
    branch.apply(ef.Move("A", "B", fraction=1), ef.Scale("k", 0))
    branch.run(DAYS)
    while stepped.time < DAYS:
        stepped.step()
    for result in (stepped.result, twin.run(DAYS)):
        np.testing.assert_array_equal(result.states, whole.states)
        np.testing.assert_array_equal(result.flows, whole.flows)
        np.testing.assert_array_equal(result.events, whole.events)


@given(closed_models(), policies(), solvers)
def test_record_every_and_outcomes_change_nothing(model, rules, solver):
    outcomes = {"peak": ef.Peak("B"), "sum": ef.Integral("A"), "long": ef.Duration("A > B + 0.3")}
    fine = simulator(model, rules, solver, record_every=0.25, outcomes=outcomes).run(DAYS)
    coarse = simulator(model, rules, solver, record_every=5, outcomes=outcomes).run(DAYS)
    np.testing.assert_array_equal(fine.states.iloc[::20], coarse.states)
    np.testing.assert_array_equal(fine.outcomes, coarse.outcomes)
    np.testing.assert_array_equal(
        simulator(model, rules, solver).run(DAYS).states.iloc[::5], coarse.states
    )
    assert fine.outcomes["peak"] >= fine["B"].max() * (1 - 1e-12)


@given(between(0.25, 0.9), between(0, 0.6), between(2e3, 1e5), between(0.1, 0.8), between(0, 5))
def test_switch_days_agree_with_a_scipy_loop(beta, factor, high, share, delay):
    expected, now, state, is_on = [], 0.0, [999_990, 10, 0], False
    while now < 200:

        def crossing(_, y, level=high * share if is_on else high):
            return y[1] - level

        crossing.terminal, crossing.direction = True, -1 if is_on else 1
        slope = sir(beta * (factor if is_on else 1))
        solution = exact(slope, state, (now, 200), events=crossing, max_step=0.5)
        now, state = solution.t[-1], solution.y[:, -1]
        if not is_on and delay:
            now, state = now + delay, exact(slope, state, delay).y[:, -1]
        expected += [now] * bool(now < 200)
        is_on = not is_on
        if is_on and state[1] < high * share:
            return  # past the peak by then: this loop does not model an end at the start
    rule = ef.Intervention(
        ef.Scale("beta", factor),
        when=f"I > {high}",
        until=f"I < {high * share}",
        delay=delay,
        repeat=True,
    )
    result = ef.simulate(ef.models.SIR(S=999_990, I=10, beta=beta), 200, interventions=[rule])
    assert list(result.events["time"]) == approx(expected, abs=1e-4)


@given(
    between(0.5, 0.99999),
    st.sampled_from(["I / N", "I", "sqrt(I * I / N)"]),
    st.sampled_from(DETERMINISTIC),
)
def test_no_crossing_is_doubled(share, shape, solver):
    peak = ef.simulate(BASE, 200, solver=solver, outcomes=[ef.Peak(shape)]).outcomes.item()
    coarse = 1e-3 * (solver not in ACCURATE)  # an event splits a step, which moves a coarse peak
    watch = ef.Intervention(
        when=f"{shape} > {peak * (1 - 0.02 * (1 - share) - coarse)}", repeat=True
    )
    assert list(ef.simulate(BASE, 200, [watch], solver=solver).events["kind"]) == ["start", "end"]
