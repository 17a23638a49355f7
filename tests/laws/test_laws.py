"""What must hold for any model, policy and observation. None of these laws needs an oracle.

A warning fails a law unless the law expects it, so they also show that there are no false alarms.
"""

import copy
import random

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from building import FORMS, Builder, Style, accurately, build
from generator import (
    DAYS,
    DEPENDING_ON_SIZE,
    ON_RT,
    PEOPLE,
    Axis,
    Flow,
    Rule,
    draw,
    draw_action,
    draw_survey,
    draw_timing,
    on_the_calendar,
    seeds,
)
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from writing_out import WrittenOut

import epiframe as ef

# The generator makes two classes of susceptibles, and schedules that are over before a run begins.
EXPECTED = ["ignore:.*the most susceptible", "ignore:.*over before the run"]
EXPECTED += ["ignore:beta .* where it is varied"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning", *EXPECTED)
START = pd.Timestamp("2021-03-01")


def assert_same(found, expected, rtol=1e-6, columns=None):
    states = found.states if columns is None else found.states[columns]
    assert_allclose(states, expected.states, rtol=rtol, atol=1e3 * rtol)
    assert_allclose(found.outcomes, expected.outcomes, rtol=rtol, atol=1e3 * rtol)
    assert list(found.events["intervention"]) == list(expected.events["intervention"])
    assert_allclose(found.events["time"], expected.events["time"], atol=1e3 * rtol)


@seeds(24)
def test_a_run_in_a_batch_is_the_run_alone(seed):
    case = draw(seed, rules=2)
    built, betas = build(case), np.resize([0.6, 0.3, 0.45], 3 if seed % 8 else 20)
    if not (isinstance(case.solver, ef.LSODA) or any(x.when in ON_RT for x in case.rules.values())):
        betas = np.resize(betas, 20)  # so that every lane is used again
    runs = ef.Experiment(built.model, vary={"beta": betas}, **built.options).run(DAYS, "all")
    for sample in (0, len(betas) - 2, len(betas) - 1):
        alone = runs.result(sample=sample)
        assert_array_equal(runs.states.loc["baseline", sample, 0], alone.states)
        assert_array_equal(runs.flows.loc["baseline", sample, 0], alone.flows)
        assert_array_equal(runs.outcomes.iloc[sample], alone.outcomes)
    first = ef.simulate(built.model.replace(beta=0.6), DAYS, **built.options)
    assert_array_equal(runs.outcomes.iloc[0], first.outcomes)


@seeds(6)
def test_a_run_in_a_search_is_the_run_alone(seed):
    case = draw(seed, rules=2, may_walk=False)  # or the objective would be a mean over runs
    case.solver = ef.RK4(0.5)
    built = build(case)
    goal = built.options["outcomes"]["integral"]
    best = ef.optimize(
        built.model, DAYS, over={"beta": (0.2, 0.6)}, maximize=goal, evaluations=1, **built.options
    )
    assert best.objective == best.result.outcomes["integral"]


@seeds(30)
def test_groups_are_their_parts_written_out(seed):
    case = accurately(draw(seed, axes=1 + seed % 2))
    has_moves = case.has_action("Age") or any(axis.moves is not None for axis in case.axes)
    if "onset" in case.flows and has_moves:
        case.flows["onset"].stages = 1  # a flow between compartments would restart the wait
    if "release" in case.flows and has_moves:
        case.flows["release"].kind = "rate"
    grouped, plain = build(case).run(), WrittenOut(case).built().run()
    by_group = grouped.by()
    for name in case.compartments:
        columns = [f"{name}_{place}" for place in range(len(case.groups))]
        assert_allclose(by_group.states[name], plain.states[columns], rtol=1e-6, atol=1e-4)
    assert_allclose(grouped.outcomes, plain.outcomes, rtol=1e-6, atol=1e-4)
    assert_allclose(grouped.events["time"], plain.events["time"], atol=1e-4)
    assert_allclose(grouped.rt, plain.rt, rtol=1e-5, atol=1e-7)


@seeds(30)
def test_identical_groups_change_no_total_or_warn(seed):
    case, chance = accurately(draw(seed, axes=seed % 2)), random.Random(seed)
    depends_on_size = chance.random() < 0.4
    if depends_on_size:
        case.flows["shielding"] = Flow("S", "R", "rate", chance.choice(DEPENDING_ON_SIZE))
    split = copy.deepcopy(case)
    mixing = chance.choice([None, np.array([[0.8, 0.2], [0.2, 0.8]])])
    split.axes.append(Axis("half", {"x": PEOPLE / 2, "y": PEOPLE / 2}, mixing))
    whole, halves = Builder(case), Builder(split, Style(chance.choice(FORMS), seed=seed))
    halves.selection = whole.selection
    if depends_on_size:
        with pytest.warns(ef.ModelWarning, match="'shielding'"):
            halves.built().run(0)
    elif halves.style.form == "function":  # which is slow, and whose jumps are not located
        assert_same(*[x.built().run(8, solver=ef.Euler(0.25)) for x in (halves, whole)])
    else:
        assert_same(halves.built().run(), whole.built().run())


@seeds(20)
def test_order_and_names_change_no_run(seed):
    case = accurately(draw(seed))
    names = Style(shuffles=True, seed=seed)
    expected, found = build(case).run(), build(case, shuffles=True).run()
    assert_same(found, expected, columns=[names.name(name) for name in expected.states])
    assert_allclose(found.rt, expected.rt, rtol=1e-5, atol=1e-7)


@seeds(20)
def test_order_and_names_change_no_analysis(seed):
    case = draw(seed, is_steady=True, axes=seed % 3 // 2)
    names = Style(shuffles=True, seed=seed)
    model, shuffled = build(case).model, build(case, shuffles=True).model
    assert shuffled.r0() == approx(model.r0(), rel=1e-6)
    assert shuffled.r0(at="start") == approx(model.r0(at="start"), rel=1e-6)
    assert shuffled.herd_immunity_threshold() == approx(model.herd_immunity_threshold(), abs=1e-6)
    expected = model.equilibrium()
    found = shuffled.equilibrium()[[names.name(name) for name in expected.index]]
    assert_allclose(found, expected, rtol=1e-5, atol=1e-3)


@seeds(24)
def test_every_spelling_agrees(seed):
    case, form = accurately(draw(seed)), FORMS[seed % 3]
    if form == "function" and any(x.when in ON_RT for x in case.rules.values()):
        form = "object"  # since the engine cannot take `rt` through a function
    days = 12 if form == "function" else DAYS
    # A function's jumps are not located, so for those both take the same steps.
    if form == "function":
        case.solver = ef.Euler(0.25)
        case.parameters["stay"] = 3.0  # whole steps, since one is cut a stay after a known jump
    found, expected = build(case, form=form, respells=True).run(days), build(case).run(days)
    assert_same(found, expected, rtol=1e-6)


@seeds(12)
def test_moving_every_date_moves_the_answer(seed):
    case, shift = draw(seed, rules=2), pd.Timedelta(days=random.Random(seed).randint(-900, 900))
    start = case.start or START
    if case.start:  # after 28 years, weekdays and leap years come round again
        shift = start + pd.DateOffset(years=28) - start
    by_day, dated, moved = (build(case, start=x).run() for x in (None, start, start + shift))
    for result in (dated, moved):
        assert_same(result, by_day, rtol=0)
    assert moved.states.index.equals(dated.states.index + shift)


@seeds(40)
def test_a_schedule_is_on_at_the_same_dates_whenever_the_run_starts(seed):
    case, chance = accurately(draw(seed, is_steady=True, rules=0)), random.Random(seed)
    for name in "ab":
        timing = draw_timing(chance)
        timing = on_the_calendar(timing, chance) if name == "b" and seed % 2 else timing
        actions = [draw_action(case, chance) for _ in range(3)]
        if not {"period", "repeat"} & timing.keys() or timing.get("max_times") == 1:
            # A lone Move that is dated in the past is taken at once.
            actions = [action for action in actions if action.kind in ("Scale", "Set")]
        case.rules[name] = Rule(actions, timing)
    built, late = build(case, start=START), START + pd.Timedelta(days=chance.randint(1, 35))
    early = built.run(2 * DAYS, record_every=0.25)
    later = built.run(early.states.index[-1], record_every=0.25, start=late)
    assert_allclose(later.parameters, early.parameters[late:], rtol=1e-9)
    after = [result.events[result.events.index > late] for result in (early, later)]
    starts = [events[events["kind"] == "start"] for events in after]
    assert list(starts[0]["intervention"]) == list(starts[1]["intervention"])
    assert_allclose(starts[0]["time"] - (late - START).days, starts[1]["time"])
    if not (early.events.index == late).any():  # nobody is moved for a date that has passed
        assert_allclose(later.states.iloc[0], ef.simulate(built.model, 0).states.iloc[0])


@seeds(30)
def test_infection_grows_from_a_tiny_seed_if_and_only_if_r0_is_above_1(seed):
    case = draw(seed, is_steady=True, rules=0)
    # The threshold is that of a state which stays as it is while nobody is infected.
    case.flows = {n: x for n, x in case.flows.items() if n not in ("waning", "fading", "births")}
    case.flows = {name: x for name, x in case.flows.items() if not name.startswith("exit_")}
    for axis in case.axes:
        axis.moves = None
    seeded = [name for name in ("I", "J") if name in case.compartments]
    model = build(case).model.replace(**dict.fromkeys(seeded, 1e-150))
    r0 = model.r0(at="start")
    ill = ef.simulate(model, 400, record_every=100).states[seeded]
    has_grown = (ill.iloc[-1] > ill.iloc[-2]).any() or (ill > 1e-20).any(axis=None)  # and ended
    assert abs(r0 - 1) < 0.02 or has_grown == (r0 > 1)


@seeds(20)
def test_an_equilibrium_stays_put(seed):
    case = draw(seed, is_steady=True, axes=0)
    if "onset" in case.flows:
        case.flows["onset"].stages = 1  # an initial value is all in the first stage
    model = build(case).model
    equilibrium = model.equilibrium().replace(np.inf, 0)
    later = ef.simulate(model.replace(**equilibrium), 50).states.iloc[-1]
    moving = later.index.drop("D", errors="ignore")
    assert_allclose(later[moving], equilibrium[moving], rtol=1e-6, atol=1e-5)


@seeds(12)
def test_a_fit_to_exact_data_returns_their_values(seed):
    case = accurately(draw(seed, rules=seed % 2, may_walk=False))
    for rule in case.rules.values():
        rule.timing.pop("review_every", None)
        rule.when = None  # a trigger that fires a day later fits no worse within that day
    survey, truth = draw_survey(case), random.Random(seed).uniform(0.3, 0.6)
    case.parameters |= {"beta": truth, "seen": survey.reporting}
    builder = Builder(case, Style(start=START))
    built, counted = builder.built(), builder.expression(survey.formula)
    built.options["outcomes"] = {"reported": ef.Integral(f"seen * ({counted})")}
    step = survey.period if not isinstance(survey.period, int) else pd.Timedelta(days=survey.period)
    edges = pd.date_range(START, START + pd.Timedelta(days=DAYS + 2), freq=step)
    simulator = ef.Simulator(built.model, **built.options)
    counts = np.diff([simulator.run(edge).outcomes["reported"] for edge in edges])
    data = pd.Series(counts, edges[:-1] if survey.label == "start" else edges[1:])
    observation = ef.Normal(
        counted, sd=0.01, period=survey.period, label=survey.label, reporting="seen"
    )
    model, data = built.model.replace(beta=0.1), data.drop(data.index[survey.absent])
    fit = ef.fit(model, data, {"n": observation}, {"beta": (0.05, 1)}, starts=2, **built.options)
    assert fit.values["beta"] == approx(truth, rel=1e-5)


@seeds(20)
def test_pickling_and_forking_change_nothing(seed):
    case = draw(seed)
    built = cloudpickle.loads(cloudpickle.dumps(build(case)))
    whole, paused = build(case).run(), ef.Simulator(built.model, **built.options)
    pause = random.Random(seed).uniform(0, DAYS)
    paused.run(pause // 2)  # at a midnight first
    paused.run(pause)
    is_adaptive = isinstance(case.solver, (ef.Adaptive, ef.Stiff, ef.LSODA))
    for simulator in (paused.fork(), cloudpickle.loads(cloudpickle.dumps(paused)), paused):
        assert_same(simulator.run(DAYS), whole, rtol=1e-5 if is_adaptive else 1e-12)
    copied = cloudpickle.loads(cloudpickle.dumps(whole))
    assert copied.to_frame().equals(whole.to_frame())
