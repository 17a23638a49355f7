"""A run in a batch is the run alone, whatever its lane was used for before."""

import numpy as np
import pandas as pd
from pytest import approx

import epiframe as ef

MODEL = ef.models.SEIR(E=200, I=100)
LOCKDOWN = ef.Intervention(ef.Scale("beta", 0.2), when="recent(onset, 7) > 1000", duration=28)


def test_identical_runs_with_a_trigger_on_recent_counts():
    runs = ef.Experiment(MODEL, vary={"beta": [0.5] * 1000}, interventions=[LOCKDOWN]).run(60)
    first_starts = runs.events["time"].groupby(level="sample").first()
    assert list(first_starts) == [13] * 1000


def test_a_fit_with_a_trigger_on_recent_counts():
    cases = ef.simulate(MODEL, 40, [LOCKDOWN]).flows["onset"]
    observe, estimate = {"n": ef.Normal("onset", sd=1)}, {"beta": (0.2, 1)}
    fit = ef.fit(MODEL, pd.DataFrame({"n": cases}), observe, estimate, interventions=[LOCKDOWN])
    assert fit.values["beta"] == approx(0.5)
    assert fit.log_likelihood == approx(-20 * np.log(2 * np.pi))
