"""Tries a newly compiled engine on known answers, before any user's process loads it.

`engine.entry` has this run in a process of its own, as bad machine code does not raise: it crashes.
"""

import math

import epiframe as ef
from epiframe.engine import entry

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
    }
    for name, (left, tolerance) in answers.items():
        if not math.isclose(left, _PEOPLE / math.e, rel_tol=tolerance):
            raise RuntimeError(f"the compiled engine gets {name} wrong")
    return b""
