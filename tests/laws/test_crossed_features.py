"""Each solver with each kind of model, under every kind of intervention and outcome at once."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from helpers import THREE_EIGHTHS, each

import epiframe as ef

SOLVERS = [
    *(
        ef.Adaptive(),
        ef.LSODA(),
        ef.Euler(0.02),
        ef.Heun(0.1),
        ef.RK4(0.25),
        ef.RungeKutta(*THREE_EIGHTHS, 0.25),
    ),
    *(ef.Stiff(), ef.BackwardEuler(0.02), ef.Trapezoid(0.1), ef.Patankar(0.1)),
    *(ef.Gillespie(), ef.ChainBinomial(0.02)),
]
PLAIN = ef.models.SEIRS(
    S=19_000, I=1000, beta=pd.Series({0: 0.5, 3.3: 0.6}), doses=ef.Flow("S", "R", total=40)
)
STAGED = PLAIN.replace(onset=ef.Flow("E", "I", rate="sigma", stages=3))
MODELS = {
    "plain": PLAIN,
    "staged": STAGED,
    "grouped": STAGED.stratify(
        "age", {"a": 8000, "b": 12_000}, [[0.6, 0.6], [0.4, 0.6]], [[0, 0.01], [0, 0]]
    ),
    "function": PLAIN.replace(S=1900, I=300, gamma=lambda s: 0.1 + s.R / s.N / 10),
}
RULES = [
    ef.Intervention(
        ef.Scale("beta", 0.5), when="cumulative(infection) > 300", duration=3, ramp=2, name="cut"
    ),
    ef.Intervention(
        ef.Set("sigma", 0.3),
        when="recent(recovery, 2) > 5",
        until="t > 7",
        review_every=2,
        delay=0.5,
    ),
    ef.Intervention(
        ef.Move("S", "E", fraction=0.01), start=1.5, period=4, cost_once=3, cost_per_day=1
    ),
    ef.Intervention(ef.Stop(), start=9.5),
]
OUTCOMES = {
    "peak": ef.Peak("E + I"),
    "day": ef.PeakTime("R"),
    "final": ef.Final("S"),
    "cases": ef.Total("infection"),
    "long": ef.Duration("t > 2 and I > 0"),
    "ill": ef.Integral("I", 0.03),
    "policy": ef.DaysActive("cut") + ef.Activations("cut") + ef.Spend(0.03),
}


@each(SOLVERS)
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_alone_forked_pickled_and_in_a_batch(solver, model):
    options = {"interventions": RULES, "outcomes": OUTCOMES, "seed": 1}
    result = ef.simulate(model, 12, solver=solver, **options)
    is_random = isinstance(solver, (ef.Gillespie, ef.ChainBinomial))
    reference = ef.simulate(model, 12, solver=ef.Adaptive(1e-11), **options)
    np.testing.assert_allclose(
        result.outcomes, reference.outcomes, rtol=0.15 if is_random else 3e-3
    )
    np.testing.assert_allclose(result.rt, reference.rt, rtol=0.15 if is_random else 3e-3)
    assert (
        result.events["intervention"]
        .value_counts()
        .equals(reference.events["intervention"].value_counts())
    )

    simulator = ef.Simulator(model, solver=solver, **options)
    simulator.run(4.13)
    resumed = cloudpickle.loads(cloudpickle.dumps(simulator.fork())).run(12)
    np.testing.assert_allclose(resumed.outcomes, result.outcomes, rtol=1e-6)
    with ThreadPoolExecutor(1) as pool:
        runs = ef.Experiment(model, solver=solver, **options).run(12, "all", executor=pool)
    np.testing.assert_array_equal(runs.outcomes.iloc[0], result.outcomes)
    np.testing.assert_array_equal(runs.states, result.states)
    np.testing.assert_array_equal(runs.flows, result.flows)
