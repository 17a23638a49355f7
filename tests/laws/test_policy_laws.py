"""What must hold of copies, tiers, ageing and `rt`, whatever the model and the policy."""

import pickle

import numpy as np
import pytest
from building import Builder, Style, accurately, build
from generator import DAYS, draw, seeds
from numpy.testing import assert_allclose, assert_array_equal

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def local_rules(case, label=None):
    """Give a case's rules a copy for each label of its last axis, or write out one of those."""
    axis, builder = case.axes[-1].name, Builder(case, Style(seed=case.seed))

    def own(expression):
        return expression.sel(**{axis: label}) if label else expression

    for name, rule in case.rules.items():
        actions = []
        for action in [builder.action(x) for x in rule.actions if x.kind != "Regroup"]:
            if isinstance(action, ef.Scale):
                actions.append(ef.Scale(own(action.target), action.factor, follow=action.follow))
            elif isinstance(action, ef.Set):
                actions.append(ef.Set(own(action.parameter), action.value))
            else:
                ends = [x if x is None else own(x) for x in (action.source, action.target)]
                actions.append(ef.Move(*ends, fraction=action.fraction, count=action.count))
        when = rule.when and own(ef.Intervention(when="I / N > 0.015").when)
        each, title = (None, f"{name} {label}") if label else (axis, name)
        yield ef.Intervention(*actions, when=when, name=title, each=each, **rule.timing)


def run(case, interventions, **options):
    return build(case).run(interventions=interventions, outcomes={}, **options)


@seeds(16)
def test_copies_are_their_interventions_written_out(seed):
    case = draw(seed, axes=1 + seed % 2, rules=2)
    case = accurately(case) if isinstance(case.solver, (ef.Adaptive, ef.LSODA)) else case
    by_label = [list(local_rules(case, label)) for label in case.axes[-1].people]
    expected = run(case, [x for own in zip(*by_label, strict=True) for x in own])
    found = run(case, list(local_rules(case)))
    assert_allclose(found.by().states, expected.by().states, rtol=1e-6, atol=1e-4)
    assert_allclose(found.events["time"], expected.events["time"], atol=1e-5)


@seeds(8)
def test_copies_and_ageing_are_the_same_in_a_batch_and_after_a_pause(seed):
    case = draw(seed, axes=1 + seed % 2, rules=2)
    built, ageing = build(case), ef.Intervention(ef.Age("age", 0.3), start=4, period=9)
    options = built.options | {"interventions": [*local_rules(case), ageing], "outcomes": {}}
    whole = ef.simulate(built.model, DAYS, **options)
    assert_array_equal(ef.Experiment(built.model, **options).run(DAYS).states, whole.states)
    simulator = ef.Simulator(built.model, **options)
    simulator.run(DAYS * 0.37)
    assert_allclose(pickle.loads(pickle.dumps(simulator)).run(DAYS).states, whole.states, 1e-5)


@seeds(8)
def test_a_tier_that_follows_an_intervention_is_active_as_long(seed):
    case = draw(seed, rules=1)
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
