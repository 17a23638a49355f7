"""Mistakes that would give a plausible wrong number. Each warns, and its remedy does not."""

import numpy as np
import pandas as pd
import pytest

import epiframe as ef
from epiframe.models import SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AGED = SIR().stratify("age", {"young": 600, "old": 400})
CASES = ef.simulate(SIR(), 41).flows["infection"].round().to_numpy()
IMMUNE = SIR(p=ef.Parameter(0.1), S="999 * (1 - p)", R="999 * p")
HALF = ef.Scale("beta", 0.5)


def likelihood(data, model=None, values=None, **observing):
    observe = {"cases": ef.NegativeBinomial("infection", 10, **observing)}
    return ef.log_likelihood(model or SIR(), data, observe, values)


def varied(model, scenarios=None, **vary):
    return ef.Experiment(model, scenarios, vary or {"beta": [0.3]}).run(3)


def run(*actions, model=None, **rule):
    rules = [ef.Intervention(*actions, **rule)]
    return ef.simulate(model or SIR(), 30, rules, start="2020-03-01")


def compared(name, effect):
    outcomes = {"cost": ef.Spend(), name: effect}
    scenarios = {"none": [], "masks": [ef.Intervention(HALF, cost_once=1)]}
    return ef.Experiment(SIR(), scenarios, outcomes=outcomes).run(30).decision("cost", name, 1)


def subclass(base, **body):
    return type("Mine", (base,), body)()


def with_waning(value):
    waning = ef.Flow("R", "S", rate=value)
    base = type("Base", (SIR,), {"loss": value, "waning": waning})
    return subclass(base, loss=0.02)


def seasons(points):
    return ef.simulate(SIR(beta=ef.interpolate(points)), 3, start="2000-01-01")


BY_DAY = pd.DataFrame({"day": [10, 11, 12], "cases": [40, 50, 60]})
BY_DATE = pd.DataFrame({"began": pd.date_range("2021-01-03", periods=3, freq="7D"), "cases": 5})
ONE_REGION = BY_DATE.rename(columns={"began": "date"}).set_axis([7, 8, 11])

MISTAKES = {
    "days in a column": (
        lambda: likelihood(BY_DAY),
        r"set_index\('day'\)",
        lambda: likelihood(BY_DAY.set_index("day")),
    ),
    "dates in a column": (
        lambda: likelihood(BY_DATE),
        r"set_index\('began'\)",
        lambda: likelihood(BY_DATE[["cases"]]),
    ),
    "rows picked from a table": (
        lambda: likelihood(ONE_REGION, period=1),
        r"set_index\('date'\)",
        lambda: likelihood(ONE_REGION.set_index("date")),
    ),
    "running totals": (
        lambda: likelihood(pd.Series(np.cumsum(CASES))),
        "running total",
        lambda: (
            likelihood(pd.Series(CASES[:12])),
            likelihood(pd.Series(CASES.cumsum()), period=1),
        ),
    ),
    "a season varied": (
        lambda: varied(SIR(beta="0.3 + 0.1 * cos(t)")),
        "beta changes with time",
        lambda: varied(SIR(k=ef.Parameter(1), beta="k * (0.3 + 0.1 * cos(t))"), k=[2]),
    ),
    "a series estimated": (
        lambda: likelihood(pd.Series(CASES), SIR(beta=pd.Series([1, 0.3], [0, 9])), {"beta": 0.4}),
        "beta changes with time",
        lambda: likelihood(pd.Series(CASES), SIR(beta="5 * gamma"), {"beta": 0.4}),
    ),
    "groups varied as one": (
        lambda: varied(AGED.replace(beta={"old": 0.2})),
        "beta is given by group",
        lambda: varied(AGED.replace(beta={"old": 0.2}), **{"beta.sel(age='old')": [0.3]}),
    ),
    "a variant overridden": (
        lambda: varied(SIR(), {"none": [], "masks": SIR(beta=0.2)}),
        "scenarios differ in beta",
        lambda: varied(SIR(), {"none": [], "care": SIR(gamma=0.2)}),
    ),
    "a year as a start": (
        lambda: run(HALF, start=2021),
        "write '2021-01-01'",
        lambda: (run(HALF, start="2021-01-01"), run(HALF, start=1000)),
    ),
    "a year as text": (lambda: run(HALF, end="2021"), "end=2021", lambda: run(HALF, end="21")),
    "years as points": (
        lambda: seasons({1990: 0.5, 2010: 0.2}),
        "write '1990-01-01'",
        lambda: seasons({0: 0.5, 2010: 0.2}),
    ),
    "an initial share set later": (
        lambda: run(ef.Set("p", 0.3), model=IMMUNE, start=5),
        "only initial values read p",
        lambda: run(ef.Move("S", "R", fraction="p"), ef.Set("p", 0.3), model=IMMUNE, start=5),
    ),
    "a benefit as the effect": (
        lambda: compared("QALYs", ef.Integral("N - I")),
        "measure its negative",
        lambda: (
            compared("QALYs", -ef.Integral("N - I")),
            compared("QALYs lost", ef.Integral("I")),
        ),
    ),
    "a misspelt argument": (
        lambda: subclass(ef.Intervention, durration=5),
        "mean duration",
        lambda: subclass(ef.Intervention, _durration=5, strength=0.5),
    ),
    "a misspelt parameter": (
        lambda: ef.simulate(subclass(SIR, gama=ef.Parameter(0.2)), 1),
        "to replace gamma",
        lambda: ef.simulate(subclass(SIR, gamma2=ef.Parameter(0.2), zeta=ef.Parameter(1)), 1),
    ),
    "a plain number changed": (
        lambda: with_waning(0.01),
        "waning keeps the 0.01",
        lambda: with_waning(ef.Parameter(0.01)),
    ),
    "thresholds swapped": (
        lambda: run(HALF, when="I > 50", until="I < 200"),
        "ends as it starts",
        lambda: (
            run(HALF, when="I > 200", until="I < 50"),
            run(HALF, when="I > 50", until="I < 200", min_duration=9),
        ),
    ),
    "falling thresholds swapped": (
        lambda: run(HALF, when="S < 900", until="S > 800"),
        "ends as it starts",
        lambda: run(HALF, when="S < 900", until="S < 800"),
    ),
}


@pytest.mark.parametrize(("mistake", "advice", "remedy"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_warns_and_its_remedy_does_not(mistake, advice, remedy):
    with pytest.warns(UserWarning, match=advice):
        mistake()
    remedy()


def test_a_dict_by_day_is_pointed_to_a_series():
    with pytest.raises(ef.ModelError, match="For values by time"):
        SIR(beta={0: 0.5, 30: 0.1})
