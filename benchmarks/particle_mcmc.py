"""Particle MCMC: its error against an exact posterior, its calibration, and what it costs.

    python benchmarks/particle_mcmc.py exact
    python benchmarks/particle_mcmc.py calibration [TRIALS]
    python benchmarks/particle_mcmc.py cost [FOLDER]

The folder is that of measles.py. Without it, Consett is left out.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measles import consett
from posteriors import IN_BED
from scipy import stats
from timing import processor, show

import epiframe as ef

sys.path.append(str(Path(__file__).parents[1] / "tests" / "inference"))
from forward_algorithm import DATA, LOCKDOWN, MODEL, OBSERVE, forward

SEEDS = 5


def exact():
    """Compare with the forward algorithm's likelihood, integrated by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    betas, rows = 1.5 * (nodes + 1), []
    for is_chain, solver in ((True, ef.ChainBinomial(1)), (False, ef.Gillespie())):
        joint = weights / 2 * [forward(is_chain, True, beta)[-1].sum() for beta in betas]
        mean = np.average(betas, weights=joint)
        sd = np.sqrt(np.average((betas - mean) ** 2, weights=joint))
        options = {"solver": solver, "interventions": [LOCKDOWN]}
        for seed in range(SEEDS):
            post = ef.infer(MODEL, DATA, OBSERVE, {"beta": (0, 3)}, seed=seed, **options)
            rows.append(
                {
                    "solver": type(solver).__name__,
                    "error of the mean, in sds": (post.samples["beta"].mean() - mean) / sd,
                    "sd / exact": post.samples["beta"].std() / sd,
                    "error of the log evidence": post.log_evidence - np.log(joint.sum()),
                }
            )
    show("An SIR of 12 people with a trigger", rows)


def trial(seed):
    """Return the truth's rank among the draws: for each unknown, and for a later state."""
    model, random = ef.models.SIR(S=95, I=5), np.random.default_rng(seed)
    priors = {"beta": stats.lognorm(0.3, scale=0.6), "gamma": stats.lognorm(0.3, scale=0.25)}
    rule = ef.Intervention(ef.Scale("beta", 0.3), when="recent(infection, 2) > 12", duration=5)
    options = {"solver": ef.ChainBinomial(1), "interventions": [rule]}
    truth = pd.Series({name: prior.rvs(random_state=random) for name, prior in priors.items()})
    result = ef.simulate(model.replace(**truth), 16, seed=seed, **options)
    counts = -np.diff(result["S"].to_numpy()[:13:2])
    data = pd.Series(random.poisson(0.7 * counts), np.arange(2, 13, 2))
    observe = {"cases": ef.Poisson("infection", reporting=0.7, period=2, label="end")}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        post = ef.infer(model, data, observe, priors, samples=100, seed=seed, **options)
    later = post.forecast(4, n=100).runs.outcomes["final_I"] - result["I"].iloc[-1]
    ranks = {"I, 4 days on": (later < 0).mean() + random.random() * (later == 0).mean()}
    return {**(post.samples < truth).mean(), **ranks, "warned": bool(said)}


def calibration(trials="200"):
    """Draw truths from the prior. Their ranks should be uniform."""
    found = pd.DataFrame([trial(seed) for seed in range(int(trials))])
    rows = [
        {
            "of": name,
            "in the central 95%": ranks.between(0.025, 0.975).mean(),
            "in the central 50%": ranks.between(0.25, 0.75).mean(),
            "p of uniform ranks": stats.kstest(ranks, "uniform").pvalue,
        }
        for name, ranks in found.drop(columns="warned").items()
    ]
    show(f"{trials} outbreaks with a trigger, of which {found['warned'].sum()} warned", rows)


def cost(folder=None):
    """Time real outbreaks at the default settings, on one thread."""
    school = (
        ef.models.SIR(S=762, I=1),
        pd.Series(IN_BED, range(1, 15)),
        {"in_bed": ef.NegativeBinomial("I", dispersion="1 / phi")},
        {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "phi": stats.expon(scale=0.2)},
    )
    problems = [("school", school, x) for x in (ef.ChainBinomial(0.25), ef.Gillespie())]
    if folder is not None:
        reports = ef.NegativeBinomial("recovery", 10, reporting="rho", period=7, label="end")
        priors = {"beta": (0.2, 2), "gamma": (0.05, 1), "rho": (0.01, 0.3)}
        measles = (*consett(folder)[:2], {"cases": reports}, priors)
        problems.append(("Consett", measles, ef.ChainBinomial(1)))
    for name, problem, solver in problems:
        began = time.process_time()
        post = ef.infer(*problem, solver=solver, workers=1)
        print(f"\n{name}, {solver}: {time.process_time() - began:.0f} s on {processor()}\n{post}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    {"exact": exact, "calibration": calibration, "cost": cost}[sys.argv[1]](*sys.argv[2:])
