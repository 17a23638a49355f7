"""Lines, the calendar and the elementary functions, crossed with every drawn case."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from building import accurately, build
from generator import DAYS, draw, seeds
from numpy.testing import assert_allclose, assert_array_equal

import epiframe as ef

EXPECTED = ["ignore:.*the most susceptible", "ignore:.*over before the run"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning", *EXPECTED)
START = pd.Timestamp("2024-12-23")  # a Monday, shortly before the end of a leap year
# Each new way to write a rate, with one that uses none of them.
PAIRS = [
    (
        "interpolate({3.5: 0.3, '2025-01-02': gamma})",
        "0.3 + (gamma - 0.3) * minimum(maximum((t - 3.5) / 6.5, 0), 1)",
    ),
    ("where(weekday >= 5, gamma, 0.3)", "where(t % 7 >= 5, gamma, 0.3)"),
    ("where(day_of_year < 300, gamma, 0.3)", "where(t >= 9, gamma, 0.3)"),
    ("gamma * tanh(1 + I / N)", "gamma * (1 - 2 / (exp(2 + 2 * I / N) + 1))"),
    ("clip(log1p(I / N), 0.1, 0.15)", "minimum(maximum(log(1 + I / N), 0.1), 0.15)"),
]


def with_rate(case, rate):
    built = build(case, start=START)
    built.model = built.model.replace(leaving=ef.Flow("I", "R", rate=rate))
    return built


@seeds(15)
def test_a_new_spelling_is_the_old_one(seed):
    case = accurately(draw(seed))
    new, old = [with_rate(case, rate).run() for rate in PAIRS[seed % len(PAIRS)]]
    assert_allclose(new.states, old.states, rtol=1e-6, atol=1e-3)
    assert_allclose(new.outcomes, old.outcomes, rtol=1e-6, atol=1e-3)
    assert_allclose(new.rt, old.rt, rtol=1e-5, atol=1e-7)


@seeds(15)
def test_batches_pauses_forks_and_pickles_agree(seed):
    built = with_rate(draw(seed), " + ".join(new for new, _ in PAIRS[seed % 2 :: 2]))
    betas = np.resize([0.6, 0.3, 0.45], 10)
    runs = ef.Experiment(built.model, vary={"beta": betas}, **built.options).run(DAYS, "all")
    assert_array_equal(runs.states.loc["baseline", 9, 0], runs.result(sample=9).states)
    simulator = ef.Simulator(built.model, **built.options)
    simulator.run(5)
    simulator.run(7.3)
    expected = built.run().states.iloc[-1]
    # An adaptive step ends at a pause, so the runs agree only as far as the solver's tolerance.
    rtol = 1e-8 if isinstance(built.options["solver"], (ef.Adaptive, ef.LSODA)) else 1e-12
    for other in (simulator.fork(), cloudpickle.loads(cloudpickle.dumps(simulator)), simulator):
        assert_allclose(other.run(DAYS).states.iloc[-1], expected, rtol=rtol)


@seeds(5)
def test_a_method_is_its_expression(seed):
    text = PAIRS[seed % len(PAIRS)][0]

    class Methods(ef.models.SIR):
        @ef.expression
        def extra(self):
            return text

        @ef.expression
        def recovery(self):
            return super().recovery + self.extra

    case, results = draw(seed, axes=seed % 3), []
    for model in (Methods(), ef.models.SIR(recovery=f"gamma + ({text})")):
        for axis in case.axes:
            model = model.stratify(axis.name, axis.people, axis.contacts, axis.moves)  # noqa: PLW2901
        results.append(ef.simulate(model, DAYS, solver=case.solver, seed=seed, start=START))
    assert_array_equal(*[result.states for result in results])
