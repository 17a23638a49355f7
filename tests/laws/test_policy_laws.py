"""What must hold of copies, tiers and `rt`, beyond the laws that hold of everything."""

import numpy as np
import pytest
from building import Builder, build
from generator import draw, pooled, seeds
from numpy.testing import assert_allclose, assert_array_equal

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@seeds(9)
def test_copies_are_their_selections_under_solvers_that_no_written_out_model_follows(seed):
    case = draw(seed, axes=1 + seed % 2, rules=2)
    case.solver = [ef.Gillespie(), ef.ChainBinomial(0.7), ef.Heun(0.3)][seed % 3]
    axis, copies, selections = case.axes[-1], [], []
    for name, rule in case.rules.items():
        rule.each, rule.when = axis.name, rule.when and pooled("", "I / N > 0.015")
        rule.actions = [x for x in rule.actions if x.kind not in ("Regroup", "Age")]
        copies.append(whole := Builder(case).rule(name, rule))
        for label in axis.people:
            *actions, when = [selected(x, {axis.name: label}) for x in (*whole.actions, whole.when)]
            selections.append(
                ef.Intervention(*actions, when=when, name=name + label, **rule.timing)
            )
    found, expected = [build(case).run(interventions=x, outcomes={}) for x in (copies, selections)]
    assert_allclose(found.by().states, expected.by().states, rtol=1e-6, atol=1e-4)
    assert_allclose(found.events["time"], expected.events["time"], atol=1e-5)


def selected(x, labels):
    if isinstance(x, ef.Scale):
        return ef.Scale(selected(x.target, labels), x.factor, follow=x.follow)
    if isinstance(x, ef.Set):
        return ef.Set(selected(x.parameter, labels), x.value)
    if isinstance(x, ef.Move):
        ends = [selected(end, labels) for end in (x.source, x.target)]
        return ef.Move(*ends, fraction=x.fraction, count=x.count)
    return x if x is None else x.sel(**labels)


@seeds(8)
def test_a_tier_that_follows_an_intervention_is_active_as_long(seed):
    case = draw(seed, rules=1)
    case.rules["rule0"].each = None  # or DaysActive would be a mean over people
    built = build(case)
    tier = ef.Intervention(name="tier", when="active('rule0')", repeat=True)
    outcomes = {name: ef.DaysActive(name) for name in ("rule0", "tier")}
    outcomes["asked"] = ef.Duration("active('rule0')")
    result = built.run(interventions=[tier, *built.options["interventions"]], outcomes=outcomes)
    assert_allclose(result.outcomes, result.outcomes["rule0"])
    assert_array_equal(result["active('tier')"], result["active('rule0')"])


@seeds(8)
def test_rt_in_a_run_is_that_of_its_result(seed):
    case = draw(seed, rules=2)
    result = build(case).run(outcomes={"sum": ef.Integral("rt")})
    assert_allclose(result.outcomes["sum"], np.sum(result.rt.iloc[:-1]), rtol=1e-6)
