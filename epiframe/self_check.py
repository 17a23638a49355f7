"""Tries a newly compiled engine on known answers, before any user's process loads it.

`engine.entry` has this run in a process of its own, as bad machine code does not raise: it crashes.
"""

import math

import pandas as pd

import epiframe as ef
from epiframe.engine import entry
from epiframe.engine.records import Status
from epiframe.lowering.program import program_for
from epiframe.simulation.driver import Driver
from epiframe.simulation.options import scenario_of

_PEOPLE = 10_000


def try_engine(code: bytes) -> bytes:
    """Link object code, and follow a decay through each of its entry points."""
    entry.adopt(code)
    model = ef.Model(X=ef.Compartment(_PEOPLE), loss=ef.Flow("X", None, rate=1.0))
    answers = {
        "a run": (ef.simulate(model, 1)["X"].iloc[-1], 1e-6),
        "a batch": (ef.Experiment(model).run(1).outcomes["final_X"].iloc[0], 1e-6),
        "a stochastic run": (
            ef.simulate(model, 1, solver=ef.Gillespie(), seed=1)["X"].iloc[-1],
            0.1,
        ),
        "a particle filter": (_filtered(model), 0.02),
        "a run that branches": (_branched(model), 0.1),
    }
    for name, (left, tolerance) in answers.items():
        if not math.isclose(left, _PEOPLE / math.e, rel_tol=tolerance):
            raise RuntimeError(f"the compiled engine gets {name} wrong")
    return b""


def _filtered(model: ef.Model) -> float:
    """Return the median on day 1. The steps are so short that draws are of both kinds."""
    data = pd.DataFrame({"X": [_PEOPLE / math.exp(0.5), _PEOPLE / math.e]}, index=[0.5, 1.0])
    observe, solver = {"X": ef.Normal("X", sd=_PEOPLE)}, ef.ChainBinomial(1 / 512)
    found = ef.particle_filter(model, data, observe, 50, solver=solver, seed=1, workers=1)
    return float(found.quantiles(0.5)["X"].iloc[-1])


def _branched(model: ef.Model) -> float:
    """Give a run other draws from halfway, as one that retraces a particle has."""
    driver = Driver(program_for(scenario_of(model, solver=ef.Gillespie(), seed=1)), 1.0)
    engine, run = entry.engine(), driver.run
    driver.make_room(1.0)
    for stage, day in enumerate((0.5, 1.0)):
        engine.branch_run(run, 1, stage, 0, False)
        driver.advance(day)
        engine.cut_at_pause(run)
        if run.status == Status.RUNNING:
            driver.advance(day)
    return float(driver.block["state"][0]) if run.time == 1.0 else math.nan
