"""What must hold of a likelihood, whatever the model, the policy and the observation."""

import numpy as np
import pandas as pd
import pytest
from building import Builder, accurately
from generator import DAYS, draw, draw_survey, seeds
from scipy import stats

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def surveyed(seed):
    case = accurately(draw(seed, rules=seed % 2))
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
