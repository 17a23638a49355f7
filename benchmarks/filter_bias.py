"""Holds the mean of many small particle filters to the exact likelihood of a tiny epidemic."""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy import stats
from timing import show

import epiframe as ef
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.problem import problem_of

sys.path.append(str(Path(__file__).parents[1] / "tests" / "inference"))
from forward_algorithm import DATA, LOCKDOWN, MODEL, OBSERVE, exact

FILTERS, PARTICLES = 100_000, 10

if __name__ == "__main__":
    rows = []
    for is_chain, has_lockdown in itertools.product((True, False), (False, True)):
        solver = ef.ChainBinomial(1) if is_chain else ef.Gillespie()
        options = {"solver": solver, "interventions": [LOCKDOWN] * has_lockdown}
        with Filter(problem_of(MODEL, DATA, OBSERVE, (), options)) as own:
            found = own.log_likelihoods(np.empty((FILTERS, 0)), PARTICLES, np.arange(FILTERS))
        ratios = np.exp(found - exact(is_chain, has_lockdown)[0])
        rows.append(
            {
                "solver": type(solver).__name__,
                "trigger": has_lockdown,
                "mean / exact": f"{ratios.mean():.4f}",
                "standard error": stats.sem(ratios),
            }
        )
    show(f"Likelihoods from {FILTERS:,} filters of {PARTICLES} particles", rows)
