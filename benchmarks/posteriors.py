"""Posteriors that are hard to sample: what each costs, and how far seeds agree.

python benchmarks/posteriors.py [FOLDER]

FOLDER holds germany_rki_nowcast_2020.csv, the Robert Koch-Institut's nowcast of onsets.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from timing import show

import epiframe as ef

# "Influenza in a boarding school", BMJ 1978, as read by De Vries et al. 2006.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SEEDS = range(5)


def school():
    data = pd.DataFrame({"in_bed": IN_BED}, pd.date_range("1978-01-22", periods=14))
    observe = {"in_bed": ef.NegativeBinomial("I", dispersion="1 / phi")}
    priors = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5), "phi": stats.expon(0, 0.2)}
    return (ef.models.SIR(S=762, I=1), data, observe, priors), {"start": "1978-01-21"}


def weekly_walk(folder):
    """Make an SEIR whose transmission walks, for 22 weekly sums of onsets in Germany."""
    table = pd.read_csv(
        Path(folder) / "germany_rki_nowcast_2020.csv", sep=";", thousands=".", decimal=","
    )
    daily = table.iloc[: 22 * 7, 1].to_numpy(float)
    data = pd.Series(
        daily.reshape(22, 7).sum(axis=1), pd.date_range("2020-03-02", periods=22, freq="7D")
    )
    walk = ef.RandomWalk(0.4, sd="volatility", every=7)
    model = ef.models.SEIR(S=83e6, beta=walk, volatility=ef.Parameter(0.1), sigma=1 / 3, gamma=0.2)
    priors = {
        "beta": stats.lognorm(0.5, scale=0.4),
        "I": (1, 5000),
        "volatility": stats.halfnorm(0, 0.3),
    }
    return (model, data, {"cases": ef.NegativeBinomial("onset")}, priors), {}


def lockdowns():
    """Make up data from a lockdown that repeats at an unknown threshold."""
    extra = {"strength": ef.Parameter(0.7, bounds=(0, 1)), "threshold": ef.Parameter(2000)}
    model = ef.models.SEIR(S=1e6, I=20, beta=0.4, **extra)
    lockdown = ef.Intervention(
        ef.Scale("beta", "1 - strength"),
        when="I > threshold",
        until="I < threshold / 2",
        repeat=True,
    )
    model = model.replace(strength=0.9)
    means = ef.simulate(model, 200, [lockdown]).flows["onset"].to_numpy()[:200]
    cases = np.random.default_rng(1).negative_binomial(20, 20 / (20 + means))
    priors = {"beta": (0.2, 1), "I": (1, 200), "strength": (0.3, 1), "threshold": (200, 10_000)}
    observe = {"cases": ef.NegativeBinomial("onset")}
    return (model, pd.Series(cases), observe, priors), {"interventions": [lockdown]}


def seasons():
    """Make up four years of a seasonal infection, whose likelihood has many local optima."""
    unknowns = {"b0": 0.45, "amp": 0.25, "peak": 340, "rho": 0.02}
    model = ef.models.SIRS(S=6e5, I=200, R=399_800, gamma=0.25, omega=1 / 400).replace(
        beta="b0 * (1 + amp * cos(2 * pi * (t - peak) / 365))",
        **{name: ef.Parameter(value) for name, value in unknowns.items()},
    )
    means = 0.02 * ef.simulate(model, 7 * 208, record_every=7).flows["infection"].iloc[:208]
    cases = pd.Series(
        np.random.default_rng(1).negative_binomial(20, 20 / (20 + means)), means.index
    )
    priors = {"b0": (0.2, 1), "amp": (0, 0.6), "peak": (0, 365), "rho": (0.001, 0.5)}
    observe = {"cases": ef.NegativeBinomial("infection", reporting="rho")}
    return (model.replace(b0=0.3, amp=0.1, peak=100), cases, observe, priors), {}


def measure(problem, seed):
    arguments, options = problem
    began, cpu = time.perf_counter(), time.process_time()
    post = ef.infer(*arguments, seed=seed, **options)
    seconds, cpu, summary = time.perf_counter() - began, time.process_time() - cpu, post.summary()
    return {
        "converged": post.converged,
        "seconds": seconds,
        "CPU seconds": cpu,
        "runs": post._chains.evaluations,
        "least ESS": round(summary["ess"].min()),
        "log evidence": f"{post.log_evidence:.2f}",
        **summary["median"][[name for name in summary.index if ".step" not in name]],
    }


def main(folder=None):
    problems = {"The boarding school": school(), "Lockdowns": lockdowns(), "Seasons": seasons()}
    if folder is not None:
        problems["A weekly random walk"] = weekly_walk(folder)
    for title, problem in problems.items():
        show(title, [measure(problem, seed) for seed in SEEDS])


if __name__ == "__main__":
    main(*sys.argv[1:])
