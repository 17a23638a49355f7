"""Simulation-based calibration of `infer`, with and without a trigger.

python benchmarks/calibration.py [TRIALS]

Each trial draws a truth from the prior, makes up data from it, and finds its rank in the posterior.
If `infer` is right, the ranks are uniform, and 95% intervals hold the truth 95% of the time.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from timing import show

import epiframe as ef

MODEL = ef.models.SIR(S=9990, I=10, gamma=0.2, k=ef.Parameter(20), threshold=ef.Parameter(300))
PLAIN = {
    "beta": stats.lognorm(0.2, scale=0.5),
    "I": stats.uniform(5, 25),
    "k": stats.lognorm(0.5, scale=20),
}
TRIGGERED = PLAIN | {"threshold": stats.uniform(100, 700)}
LOCKDOWN = ef.Intervention(ef.Scale("beta", 0.2), when="I > threshold", duration=10, repeat=True)
DAYS = 30


def trial(priors, interventions, seed):
    """Return the share of the posterior below the truth, for each unknown."""
    random = np.random.default_rng([seed, len(priors)])
    truth = pd.Series({name: prior.rvs(random_state=random) for name, prior in priors.items()})
    result = ef.simulate(MODEL.replace(**truth), DAYS, interventions)
    means, k = result["I"].to_numpy()[2::2], truth["k"]
    data = pd.Series(random.negative_binomial(k, k / (k + means)), np.arange(2, DAYS + 1, 2))
    observe = {"ill": ef.NegativeBinomial("I", dispersion="k")}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        post = ef.infer(MODEL, data, observe, priors, interventions=interventions, seed=seed)
    return {**(post.samples < truth).mean(), "converged": post.converged, "warned": bool(said)}


def main(trials="500"):
    for title, priors, interventions in (
        ("No trigger", PLAIN, []),
        ("A trigger", TRIGGERED, [LOCKDOWN]),
    ):
        found = pd.DataFrame([trial(priors, interventions, seed) for seed in range(int(trials))])
        rows = [
            {
                "unknown": name,
                "in the central 95%": found[name].between(0.025, 0.975).mean(),
                "in the central 50%": found[name].between(0.25, 0.75).mean(),
                "p of uniform ranks": stats.kstest(found[name], "uniform").pvalue,
            }
            for name in priors
        ]
        counts = f"{found['converged'].sum()} converged, {found['warned'].sum()} warned"
        show(f"{title}: {trials} trials, {counts}", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
