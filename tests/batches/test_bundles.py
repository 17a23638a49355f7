"""Particles that take their steps together have the draws that they would have one by one."""

import numpy as np
import pandas as pd
import pytest

import epiframe as ef
from epiframe.batches.swarms import Swarms
from epiframe.lowering.code import bundles

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.errors.FitWarning")
SIR = ef.models.SIR(S=5000, I=20)
PLACES = SIR.stratify(
    "place",
    {"a": 3000, "b": 2000, "c": 50},
    np.eye(3) + 0.2,
    moves=[[0, 0.02, 0.01], [0.3, 0, 0.2], [0.1, 0, 0]],
)
CASES = {
    "plain": {},
    "huge": {"model": ef.models.SIR(S=10**12, I=10**9)},
    "most leave": {"model": SIR.replace(beta=6, gamma=1.5)},
    "stages and waning": {"model": ef.models.SEIRS(S=5000, I=20), "dt": 0.1},
    "several exits": {
        "model": SIR.replace(
            death=ef.Flow("I", None, rate=0.1),
            never=ef.Flow("I", "S", rate=0),
            relapse=ef.Flow("I", "S", rate=0.01),
        )
    },
    "totals": {
        "model": SIR.replace(
            vaccination=ef.Flow("S", "R", total=300), birth=ef.Flow(None, "S", total=4)
        )
    },
    "noise": {"model": SIR.replace(infection=ef.Infection("S", "I", rate="beta", noise=0.3))},
    "seasons": {"model": SIR.replace(beta="0.6 * exp(0.3 * cos(t))"), "dt": 0.5},
    "groups that move": {"model": PLACES},
    "dates": {"interventions": [ef.Intervention(ef.Scale("beta", 0.5), start=6.5, end=15)]},
    "a trigger that some have spent": {
        "interventions": [ef.Intervention(ef.Move("S", "R", fraction=0.5), when="I > 150")]
    },
    "pauses between steps": {"dt": 2},
    "some fail": {"model": SIR.replace(leak=ef.Flow("R", None, rate="1e-9 * exp(0.3 * R)"))},
}


def filtered(monkeypatch, model=SIR, dt=1, **options):
    """Return all that a filter found, and whether any particle was in a bundle."""
    members, advance = [], Swarms.advance

    def spy(swarms, *arguments):
        advance(swarms, *arguments)
        members.append(swarms._hands[0].bundle["is_member"].any())

    monkeypatch.setattr(Swarms, "advance", spy)
    data = pd.DataFrame({"y": 100.0}, index=[3, 6, 9, 12, 14, 18])
    observe = {"y": ef.Normal("I", sd="300 + I")}
    found = ef.particle_filter(
        model, data, observe, 301, solver=ef.ChainBinomial(dt), seed=1, workers=1, **options
    )
    return found.log_likelihood, found.quantiles(np.linspace(0, 1, 301)), any(members)


@pytest.mark.parametrize("case", CASES)
def test_a_bundle_changes_no_draw(case, monkeypatch):
    together, states, was_bundled = filtered(monkeypatch, **CASES[case])
    assert was_bundled
    monkeypatch.setattr(bundles, "_LARGEST_SHEET", 0)
    alone, expected, was_bundled = filtered(monkeypatch, **CASES[case])
    assert not was_bundled
    assert together == alone
    pd.testing.assert_frame_equal(states, expected, check_exact=True)
