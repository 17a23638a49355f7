"""What must hold of a likelihood, whatever the model, the policy and the observation."""

import numpy as np
import pandas as pd
import pytest
from building import Builder, accurately
from generator import DAYS, NOISES, draw, draw_survey, seeds
from scipy import stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def surveyed(seed):
    case = accurately(draw(seed, rules=seed % 2, may_walk=False))
    builder = Builder(case)
    return builder.built(), builder.expression(draw_survey(case).formula)


@seeds(4)
def test_a_row_of_values_is_the_model_with_those_values(seed):
    built, counted = surveyed(seed)
    data = pd.Series(50.0, np.arange(0, DAYS - 7, 7))
    observe = {"n": ef.Normal(counted, sd=100, period=7, delay=stats.gamma(2, scale=2))}
    values = pd.DataFrame({"beta": [0.3, 0.5]})
    found = ef.log_likelihood(built.model, data, observe, values, **built.options)
    model = built.model.replace(beta=ef.Parameter(0.5))
    assert found[1] == pytest.approx(ef.log_likelihood(model, data, observe, **built.options))


@seeds(4)
def test_a_delay_of_whole_days_moves_the_data(seed):
    built, counted = surveyed(seed)
    found = []
    for days, delay in ((0, None), (4, stats.randint(4, 5))):
        data = pd.Series(50.0, days + np.arange(0, DAYS - 11, 7))
        observe = {"n": ef.Normal(counted, sd=100, period=7, delay=delay, reporting=0.5)}
        found.append(ef.log_likelihood(built.model, data, observe, **built.options))
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@seeds(5)
def test_a_likelihood_is_the_density_of_the_data_around_the_run(seed):
    (built, counted), (kind, spread, density) = surveyed(seed), NOISES[seed % len(NOISES)]
    simulator = ef.Simulator(built.model, **built.options | {"outcomes": [ef.Integral(counted)]})
    edges = np.arange(0, DAYS, 7)
    means = 0.5 * np.diff([simulator.run(edge).outcomes.iloc[0] for edge in edges]) + 7
    data = pd.DataFrame({"n": np.round(1.2 * means), "tested": 200, "immune": 30}, edges[:-1])
    result = built.run()
    shares = 0.1 + 0.5 * (result["R"] / result["N"]).iloc[edges[:-1]]
    observe = {
        "n": kind(f"0.5 * ({counted}) + 1", period=7, **spread),
        "immune": ef.Binomial("0.1 + 0.5 * R / N", trials="tested"),
    }
    expected = density(data["n"], means).sum() + stats.binom.logpmf(30, 200, shares).sum()
    found = ef.log_likelihood(built.model, data, observe, **built.options)
    assert found == pytest.approx(expected, rel=1e-6)
