"""A posterior's hidden paths are the filter's own, whatever the model, survey and scenario."""

import random

import numpy as np
import pandas as pd
import pytest
from building import Builder, Style
from generator import MONDAY, draw, draw_rule, draw_survey, seeds
from scipy import stats

import epiframe as ef
from epiframe.inference.filtering.estimator import Filters
from epiframe.inference.filtering.filter import Filter
from epiframe.inference.forecasting.running import Fitted, forecast_from
from epiframe.inference.problem import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SOLVERS = [ef.ChainBinomial(0.5), ef.Gillespie(), ef.ChainBinomial(0.4)]


@seeds(6)
def test_a_forecast_has_the_past_that_the_filter_weighed(seed):
    case, chance = draw(seed), random.Random(seed)
    survey, rule = draw_survey(case), draw_rule(case, chance)
    case.parameters |= {"seen": survey.reporting}
    builder = Builder(case, Style(start=MONDAY))
    built, counted = builder.built(), builder.expression(survey.formula)
    # Part of a day's delay would be interpolated, from one side only where the rows end.
    noise = {"sd": 1e4, "reporting": "seen", "delay": chance.choice([None, stats.randint(0, 4)])}
    observe = {
        "n": ef.Normal(f"{counted} + {chance.choice([0, 'I / 9'])}", period=3, **noise),
        "now": ef.Normal(chance.choice(["I", "lag(I, 2)", "recent(infection, 2)"]), sd=1e4),
    }
    data = pd.DataFrame(1.0, pd.date_range(MONDAY, periods=3, freq="3D"), list(observe))
    options = {"interventions": built.options["interventions"], "solver": SOLVERS[seed % 3]}
    problem = problem_of(built.model, data, observe, (), options | {"start": MONDAY})
    own, filters, values = Filter(problem, workers=1), Filters(1, seed), np.empty((1, 0))
    weighed = {name: [] for name in observe}

    def watch(_, __, predictions, ___):
        for prediction in predictions:
            weighed[prediction.series.name].append(prediction.mean.item())

    if not np.isfinite(own.run(values, 1, filters.seeds(values), watch=watch).log_likelihoods[0]):
        pytest.skip("the particle is stopped")
    shown = problem.predictor([]).shown
    fitted = Fitted(shown, problem.series, [], lambda *_: filters.retraced(own, shown, values, 0))
    rule.timing["start"] = 11
    scenarios = {"as now": [], "more": [builder.rule("added", rule)]}
    forecast = forecast_from(fitted, 6, scenarios, 1, 0, replicates=1, outcomes=None)
    assert list(forecast.runs.states.columns.unique(0)) == list(built.model.compartments)
    for outlooks in forecast._outlooks.values():
        for outlook in outlooks:
            np.testing.assert_allclose(outlook.mean[0, :3], weighed[outlook.series.name], 1e-9)
