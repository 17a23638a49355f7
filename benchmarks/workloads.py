"""Seven workloads on one core, each beside its fastest peer and beside SciPy.

Name some to run only those, as in `python benchmarks/workloads.py W2 W3`. A peer that is not
installed is left out. epiframe runs at the quickest tolerances that are as accurate as the peer,
and also at its default ones.
"""

import functools
import sys

import numpy as np
import peers
from timing import race, show, use_one_core

import epiframe as ef
from epiframe.engine.entry import engine

ATOLS = (None, 1e-8, 1e-6, 1e-4)  # people. Every peer has one, and epiframe by default has none
RTOLS = (1e-7, 5e-8, 3e-8, 2e-8, 1e-8, 5e-9, 3e-9, 2e-9, 1e-9, 3e-10, 1e-10, 1e-11)
LOCKDOWN = ef.Intervention(ef.Scale("beta", 0.3), when="I > 20000", until="I < 5000", repeat=True)
BETAS = np.linspace(0.3, 0.8, 10_000)
CHECKED = range(0, len(BETAS), 100)
NO_OUTCOMES = ()  # the peers keep only the rows, where epiframe by default also finds the peaks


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


def as_accurate(simulate, error_at, wanted):
    """Return the quickest solver whose error is within what is wanted, or else the default."""
    grids = [[ef.Adaptive(rtol, atol) for rtol in RTOLS] for atol in ATOLS] if wanted else []
    loosest = [next((s for s in grid if error_at(s) <= wanted), None) for grid in grids]
    solvers = list(filter(None, loosest)) or [ef.Adaptive()]
    times = race(*[functools.partial(simulate, solver) for solver in solvers])
    return solvers[np.argmin(times)]


def row(name, times, errors=(np.nan,) * 3, solver=None):
    """Describe a race of epiframe, a peer, SciPy and epiframe's defaults. Times are in seconds."""
    ours, peer, scipy, by_default = times
    return {
        "workload": name,
        **({"rtol": solver.rtol, "atol": solver.atol or 0.0} if solver else {}),
        **{"µs": 1e6 * ours, "error": errors[0]},
        **{"peer µs": 1e6 * peer, "peer error": errors[1], "× peer": peer / ours},
        **{"SciPy µs": 1e6 * scipy, "SciPy error": errors[2], "× SciPy": scipy / ours},
        "× peer by default": peer / by_default,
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

    solver = as_accurate(simulate, error_at, peer_error)
    times = race_available(
        lambda: simulate(solver), peer, lambda: scipy(peers.LSODA), lambda: simulate(None)
    )
    errors = error_at(solver), peer_error or np.nan, error(scipy(peers.LSODA), exact)
    return row(name, times, errors, solver)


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
    return row("W2 to .states", race_available(ours, None, scipy, None), errors, ef.Adaptive())


def w3():
    def ours(solver, betas=BETAS[CHECKED], outcomes=NO_OUTCOMES):
        options = {"interventions": [LOCKDOWN], "solver": solver, "outcomes": outcomes}
        experiment = ef.Experiment(ef.models.SEIRS(), vary={"beta": betas}, **options)
        return experiment.run(730, workers=1, progress=False).states

    def scipy(options=peers.LSODA, every=10):
        return [peers.scipy_lockdown(BETAS[k], options) for k in CHECKED[::every]]

    exact, peer = scipy(peers.EXACT, 1), available(lambda: peers.heyoka_lockdowns(BETAS))
    batches = peer and peer()
    peer_error = peer and error([batches[k // 8][:, :, k % 8] for k in CHECKED], exact)
    solver = as_accurate(ours, lambda solver: error(ours(solver), exact), peer_error)
    contenders = lambda: ours(solver, BETAS), peer, scipy, lambda: ours(None, BETAS, None)
    times = np.divide(race_available(*contenders), [len(BETAS), len(BETAS), 10, len(BETAS)])
    errors = error(ours(solver), exact), peer_error or np.nan, error(scipy(every=1), exact)
    return row("W3 (heyoka), a run", times, errors, solver)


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
    """Return functions that make 1,000 replicates: without outcomes, and with the default ones."""

    def run(outcomes):
        options = {"replicates": 1000, "solver": solver, "seed": 1, "outcomes": outcomes}
        return ef.Experiment(model, **options).run(days, workers=1, progress=False).states

    return functools.partial(run, NO_OUTCOMES), functools.partial(run, None)


def w5():
    model = ef.models.SIR(S=9990, I=10, beta=0.5, gamma=0.25)
    ours, by_default = replicated(model, ef.Gillespie(), 200)
    peer, ends = available(lambda: peers.rebop_sir(1000)), ours().iloc[200::201]
    events = np.full(4, (9990 - ends["S"] + ends["R"]).sum())
    if peer:
        events[1] = sum(9990 - run["S"][-1] + run["R"][-1] for run in peer())
    return row("W5 (rebop), an event", race_available(ours, peer, None, by_default) / events)


def w6():
    ours, by_default = replicated(grouped(16), ef.ChainBinomial(1), 365)
    times = race_available(ours, peers.numpy_chain_binomial(16, 1000), None, by_default, rounds=9)
    return row("W6 (NumPy), a run", np.divide(times, 1000))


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
