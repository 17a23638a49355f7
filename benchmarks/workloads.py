"""The workloads on one core, at epiframe's default settings, each beside its fastest peer.

Name some to run only those, as in `python benchmarks/workloads.py W2 W3`. A peer that is not
installed is left out.
"""

import functools
import sys

import numpy as np
import pandas as pd
import peers
from timing import processor, race, show, use_one_core

import epiframe as ef
from epiframe.engine.entry import engine

LOCKDOWN = ef.Intervention(ef.Scale("beta", 0.3), when="I > 20000", until="I < 5000", repeat=True)
BETAS = np.linspace(0.3, 0.8, 10_000)
CHECKED = range(0, len(BETAS), 100)


def grouped(groups):
    start = peers.grouped_start(groups)
    people = dict(enumerate(start.sum(axis=0)))
    model = ef.models.SEIR().stratify("group", people, peers.contact_matrix(groups))
    return model.replace(S=dict(enumerate(start[0])), I=dict(enumerate(start[2])))


def error(found, exact):
    """Return the largest difference, as a share of the population."""
    return np.abs(np.asarray(found).reshape(np.shape(exact)) - exact).max() / peers.PEOPLE


def available(make_peer):
    try:
        return make_peer()
    except ImportError as missing:
        print(f"Left out: {missing}. `make bench` installs the peers.", file=sys.stderr)
        return None


def row(name, times, errors=(np.nan, np.nan)):
    """Describe a race of epiframe, a peer and perhaps SciPy. Times are in seconds."""
    ours, peer, scipy = [*times, np.nan][:3]
    return {
        **{"workload": name, "µs": 1e6 * ours, "error": errors[0]},
        **{"peer µs": 1e6 * peer, "peer error": errors[1], "× peer": peer / ours},
        "× SciPy": scipy / ours,
    }


def race_available(*contenders, **options):
    times = iter(race(*filter(None, contenders), **options))
    return [next(times) if contender else np.nan for contender in contenders]


def single(name, simulate, make_peer, scipy):
    exact, peer, result = scipy(peers.EXACT), make_peer and available(make_peer), simulate()
    if not isinstance(result, pd.DataFrame):
        result = (result if exact.shape[1] == 4 else result.by()).states
    errors = error(result, exact), error(peer(), exact) if peer else np.nan
    return row(name, race_available(simulate, peer, lambda: scipy(peers.LSODA)), errors)


def w1():
    simulate = functools.partial(ef.simulate, ef.models.SEIR(), 365)
    yield single("W1 (heyoka)", simulate, peers.heyoka_seir, peers.scipy_seir)


def w2():
    simulate = functools.partial(ef.simulate, ef.models.SEIRS(), 730, [LOCKDOWN])
    scipy = functools.partial(peers.scipy_lockdown, 0.5)
    yield single("W2 (heyoka)", simulate, peers.heyoka_lockdown, scipy)
    yield single("W2 to .states", lambda: simulate().states, None, scipy)


def w3():
    def ours(betas=BETAS):
        experiment = ef.Experiment(ef.models.SEIRS(), vary={"beta": betas}, interventions=LOCKDOWN)
        return experiment.run(730, workers=1, progress=False).states

    def scipy(options=peers.LSODA, every=10):
        return [peers.scipy_lockdown(BETAS[k], options) for k in CHECKED[::every]]

    exact, peer = scipy(peers.EXACT, 1), available(lambda: peers.heyoka_lockdowns(BETAS))
    batches = peer and peer()
    theirs = error([batches[k // 8][:, :, k % 8] for k in CHECKED], exact) if peer else np.nan
    times = np.divide(race_available(ours, peer, scipy, rounds=9), [len(BETAS), len(BETAS), 10])
    yield row("W3 (heyoka), a run", times, (error(ours(BETAS[CHECKED]), exact), theirs))


def w4(groups=16, name="W4 (heyoka)", make_peer=peers.heyoka_grouped):
    simulate = functools.partial(ef.simulate, grouped(groups), 365)
    scipy = functools.partial(peers.scipy_grouped, groups)
    yield single(name, simulate, lambda: make_peer(groups), scipy)


def replicated(model, solver, days):
    def run():
        experiment = ef.Experiment(model, replicates=1000, solver=solver, seed=1)
        return experiment.run(days, workers=1, progress=False).states

    return run


def w5():
    ours = replicated(ef.models.SIR(S=9990, I=10, beta=0.5, gamma=0.25), ef.Gillespie(), 200)
    peer, ends = available(lambda: peers.rebop_sir(1000)), ours().iloc[200::201]
    events = np.full(2, (9990 - ends["S"] + ends["R"]).sum())
    if peer:
        events[1] = sum(9990 - run["S"][-1] + run["R"][-1] for run in peer())
    yield row("W5 (rebop), an event", race_available(ours, peer) / events)


def w6():
    ours = replicated(grouped(16), ef.ChainBinomial(1), 365)
    times = race(ours, peers.numpy_chain_binomial(16, 1000), rounds=9)
    yield row("W6 (NumPy), a run", np.divide(times, 1000))


def w7():
    model = ef.models.SEIRS(sigma=peers.FAST_SIGMA)
    for solver in (ef.Stiff(), ef.Adaptive()):
        simulate = functools.partial(ef.simulate, model, 730, solver=solver)
        name = f"W7 (libroadrunner), {type(solver).__name__}"
        yield single(name, simulate, peers.roadrunner_stiff, peers.scipy_stiff)


class Seasonal(ef.models.SEIR):
    @ef.expression
    def beta(self):
        return 0.5 * (1 + 0.3 * ef.cos(2 * np.pi * ef.t / 365))


def w8():
    function = ef.models.SEIR(beta=lambda s: peers.seasonal_beta(s.t))
    simulate = functools.partial(ef.simulate, function, 365)
    peer = functools.partial(peers.scipy_seasonal, peers.LSODA)
    yield single("W8 (solve_ivp)", simulate, lambda: peer, peers.scipy_seasonal)
    models = Seasonal(), ef.models.SEIR(beta="0.5 * (1 + 0.3 * cos(2 * pi * t / 365))")
    times = race(*[functools.partial(ef.simulate, model, 365) for model in models])
    yield row("W8 as a method (a string)", times)


def w9():
    def loop(days, applies):
        simulator = ef.Simulator(ef.models.SEIR())
        for day in range(days):
            simulator.step()
            if applies:
                simulator.apply(ef.Set("beta", 0.3 + day / 1e4))

    for days in (500, 2000):
        times = race(*[functools.partial(loop, days, x) for x in (True, False)], rounds=7)
        yield row(f"W9 (step alone), a day of {days}", np.divide(times, days))


WORKLOADS = {
    **{"W1": w1, "W2": w2, "W3": w3, "W4": w4},
    "W4L": functools.partial(w4, 200, "W4L (diffrax)", peers.diffrax_grouped),
    **{"W5": w5, "W6": w6, "W7": w7, "W8": w8, "W9": w9},
}

if __name__ == "__main__":
    use_one_core()
    engine(for_heavy_work=True)
    rows = [found for name in sys.argv[1:] or WORKLOADS for found in WORKLOADS[name]()]
    show(f"Workloads on {processor()}. A ratio above 1 means that epiframe is faster.", rows)
