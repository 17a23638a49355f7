"""Two published measles models, under the particle filter.

    python benchmarks/measles.py FOLDER

The folder holds measles_consett_1948.csv (week, cases), from King and Ionides' course on
simulation-based inference, and measles_london_1950_1963.csv (date, time, cases) and
measles_london_covariates.csv (time, pop, birthrate), from the R package spatPomp.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr
from timing import show

import epiframe as ef


def consett(folder, beta=3.788053, gamma=2, reporting=0.05785164, share=0.5884615):
    """Return the model, data and observations of Consett in 1948. The rates given are per week."""
    susceptible = round(38_000 * share)
    model = ef.models.SIR(
        S=susceptible, I=1, R=38_000 - susceptible - 1, beta=beta / 7, gamma=gamma / 7
    )
    data = pd.read_csv(Path(folder) / "measles_consett_1948.csv", index_col="week").loc[:42]
    reports = ef.NegativeBinomial("recovery", 10, reporting=reporting, period=7, label="end")
    return model, data.set_axis(7 * data.index), {"cases": reports}


class RoundedNormal(ef.Observation):
    """The reports of He, Ionides and King (2010): overdispersed, and normal until rounded."""

    def sd(self, mean):
        return np.sqrt(mean * (1 - 0.488 + 0.116**2 * mean)) + 1e-18

    def log_density(self, y, mean):
        below = np.where(y > 0, ndtr((y - 0.5 - mean) / self.sd(mean)), 0)
        return np.log(ndtr((y + 0.5 - mean) / self.sd(mean)) - below + 1e-18)

    def draw(self, mean, rng):
        return rng.normal(mean, self.sd(mean)).round().clip(min=0)


def london(folder):
    """Return those of London from 1950 to 1963, as He, Ionides and King (2010) fitted it."""
    data = pd.read_csv(Path(folder) / "measles_london_1950_1963.csv")
    covariates = pd.read_csv(Path(folder) / "measles_london_covariates.csv", index_col="time")
    begins = data["time"][0] - 7 / ef.year
    covariates.index = (covariates.index - begins) * ef.year
    day = (ef.t + begins % 1 * ef.year) % ef.year
    is_term = (day >= 7) & (day <= 100)
    for first, last in ((115, 199), (252, 300), (308, 356)):
        is_term |= (day >= first) & (day <= last)
    people = np.interp(0, covariates.index, covariates["pop"]) / 0.9998031
    mu = 0.02 / ef.year

    class Measles(ef.Model):
        S, E, I = (ef.Compartment(round(people * x)) for x in (0.0297, 5.17e-5, 5.14e-5))
        pop = ef.Parameter(ef.interpolate(covariates["pop"]))
        births = ef.Parameter(ef.interpolate(covariates["birthrate"]))  # a year
        gamma = ef.Parameter(30.4 / ef.year)
        season = ef.where(is_term, 1 + 0.554 * 0.2411 / 0.7589, 1 - 0.554)
        infection = ef.Infection(
            S,
            E,
            rate=56.8 * (gamma + mu) * season,
            by=(I + 2.9) ** 0.976,
            population=pop,
            noise=0.0878 * ef.year**0.5,
        )
        onset = ef.Flow(E, I, rate=28.9 / ef.year)
        recovery = ef.Flow(I, None, rate=gamma)
        birth = ef.Flow(None, S, total=(1 - 0.557) * births / ef.year)
        school_entry = ef.Intervention(
            ef.Move(None, S, count=0.557 * births),
            start=round((251 / ef.year - begins) % 1 * ef.year),
            period=ef.year,
        )
        death_of_S, death_of_E, death_of_I = (
            ef.Flow(S, None, rate=mu),
            ef.Flow(E, None, rate=mu),
            ef.Flow(I, None, rate=mu),
        )

    reports = RoundedNormal("recovery", reporting=0.488, period=7, label="end")
    return Measles(), data.set_axis(7 * (data.index + 1)), {"cases": reports}


def repeated(name, problem, published, particles, times):
    """Filter several times. The mean is that of the likelihoods, which are unbiased."""
    began, solver = time.process_time(), ef.ChainBinomial(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [
            ef.particle_filter(*problem, particles, solver=solver, seed=seed).log_likelihood
            for seed in range(times)
        ]
    return {
        "case": name,
        "particles": particles,
        "published": published,
        "log-likelihood": f"{logsumexp(found) - np.log(times):.2f}",
        "sd": np.std(found, ddof=1),
        "warned": f"{sum('too noisy' in str(x.message) for x in caught)} of {times}",
        "CPU seconds each": (time.process_time() - began) / times,
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    poor = consett(sys.argv[1], beta=15, gamma=0.5, reporting=0.5, share=0.06)
    rows = [
        repeated("Consett", consett(sys.argv[1]), "-104.27", 10_000, 60),
        repeated("Consett, poor values", poor, "", 10_000, 20),
        repeated("London", london(sys.argv[1]), "-3804.9", 4000, 4),
    ]
    show("Particle filters", rows)
