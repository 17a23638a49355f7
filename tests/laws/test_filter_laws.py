"""Walks and particles, crossed with every other feature."""

import numpy as np
import pandas as pd
import pytest
from building import build
from generator import DAYS, draw, seeds

import epiframe as ef
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.problem import problem_of
from epiframe.simulation.simulator import start_from

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.ModelWarning")
SOLVERS = [ef.ChainBinomial(0.4), ef.Adaptive(), ef.ChainBinomial(1)]


def walking(seed):
    """Draw a model, and let a walk scale its first flow with a rate. Return it, and its options."""
    built = build(draw(seed, may_walk=False))
    name, flow = next((k, x) for k, x in built.model.flows.items() if x.rate is not None)
    drift = ef.Parameter(ef.RandomWalk(1, sd=0.1, every=DAYS / 8))
    model = built.model.replace(drift=drift, **{name: flow.rate * drift})
    return model, {name: built.options.get(name) for name in ("interventions", "start")} | {
        "solver": SOLVERS[seed % 3]
    }


@seeds(3)
def test_a_walk_is_the_series_of_its_values(seed):
    model, options = walking(seed)
    walked = ef.simulate(model, DAYS, seed=seed, record_every=DAYS / 8, **options)
    written = model.replace(drift=ef.Parameter(walked["drift"].set_axis(walked.time)))
    expected = ef.simulate(written, DAYS, seed=seed, record_every=DAYS / 8, **options)
    pd.testing.assert_frame_equal(walked.states, expected.states, rtol=1e-6)


@seeds(6)
def test_a_particle_remembers_all_that_a_run_does(seed):
    model, options = walking(seed)
    data = pd.Series(0.0, np.linspace(0, DAYS, 5)[1:])
    observe = {"y": ef.Normal("log(lag(drift, 1))", sd=0.1)}
    own, last = Filter(problem_of(model, data, observe, (), options), workers=1), []

    def watch(number, recorded, *_):
        last[:] = [recorded[x].copy() for x in own.stages.all[number].shown.values()]

    found = own.run(np.empty((1, 0)), 5, np.array([seed]), keeps_ancestry=True, watch=watch)
    if not np.isfinite(found.log_likelihoods[0]):
        pytest.skip("every particle is stopped")
    batch = own.continued(found.lineages(0, np.array([4])), DAYS)
    result = start_from(batch.scenario).run(DAYS)
    np.testing.assert_allclose([result[x].iloc[-1] for x in own.states], last[0][:, 4], rtol=1e-9)
