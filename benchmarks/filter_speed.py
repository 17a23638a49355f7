"""The particle filter on Consett's measles, on one core, beside pypomp (which needs Python 3.12).

    python benchmarks/filter_speed.py FOLDER

The folder holds measles_consett_1948.csv, as for measles.py.
"""

import statistics
import sys
import time

from measles import consett
from timing import show, use_one_core

import epiframe as ef

PARTICLES, STEPS, ROUNDS = 10_000, 42 * 7, 9


def on_epiframe(problem):
    solver = ef.ChainBinomial(1)
    return lambda seed: (
        ef.particle_filter(*problem, PARTICLES, solver=solver, seed=seed, workers=1).log_likelihood
    )


def on_pypomp(problem):
    """Use its vectorised steps and its approximate binomials, in single precision."""
    import jax
    import jax.numpy as jnp
    import pypomp
    from jax.scipy.stats import nbinom
    from pypomp.random import fast_binomial

    model, data, observe = problem
    theta = {name: part.value for name, part in model.parameters.items()}
    start = {name: model.compartments[name].initial for name in "SI"}
    reporting = observe["cases"].reporting.value

    def rinit(theta_, key, covars, t0):
        return start | {"H": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):  # noqa: PLR0913 (pypomp's names)
        s, i, keys = X_["S"], X_["I"], jax.random.split(key)
        infected = fast_binomial(keys[0], s, -jnp.expm1(-theta_["beta"] * i / 38_000 * dt))
        recovered = fast_binomial(keys[1], i, jnp.full_like(i, -jnp.expm1(-theta_["gamma"] * dt)))
        return {"S": s - infected, "I": i + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        return nbinom.logpmf(Y_["cases"], 10, 10 / (10 + reporting * X_["H"] + 1e-5))

    pomp = pypomp.Pomp(
        data.astype(float).set_axis(data.index.astype(float)),
        pypomp.PompParameters(theta),
        ["S", "I", "H"],
        0.0,
        rinit,
        rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=("H",),
    )

    def run(seed):
        pomp.pfilter(PARTICLES, key=jax.random.key(seed))
        return float(pomp.results()["logLik"].iloc[0])

    return run


def timed(run, seed):
    began = time.process_time()
    return run(seed), time.process_time() - began


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    use_one_core()
    runs = {"epiframe": on_epiframe(consett(sys.argv[1]))}
    try:
        runs["pypomp"] = on_pypomp(consett(sys.argv[1]))
    except ImportError as missing:
        print(f"Left out: {missing}.", file=sys.stderr)
    laps = [[timed(run, seed) for run in runs.values()] for seed in range(ROUNDS + 1)][1:]
    rows = []
    for name, own in zip(runs, zip(*laps, strict=True), strict=True):
        found, seconds = zip(*own, strict=True)
        each = 1e9 * statistics.median(seconds) / PARTICLES / STEPS
        rows.append(
            {
                "library": name,
                "CPU ns a particle-step": each,
                "ratio": each / rows[0]["CPU ns a particle-step"] if rows else 1.0,
                "log-likelihood": f"{statistics.mean(found):.2f}",
                "sd": statistics.stdev(found),
            }
        )
    show("W12. A ratio above 1 means that epiframe is faster.", rows)
