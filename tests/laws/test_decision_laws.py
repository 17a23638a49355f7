"""What must hold of discounted totals and assured searches, whatever the model and the policy."""

import itertools
import pickle

import numpy as np
import pytest
from building import accurately, build
from generator import DAYS, draw, seeds
from numpy.testing import assert_allclose, assert_array_equal

import epiframe as ef
from epiframe.batches.batch import Batch
from epiframe.batches.runner import Runner
from epiframe.simulation.options import scenario_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@seeds(6)
def test_a_discounted_total_lies_between_its_rows_discounted_from_either_end(seed):
    built = build(draw(seed))
    flows = list(built.model.flows)
    options = built.options | {"outcomes": {name: ef.Total(name, 1) for name in flows}}
    result = ef.simulate(built.model, DAYS, record_every=0.25, **options)
    weights, passed = 2 ** (-result.time / 365.25), result.flows[flows].to_numpy()
    early = 2 ** (getattr(options["solver"], "dt", 0) / 365.25)  # Euler's is from a step's start
    assert np.all(result.outcomes >= weights[1:] @ passed * (1 - 1e-7) - 1e-7)
    assert np.all(result.outcomes <= weights[:-1] @ passed * (early + 1e-7) + 1e-7)

    runs = ef.Experiment(built.model, **options).run(DAYS, keep="outcomes")
    assert_array_equal(runs.outcomes.iloc[0], result.outcomes)
    simulator = ef.Simulator(built.model, **options)
    simulator.run(DAYS / 3)
    resumed = pickle.loads(pickle.dumps(simulator)).run(DAYS)
    rtol = 1e-8 if isinstance(options["solver"], ef.LSODA) else 1e-12  # which begins afresh
    assert_allclose(resumed.outcomes, result.outcomes, rtol=rtol)


def quick_to_run(seed):
    """Draw a deterministic case whose runs need no Python, as a search makes hundreds."""
    for other in itertools.count(seed, 1000):
        built = build(accurately(draw(other)))
        if Runner(Batch(scenario_of(built.model, **built.options), (), 0.0)).is_compiled:
            return built


@seeds(2)
def test_an_assured_optimum_has_the_runs_of_an_experiment(seed):
    built = quick_to_run(seed)
    model, options = built.model.replace(scale=ef.Parameter(1)), built.options
    vary = ef.sample(4, seed=seed, scale=(1, 2))
    harm = model.parameters["scale"] * ef.Total("infection", 0.5)
    options = options | {"outcomes": {"harm": harm}, "vary": vary, "replicates": 1}
    harms = ef.Experiment(model, **options).run(5, keep="outcomes").outcomes["harm"].to_numpy()
    model, limit = model.replace(limit=ef.Parameter(0)), ef.Final("limit")
    search = {"over": {"limit": (0, 2 * harms.max() + 1)}, "assurance": 0.75, "evaluations": 200}
    best = ef.optimize(model, 5, minimize=limit, subject_to=harm <= limit, **search, **options)
    assert_array_equal(best.runs.outcomes["harm"], harms)
    assert best.objective >= np.sort(harms)[2]
    if "retested" not in best.assurance:  # as it is with a walk
        assert_allclose(best.objective, np.sort(harms)[2], atol=1e-4 * (harms.max() + 1))
