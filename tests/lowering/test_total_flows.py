"""Total flows that taper, form loops, or drain a source under a root."""

import numpy as np
import pytest
from helpers import ACCURATE, DETERMINISTIC, each
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import epiframe as ef
from epiframe import Compartment, Flow
from epiframe.models import SIR


@pytest.mark.parametrize("solver", [ef.Heun(1), ef.RK4(1), ef.RK4(0.7)])
@pytest.mark.parametrize(
    "total", ["5 * S", "minimum(50, 5 * S)", "50 * S / (S + I)", "50 * S / (S + 1)"]
)
def test_a_total_that_tapers_too_fast_for_the_step_is_an_overdraw(solver, total):
    with pytest.warns(ef.StepSizeWarning, match="overdraws S"):
        result = ef.simulate(SIR(doses=Flow("S", "R", total=total)), 100, solver=solver)
    assert list(result.states.iloc[-1]) == approx([0, 0, 1000], abs=0.1)


@each(DETERMINISTIC)
def test_a_loop_that_runs_dry_passes_on_what_arrives(solver):
    flows = {
        "admitted": Flow(None, "Ward", total=1),
        "up": Flow("Ward", "ICU", total=5),
        "down": Flow("ICU", "Ward", total=3),
        "out": Flow("ICU", "R", total=3),
    }
    model = ef.Model(Ward=Compartment(20), ICU=Compartment(), R=Compartment(), **flows)
    result = ef.simulate(model, 50, solver=solver)
    assert list(result.states.iloc[-1]) == approx([0, 0, 70], abs=1e-6)
    assert list(result.flows.iloc[-1]) == approx([1, 2, 1, 1])


@each(DETERMINISTIC)
def test_nobody_goes_round_an_empty_loop(solver):
    flows = {"there": Flow("A", "B", total=3), "back": Flow("B", "A", total=3)}
    assert (
        not ef.simulate(ef.Model(A=Compartment(), B=Compartment(), **flows), 3, solver=solver)
        .flows.any()
        .any()
    )


@st.composite
def networks(draw):
    ends = st.permutations(["A", "B", "C", "D", None]).map(lambda names: tuple(names[:2]))
    flows = draw(st.dictionaries(ends, st.sampled_from([0.7, 1, 3, 5.3]), min_size=2, max_size=8))
    return [draw(st.sampled_from([0, 0, 4.1, 20])) for _ in "ABCD"], flows


@settings(max_examples=60)
@given(networks(), st.sampled_from(DETERMINISTIC))
def test_any_network_agrees_with_a_loop_of_tiny_steps(network, solver):
    initial, flows = network
    people, names, dt = np.array([*initial, 1e9]), ["A", "B", "C", "D", None], 0.002
    rates = np.zeros((5, 5))
    for (source, target), total in flows.items():
        rates[names.index(source), names.index(target)] = total
    for _ in range(5000):
        moved = dt * rates * np.minimum(1, people / (dt * rates.sum(axis=1) + 1e-100))[:, None]
        people += moved.sum(axis=0) - moved.sum(axis=1)
    parts = {name: Compartment(held) for name, held in zip("ABCD", initial, strict=True)}
    parts |= {f"f{k}": Flow(*ends, total=total) for k, (ends, total) in enumerate(flows.items())}
    final = ef.simulate(ef.Model(**parts), 10, solver=solver).states[list("ABCD")].iloc[-1]
    np.testing.assert_allclose(final, people[:4], atol=0.15)


@each(ACCURATE)
@pytest.mark.filterwarnings("ignore::epiframe.StepSizeWarning")
def test_roots_of_a_compartment_that_runs_dry(solver):
    result = ef.simulate(
        ef.Model(X=Compartment(100), out=Flow("X", None, total="sqrt(X)")), 30, solver=solver
    )
    np.testing.assert_allclose(result["X"], np.maximum(10 - result.time / 2, 0) ** 2, atol=1e-3)
    treated = SIR(
        infection=ef.Infection("S", "I", rate="beta", by="I ** 0.9"), cure=Flow("I", "R", total=5)
    )
    assert ef.simulate(treated, 30, solver=solver)["I"].iloc[-1] == 0


@each([*DETERMINISTIC, ef.Euler(0.01)])
def test_a_loop_that_fills_from_nothing_and_one_that_drains_to_nothing(solver):
    loop = {"there": Flow("B", "C", total=1), "back": Flow("C", "B", total=3)}
    empty = {name: Compartment() for name in "BCD"}
    filling = ef.Model(
        **empty, **loop, arrive=Flow(None, "D", total=1), on=Flow("D", "B", rate=0.5)
    )
    assert ef.simulate(filling, 100, solver=solver).states.iloc[-1].to_dict() == approx(
        {"B": 98, "C": 0, "D": 2}
    )
    draining = ef.Model(**empty | {"C": Compartment(5)}, **loop, out=Flow("C", None, total=2))
    assert list(ef.simulate(draining, 100, solver=solver).states.iloc[-1]) == [0, 0, 0]


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.Euler(0.3), ef.RK4(0.3), ef.RK4(0.5)])
def test_doses_shared_among_sources_that_run_dry(solver):
    parts = {name: ef.Compartment(people) for name, people in (("A", 300), ("B", 100), ("V", 0))}
    doses = {f"to_{x}": ef.Flow(x, "V", total=f"50 * {x} / (A + B)") for x in "AB"}
    result = ef.simulate(ef.Model(**parts, **doses), 12, solver=solver)
    assert list(result["V"].iloc[[7, 9, 12]]) == approx([350, 400, 400])


@each(ACCURATE)
def test_a_share_that_stays_whole_as_its_source_empties(solver):
    model = ef.Model(
        **{"A": Compartment(20), "B": Compartment(), "V": Compartment()},
        **{"arrive": Flow(None, "A", total=1), "doses": Flow("A", "V", total="5 * A / (A + B)")},
    )
    for variant in (model, model.stratify("age", {"young": 5, "old": 15})):
        final = ef.simulate(variant, 30, solver=solver).states.iloc[-1]
        assert final.to_dict() == approx({"A": 0, "B": 0, "V": 50}, abs=1e-6)


@each(DETERMINISTIC)
def test_a_demand_that_dies_away_on_an_empty_source(solver):
    flows = {
        "arrive": Flow(None, "A", total=1),
        "out": Flow("A", None, total="maximum(9 - 20 * t, 0)"),
    }
    result = ef.simulate(ef.Model(A=Compartment(), **flows), 10, solver=solver)
    assert result["A"].iloc[-1] == approx(9.575, abs=getattr(solver, "dt", 1e-6))


@each(ACCURATE)
def test_a_crossing_among_the_smallest_floats_is_no_hang(solver):
    people = {"B": Compartment(5), "A": Compartment(), "C": Compartment()}
    flows = {"on": Flow("A", "C", rate=1), "back": Flow("C", "A", total="10 * C / 35")}
    model = ef.Model(**people, **flows, pulses=Flow("B", "A", total="3 * maximum(0, sin(t))"))
    assert ef.simulate(model, 30, solver=solver)["C"].iloc[-1] == approx(5 * 35 / 45)
