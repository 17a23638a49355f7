"""Checks by simulation that a forecast's intervals hold the later data at their nominal rate.

    python benchmarks/forecast_calibration.py [OUTBREAKS]

Each outbreak is drawn from the priors and solved by SciPy, with none of epiframe's code. It has a
random walk, overdispersed counts, and a scenario with a trigger. Five weeks are fitted, and four
are forecast.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats

import epiframe as ef

PEOPLE, GAMMA, SD, KNOWN, WEEKS, THRESHOLD = 1e6, 0.2, 0.1, 5, 9, 5000
PRIORS = {"beta": stats.lognorm(0.15, scale=0.3), "dispersion": stats.lognorm(0.5, scale=30)}
MODEL = ef.models.SIR(S=PEOPLE - 500, I=500, gamma=GAMMA, beta=ef.RandomWalk(0.3, sd=SD))
OBSERVE = {"cases": ef.NegativeBinomial("infection", reporting=0.5)}
SCENARIOS = {
    "as now": [],
    "brake": [ef.Intervention(ef.Scale("beta", 0.5), when=f"I > {THRESHOLD}")],
}


def weekly_infections(betas, has_brake):
    """Solve the SIR week by week. The brake can go on only after the weeks that are known."""

    def slopes(_, y, beta):
        new = beta * y[0] * y[1] / PEOPLE
        return -new, new - GAMMA * y[1]

    def passes(_, y, __):
        return y[1] - THRESHOLD

    passes.terminal, y, factor, left = True, [PEOPLE - 500, 500], 1.0, [PEOPLE - 500]
    for week, beta in enumerate(betas):
        day = 0
        while day < 7:
            is_armed = has_brake and week >= KNOWN and factor == 1
            if is_armed and y[1] > THRESHOLD - 1e-6:
                factor, is_armed = 0.5, False
            options = {"args": (beta * factor,), "events": passes if is_armed else None}
            found = integrate.solve_ivp(slopes, (day, 7), y, rtol=1e-9, **options)
            day, y = found.t[-1], found.y[:, -1]
        left.append(y[0])
    return -np.diff(left)


def scores_of_one(seed):
    """Make up an outbreak, forecast it, and score each scenario against its own future."""
    random = np.random.default_rng(seed)
    beta, k = (prior.rvs(random_state=random) for prior in PRIORS.values())
    betas = beta * np.exp(np.append(0, random.normal(0, SD, WEEKS - 1).cumsum()))
    counts = {}
    for name in SCENARIOS:
        means = 0.5 * weekly_infections(betas, name == "brake")
        counts[name] = pd.Series(random.negative_binomial(k, k / (k + means)), 7 * np.arange(WEEKS))
    post = ef.infer(MODEL, counts["as now"].iloc[:KNOWN], OBSERVE, PRIORS, samples=200, seed=seed)
    forecast = post.forecast(7 * (WEEKS - KNOWN), SCENARIOS, seed=seed)
    return pd.concat(forecast.score(own).loc[[name]] for name, own in counts.items())


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ef.DataWarning)  # a few outbreaks do surprise their priors
        scores = pd.concat(map(scores_of_one, range(count))).filter(like="coverage")
    print(scores.groupby(["scenario", "date"]).mean().round(3), scores.mean().round(3), sep="\n")
    errors = [f"{np.sqrt(x * (1 - x) / count):.3f}" for x in (0.5, 0.9, 0.95)]
    print(f"With {count} outbreaks, a row's standard errors are {', '.join(errors)}.")
