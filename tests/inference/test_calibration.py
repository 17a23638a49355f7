"""Simulation-based calibration, in brief. benchmarks/calibration.py has the trials at length."""

import importlib

import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats


@pytest.mark.parametrize("has_trigger", [False, True])
def test_the_truth_has_a_uniform_rank(has_trigger, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study = importlib.import_module("calibration")
    priors, interventions = (
        (study.TRIGGERED, [study.LOCKDOWN]) if has_trigger else (study.PLAIN, [])
    )
    found = pd.DataFrame([study.trial(priors, interventions, seed) for seed in range(5)])
    ranks = found[list(priors)].stack()
    assert found["converged"].all()
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert ranks.between(0.025, 0.975).mean() > 0.8
