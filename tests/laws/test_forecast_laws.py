"""What must hold of a forecast, whatever the model, the policy and the way it is observed."""

import pickle
import random

import numpy as np
import pandas as pd
import pytest
from building import Builder, Style, accurately
from generator import MONDAY, draw, draw_rule, draw_survey, seeds
from numpy.testing import assert_allclose, assert_array_equal

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@seeds(5)
def test_a_forecast_from_exact_data_is_the_run_with_its_scenario_added(seed):
    case, chance = accurately(draw(seed, may_walk=False)), random.Random(seed)
    survey = draw_survey(case)
    case.parameters |= {"seen": survey.reporting, "size": 1.0}
    builder = Builder(case, Style(start=MONDAY))
    built, counted = builder.built(), f"size * ({builder.expression(survey.formula)})"
    built.options["outcomes"] |= {"reported": ef.Integral(f"seen * {counted}")}
    step = pd.Timedelta(days=survey.period) if isinstance(survey.period, int) else survey.period
    edges = pd.date_range(MONDAY, periods=8, freq=step)
    dates, rule = edges[:-1] if survey.label == "start" else edges[1:], draw_rule(case, chance)
    rule.timing["start"] = (edges[4] - MONDAY).days + chance.randint(0, 2)
    scenarios = {"as now": [], "more": [builder.rule("added", rule)]}

    counts, results = {}, {}
    for name, added in scenarios.items():
        interventions = [*built.options["interventions"], *added]
        simulator = ef.Simulator(built.model, **built.options | {"interventions": interventions})
        counts[name] = np.diff([simulator.run(edge).outcomes["reported"] for edge in edges])
        results[name] = simulator.result
    data = pd.Series(counts["as now"][:4], dates[:4]).drop(dates[survey.absent[:1]])
    observation = ef.Normal(
        counted, sd=1e-5 * data.max(), period=survey.period, label=survey.label, reporting="seen"
    )
    fit = ef.fit(built.model, data, {"n": observation}, {"size": (0.5, 2)}, **built.options)
    forecast = pickle.loads(pickle.dumps(fit.forecast(edges[-1] - edges[4], scenarios, n=5)))

    for name, result in results.items():
        medians = forecast.quantiles(0.5).loc[name, "n"][0.5]
        assert_array_equal(medians.index, dates[4:])
        assert_allclose(medians, counts[name][4:], rtol=1e-4, atol=1e-5 * data.max())
        assert_allclose(forecast.runs.states.loc[name, 0, 0], result.states, rtol=1e-6, atol=1e-6)
        assert_allclose(forecast.runs.outcomes.loc[name, 0, 0], result.outcomes, 1e-4, 1e-6)
    states = forecast.runs.states
    past = states[states.index.get_level_values("date") < edges[4]]
    assert_array_equal(past.loc["as now"], past.loc["more"])

    usual = fit.forecast(1 + 7 * (survey.label == "end"), n=1, outcomes={}).runs.outcomes
    totals = [f"total_{name}" for name in built.model.flows]
    assert usual[[*totals, "cost"]].notna().all(axis=None)
