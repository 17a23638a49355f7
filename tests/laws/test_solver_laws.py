"""What the solvers that are not explicit promise, on any model and policy."""

import warnings

import numpy as np
import pytest
from building import accurately, build
from generator import draw, seeds
from numpy.testing import assert_allclose

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.ModelWarning")


def cells(case, result):
    return (result.by() if case.axes else result).states


@seeds(10)
def test_stiff_agrees_with_adaptive(seed):
    built = build(case := accurately(draw(seed)))
    expected, found = built.run(), built.run(solver=ef.Stiff(1e-10))
    assert_allclose(cells(case, found), cells(case, expected), rtol=1e-6, atol=1e-4)
    assert_allclose(found.outcomes, expected.outcomes, rtol=1e-6, atol=1e-3)
    assert_allclose(found.events["time"], expected.events["time"], atol=1e-4)


@seeds(12)
def test_no_step_takes_people_who_are_not_there(seed):
    """Rows are never below 0, so a negative compartment would show as people from nowhere."""
    case = draw(seed, rules=0)
    built, kind = build(case), ef.BackwardEuler if seed % 4 == 3 else ef.Patankar
    for dt in (0.7, 4, 30):
        result = built.run(120, solver=kind(dt), interventions=[])
        assert (cells(case, result) >= 0).all(axis=None)
        assert (result.flows >= -1e-9).all(axis=None)
        ends = built.model.flows
        passed = result.flows.cumsum()
        signs = {x: (ends[x].source is None) - (ends[x].target is None) for x in ends}
        arrived = sum(sign * passed[name] for name, sign in signs.items())
        people = result.states.sum(axis=1)
        assert_allclose(people.iloc[1:], people.iloc[0] + arrived, rtol=1e-11)


@seeds(3)
def test_fixed_steps_tend_to_the_adaptive_answer(seed):
    built = build(case := accurately(draw(seed, rules=0)))
    kind = (ef.BackwardEuler, ef.Trapezoid, ef.Patankar)[seed % 3]
    expected = cells(case, built.run())
    with warnings.catch_warnings(action="ignore", category=ef.StepSizeWarning):
        found = [cells(case, built.run(solver=kind(dt))) for dt in (0.2, 0.2 / 16)]
    coarse, fine = (np.abs(x - expected).max(axis=None) for x in found)
    assert fine < coarse / 8 + 1e-5
    assert fine < 0.01 * expected.iloc[0].sum()
