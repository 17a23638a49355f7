"""LSODA on threads, in long processes and across jumps."""

import gc
import signal
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import BASE
from pytest import approx
from scipy.integrate import _ode

import epiframe as ef
from epiframe.engine import odepack


def leaving(people=10_000, stages=1, **how):
    return ef.Model(
        E=ef.Compartment(people),
        I=ef.Compartment(0),
        clock=ef.Compartment(0),
        tick=ef.Flow(None, "clock", total=1),
        onset=ef.Flow("E", "I", stages=stages, **how),
    )


@pytest.mark.parametrize(
    ("model", "day", "left"),
    [
        (leaving(rate=lambda s: 0.95 if s.t >= 275 else 0), 276, 6132.589765),
        (leaving(rate=lambda s: 0.95 if s.clock > 9.3 else 0), 10.3, 6132.589765),
        (leaving(rate=lambda s: 0.95 if 5 < s.t < 6 else 0), 9, 6132.589765),
        (leaving(rate=lambda s: 1 if s.t >= 30 else 0, stages=2), 31, 1e4 * (1 - 3 / np.e**2)),
        (leaving(1e9, total=lambda s: 5e6 if s.t >= 40.5 else 0), 41, 2.5e6),
    ],
    ids=["on a day", "at a level", "on and off", "stages", "total"],
)
def test_a_python_rate_may_jump(model, day, left):
    assert ef.simulate(model, day, solver=ef.LSODA())["I"].iloc[-1] == approx(left, rel=1e-6)


@pytest.fixture
def global_state(monkeypatch):
    """Make any SciPy refuse interleaved integrations, as those before 1.17 do."""
    if odepack._HAS_GLOBAL_STATE:
        return
    run = _ode.lsoda.run

    def run_if_latest(integrator, *arguments):
        if hasattr(integrator, "handle"):
            integrator.check_handle()
        else:
            integrator.acquire_new_handle()
        return run(integrator, *arguments)

    monkeypatch.setattr(_ode.lsoda, "active_global_handle", 0, raising=False)
    monkeypatch.setattr(_ode.lsoda, "run", run_if_latest)
    monkeypatch.setattr(odepack, "_HAS_GLOBAL_STATE", True)


@pytest.fixture
def restless_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("scipy", ["restless_threads", "global_state"], ids=["installed", "old"])
def test_threads_give_the_same_bits_and_leave_the_filters_alone(request, restless_threads, scipy):
    request.getfixturevalue(scipy)

    def work(beta):
        model = BASE.replace(beta=beta)
        states = ef.simulate(model, 20, solver=ef.LSODA(1e-5)).states
        return states.to_numpy().tolist(), beta > 0.85 and list(model.equilibrium())

    betas, filters = np.linspace(0.2, 0.9, 16), list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(work, betas))
    assert warnings.filters == filters
    assert together == list(map(work, betas))


def test_a_run_may_be_put_aside_for_another(global_state):
    def interrupt_once(s):
        if s.t > 3 and not interrupted:
            interrupted.append(signal.raise_signal(signal.SIGINT))
        return 0.1

    interrupted, simulator = [], ef.Simulator(BASE.replace(gamma=interrupt_once), solver=ef.LSODA())
    with pytest.raises(KeyboardInterrupt):
        simulator.run(20)
    whole = ef.simulate(BASE, 20, solver=ef.LSODA())
    np.testing.assert_allclose(simulator.run(20).states, whole.states, rtol=1e-6)


def test_lsoda_inside_its_own_step_is_refused():
    def nested(_):
        return ef.simulate(BASE, 0.1, solver=ef.LSODA())["R"].iloc[-1]

    with pytest.raises(ef.SimulationError, match="inside a function"):
        ef.simulate(BASE.replace(gamma=nested), 1, solver=ef.LSODA())


def test_a_failure_is_not_also_a_warning(recwarn):
    with odepack.exclusively():
        hopeless = odepack.Integration(lambda t, y: 1 + 0 * y, np.zeros(1), 1.0, atol=0)
        assert not hopeless.step()
    assert not recwarn


def test_a_warning_from_the_users_function_reaches_the_user():
    def doubtful(s):
        if s.t > 0.5:
            warnings.warn("mine", stacklevel=1)
        return 0.1

    simulator = ef.Simulator(BASE.replace(gamma=doubtful), solver=ef.LSODA())
    with pytest.warns(UserWarning, match="mine") as caught:
        simulator.run(5)
    assert len(caught) > 10


def test_restarts_leave_nothing_behind(monkeypatch):
    monkeypatch.setattr("epiframe.engine.odepack._spare_arrays", {})  # of earlier tests
    model = BASE.stratify("age", dict.fromkeys(range(10), 1e5))
    daily = ef.Intervention(ef.Move("S", "R", fraction=0.01), start=0, period=1)

    def held_by_scipy():
        ef.simulate(model, 40, interventions=[daily], solver=ef.LSODA(1e-3, atol=1))
        gc.collect()
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
        files = ("_ode.py", "odepack.py")
        return sum(x.size for x in traces if x.traceback[0].filename.endswith(files))

    tracemalloc.start()
    try:
        before, after = held_by_scipy(), held_by_scipy()
    finally:
        tracemalloc.stop()
    assert after == before > 0
