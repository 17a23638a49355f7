"""Seven workloads on one core, each beside its fastest peer and beside SciPy.

Name some to run only those, as in `python benchmarks/workloads.py W2 W3`. A peer that is not
installed is left out. epiframe runs at the loosest tolerance that is as accurate as the peer.
"""

import sys

import numpy as np
import peers
from timing import race, show, use_one_core

import epiframe as ef
from epiframe.engine.entry import engine

TOLERANCES = (1e-7, 5e-8, 3e-8, 2e-8, 1e-8, 5e-9, 3e-9, 2e-9, 1e-9, 3e-10, 1e-10, 1e-11)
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


def as_accurate(error_at, wanted):
    """Return the first solver whose error is within what is wanted, and that error."""
    for rtol in TOLERANCES if wanted else (1e-8,):
        found = error_at(solver := ef.Adaptive(rtol))
        if not wanted or found <= wanted:
            break
    return solver, found


def row(name, times, errors, rtol=np.nan):
    """Describe a race between epiframe, a peer and SciPy. Times are in seconds."""
    ours, peer, scipy = times
    return {
        **{"workload": name, "rtol": rtol, "µs": 1e6 * ours, "error": errors[0]},
        **{"peer µs": 1e6 * peer, "peer error": errors[1], "× peer": peer / ours},
        **{"SciPy µs": 1e6 * scipy, "SciPy error": errors[2], "× SciPy": scipy / ours},
    }


def race_available(*contenders, **options):
    times = iter(race(*filter(None, contenders), **options))
    return [next(times) if contender else np.nan for contender in contenders]


def single(name, simulate, make_peer, scipy):
    exact, peer = scipy(peers.EXACT), make_peer and available(make_peer)
    peer_error = peer and error(peer(), exact)

    def error_at(solver):
        result = simulate(solver)
        return error((result if exact.shape[1] == 4 else result.by()).states, exact)

    solver, our_error = as_accurate(error_at, peer_error)
    times = race_available(lambda: simulate(solver), peer, lambda: scipy(peers.LSODA))
    errors = our_error, peer_error or np.nan, error(scipy(peers.LSODA), exact)
    return row(name, times, errors, solver.rtol)


def w1():
    model = ef.models.SEIR()
    return single(
        "W1 (heyoka)",
        lambda s: ef.simulate(model, 365, solver=s),
        peers.heyoka_seir,
        peers.scipy_seir,
    )


def w2():
    model = ef.models.SEIRS()
    return single(
        "W2 (heyoka)",
        lambda solver: ef.simulate(model, 730, interventions=[LOCKDOWN], solver=solver),
        peers.heyoka_lockdown,
        lambda options: peers.scipy_lockdown(0.5, options),
    )


def w2_with_table():
    def ours():
        return ef.simulate(ef.models.SEIRS(), 730, interventions=[LOCKDOWN]).states

    def scipy():
        return peers.scipy_lockdown(0.5, peers.LSODA)

    exact = peers.scipy_lockdown(0.5, peers.EXACT)
    errors = error(ours(), exact), np.nan, error(scipy(), exact)
    return row("W2 to .states", race_available(ours, None, scipy), errors, 1e-8)


def w3():
    def ours(solver):
        options = {
            "vary": {"beta": BETAS},
            "interventions": [LOCKDOWN],
            "solver": solver,
            "outcomes": {},
        }
        return (
            ef.Experiment(ef.models.SEIRS(), **options).run(730, workers=1, progress=False).states
        )

    def scipy(options=peers.LSODA, every=10):
        return [peers.scipy_lockdown(BETAS[k], options) for k in CHECKED[::every]]

    exact, peer = scipy(peers.EXACT, 1), available(lambda: peers.heyoka_lockdowns(BETAS))
    batches = peer and peer()
    peer_error = peer and error([batches[k // 8][:, :, k % 8] for k in CHECKED], exact)
    solver, our_error = as_accurate(
        lambda s: error(ours(s).to_numpy().reshape(len(BETAS), -1)[CHECKED], exact), peer_error
    )
    times = np.array(race_available(lambda: ours(solver), peer, scipy, rounds=15))
    errors = our_error, peer_error or np.nan, error(scipy(every=1), exact)
    return row("W3 (heyoka), a run", times / [len(BETAS), len(BETAS), 10], errors, solver.rtol)


def w4(groups=16, name="W4 (heyoka)", make_peer=peers.heyoka_grouped):
    model = grouped(groups)
    return single(
        name,
        lambda solver: ef.simulate(model, 365, solver=solver),
        lambda: make_peer(groups),
        lambda options: peers.scipy_grouped(groups, options),
    )


def w4l():
    return w4(200, "W4L (diffrax)", peers.diffrax_grouped)


def replicated(model, solver, days):
    """Return a function that makes 1,000 replicates, and like the peers keeps only the rows."""
    experiment = ef.Experiment(model, replicates=1000, solver=solver, seed=1, outcomes={})
    return lambda: experiment.run(days, workers=1, progress=False).states


def w5():
    ours = replicated(ef.models.SIR(S=9990, I=10, beta=0.5, gamma=0.25), ef.Gillespie(), 200)
    peer, ends = available(lambda: peers.rebop_sir(1000)), ours().iloc[200::201]
    events = [(9990 - ends["S"] + ends["R"]).sum(), np.nan, np.nan]
    if peer:
        events[1] = sum(9990 - run["S"][-1] + run["R"][-1] for run in peer())
    times = np.array(race_available(ours, peer, None, rounds=9)) / events
    return row("W5 (rebop), an event", times, [np.nan] * 3)


def w6():
    ours, peer = (
        replicated(grouped(16), ef.ChainBinomial(1), 365),
        peers.numpy_chain_binomial(16, 1000),
    )
    times = np.array(race_available(ours, peer, None, rounds=7)) / 1000
    return row("W6 (NumPy), a run", times, [np.nan] * 3)


WORKLOADS = {
    "W1": [w1],
    "W2": [w2, w2_with_table],
    "W3": [w3],
    "W4": [w4],
    "W4L": [w4l],
    "W5": [w5],
    "W6": [w6],
}

if __name__ == "__main__":
    use_one_core()
    engine(for_heavy_work=True)
    rows = [measure() for name in sys.argv[1:] or WORKLOADS for measure in WORKLOADS[name]]
    show("Workloads. A ratio above 1 means that epiframe is faster.", rows)
