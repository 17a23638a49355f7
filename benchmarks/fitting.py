"""The speed of a fit beside the same search over solve_ivp, and how often its intervals hold."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from posteriors import IN_BED
from scipy.integrate import solve_ivp
from timing import race, show, use_one_core

import epiframe as ef
from epiframe.inference.likelihood import Likelihood
from epiframe.inference.predictor import Prediction

RANGES = {"beta": (0.1, 5), "gamma": (0.05, 2)}
TRIALS = 500


def fit_school():
    data = pd.DataFrame({"in_bed": IN_BED}, pd.date_range("1978-01-22", periods=14))
    model, observe = ef.models.SIR(S=762, I=1), {"in_bed": ef.Poisson("I")}
    return ef.fit(model, data, observe, RANGES, start="1978-01-21")


def predictions_by_scipy(likelihood, points):
    def slope(_, state, beta, gamma):
        infection = beta * state[0] * state[1] / 763
        return [-infection, infection - gamma * state[1], gamma * state[1]]

    options = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-8, "t_eval": np.arange(1.0, 15)}
    values = likelihood.box.values(points)
    means = [
        solve_ivp(slope, (0, 14), [762, 1, 0], args=tuple(row), **options).y[1] for row in values
    ]
    return [Prediction(likelihood.series[0], np.array(means), {})]


def fit_school_by_scipy():
    """Fit with the same optimiser and starts, swapping only the runs."""
    with mock.patch.object(Likelihood, "predictions", predictions_by_scipy):
        return fit_school()


def coverage(observation, draw):
    model, random = ef.models.SIR(S=99_990, I=10, beta=0.4, gamma=0.15), np.random.default_rng(1)
    result, truth, hits = ef.simulate(model, 80), np.array([0.4, 0.15]), []
    means = result.flows.join(result.states)[str(observation.x)]
    for _ in range(TRIALS):
        data = pd.Series(draw(random, means.to_numpy()), means.index)
        limits = ef.fit(model, data, {"x": observation}, RANGES, starts=2).intervals().iloc[:2]
        hits.append((limits["low"] < truth) & (truth < limits["high"]))
    return {"data": f"{type(observation).__name__}({observation.x})", **pd.DataFrame(hits).mean()}


def negative_binomial(random, mean):
    return random.negative_binomial(10, 10 / (10 + mean))


def main():
    use_one_core()
    ours, scipy = race(fit_school, fit_school_by_scipy, rounds=5)
    difference = (fit_school().values - fit_school_by_scipy().values).abs().max()
    row = {
        "seconds": ours,
        "over solve_ivp": scipy,
        "ratio": scipy / ours,
        "estimates differ by": difference,
    }
    show("The boarding-school fit", [row])
    warnings.simplefilter("ignore")
    rows = [
        coverage(ef.Poisson("infection"), lambda random, mean: random.poisson(mean)),
        coverage(ef.NegativeBinomial("I"), negative_binomial),
        coverage(ef.NegativeBinomial("infection"), negative_binomial),
    ]
    show(f"How often the 95% intervals hold the truth, in {TRIALS} simulated outbreaks", rows)


if __name__ == "__main__":
    main()
