"""The seven rules, and the actions."""

import dataclasses
import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ACCURATE, BASE, DECAY, DETERMINISTIC, GROWTH, STOCHASTIC, each, events_of
from pytest import approx

import epiframe as ef

STILL = DECAY.replace(k=0, Y=ef.Compartment(), wait=ef.Parameter(3), level=ef.Parameter(1.0))


def run(*rules, until=50, model=STILL, **options):
    return ef.simulate(model, until, interventions=rules, seed=1, **options)


@each(DETERMINISTIC + STOCHASTIC)
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({}, [0]),
        ({"start": 5, "end": 9.5}, [5, 9.5]),
        ({"start": -5, "end": 3}, [0, 3]),
        ({"start": "2020-01-11", "duration": datetime.timedelta(hours=36)}, [10, 11.5]),
        ({"start": "2 * wait", "delay": "wait", "duration": "wait"}, [9, 12]),
        ({"when": "t > 2", "start": 7}, [7]),
        ({"when": "t > 20", "end": 20}, []),
        ({"when": "t > 18", "end": 20, "delay": 3}, []),
        ({"when": "4 < t < 5", "delay": 10}, [14]),
        ({"when": "4 < t < 5", "delay": 10, "repeat": True}, [14, 14]),
        ({"when": "t > 4", "until": "t > 6", "min_duration": 5}, [4, 9]),
        ({"when": "t > 4", "until": "t > 30", "duration": 5, "end": 40}, [4, 9]),
        ({"when": "t > 4", "duration": 0}, [4, 4]),
        (
            {"when": "t > 4", "duration": 5, "repeat": True, "cooldown": 10},
            [4, 9, 19, 24, 34, 39, 49],
        ),
        ({"when": "t > 4", "duration": 5, "repeat": True, "max_times": 2}, [4, 9, 9, 14]),
        ({"when": "4 < t < 6 or 20 < t < 21", "repeat": True}, [4, 6, 20, 21]),
        ({"when": "4 < t < 6", "repeat": True, "min_duration": 3}, [4, 7]),
        ({"start": 10, "period": 15}, [10, 25, 25, 40, 40]),
        ({"start": 10, "period": 15, "duration": 2, "max_times": 2}, [10, 12, 25, 27]),
        ({"start": 10, "period": 15, "delay": 1, "end": 30}, [11, 26, 26, 30]),
        ({"when": "3 < t < 4", "period": 20, "duration": 1}, [3, 4, 23, 24, 43, 44]),
        ({"when": "t > 8", "until": "t > 22", "review_every": 7}, [14, 28]),
        ({"when": "8 < t < 13", "review_every": 7}, []),
        (
            {"when": "t >= 0", "until": "t > 0", "review_every": 7, "start": 1, "min_duration": 8},
            [7, 21],
        ),
        (
            {"when": "t > 40", "until": "t > 40", "review_every": 7, "repeat": True},
            [42, 42, 49, 49],
        ),
    ],
)
def test_when_it_starts_and_ends(solver, rule, expected):
    result = run(ef.Intervention(ef.Scale("level", 2), **rule), solver=solver)
    assert list(result.events["time"]) == approx(expected, abs=1e-9)
    assert list(result.events["kind"]) == (["start", "end"] * 9)[: len(expected)]
    is_on = np.searchsorted(expected, result.time, side="right") % 2
    np.testing.assert_array_equal(result.parameters["level"], 1 + is_on)


def test_the_event_table():
    events = run(ef.Intervention(when="t > 4", delay=2.5, duration=1, name="late")).events
    assert events.to_dict("list") == {
        "time": [6.5, 7.5],
        "intervention": ["late"] * 2,
        "kind": ["start", "end"],
        "triggered": [4, 7.5],
    }
    assert list(events.index) == [
        pd.Timestamp("2020-01-07 12:00"),
        pd.Timestamp("2020-01-08 12:00"),
    ]
    assert list(run().events) == list(events)


@each(DETERMINISTIC + STOCHASTIC)
def test_overlaps_return_to_the_base_exactly(solver):
    rules = [
        ef.Intervention(ef.Scale("beta", f), start=s, end=s + 20) for f, s in ((0.6, 10), (0.4, 20))
    ]
    beta = run(*rules, model=BASE, solver=solver).parameters["beta"].to_numpy()
    assert list(beta[[10, 20, 30]] / 0.3) == approx([0.6, 0.24, 0.4])
    assert set(beta[:10]) == set(beta[40:]) == {0.3}


def test_the_latest_set_wins_and_scales_multiply_it():
    level = run(
        ef.Intervention(ef.Set("level", 7), start=2, end=4),
        ef.Intervention(ef.Set("level", 5), start=1, end=6),
        ef.Intervention(ef.Scale("level", 2), start=3, end=7),
        until=7,
    )["level"]
    assert list(level) == [1, 5, 7, 14, 10, 10, 2, 1]


@each(ACCURATE)
def test_ramps_multiply_and_are_integrated_exactly(solver):
    rules = [
        ef.Intervention(ef.Set("speed", 3), start=2, ramp=4),
        ef.Intervention(ef.Scale("gain", 0.5), start=3.5, ramp=10, end=8),
        ef.Intervention(ef.Scale("speed", 0), start=5, ramp=4),
    ]
    result = run(*rules, model=GROWTH.replace(speed="1 + t / 10"), until=12, solver=solver)

    def speed(t):
        weight = np.clip((t - 2) / 4, 0, 1)
        return ((1 - weight) * (1 + t / 10) + 3 * weight) * (1 - np.clip((t - 5) / 4, 0, 1))

    t = (np.arange(120_000) + 0.5) / 10_000
    gain = speed(t) * np.where(t < 8, 1 - 0.5 * np.clip((t - 3.5) / 10, 0, 1), 1)
    np.testing.assert_allclose(result["speed"], speed(result.time), atol=1e-12)
    assert result["X"].iloc[-1] == approx(gain.mean() * 12, rel=1e-6)


def test_an_actions_expression_is_evaluated_when_it_starts():
    result = run(ef.Intervention(ef.Set("speed", "2 * X"), start=3), model=GROWTH, until=5)
    assert result["X"].iloc[-1] == approx(3 + 2 * 6)


def test_a_parameter_follows_those_it_is_made_of():
    model = STILL.replace(level="2 * wait")
    assert list(
        run(ef.Intervention(ef.Set("wait", 5), start=1), model=model, until=1)["level"]
    ) == [6, 10]


def test_ends_come_before_starts_and_then_conditions_are_read_again():
    result = run(
        ef.Intervention(when="Y > 0", name="follower"),
        ef.Intervention(ef.Move("X", "Y", count=1), start=5, name="first"),
        ef.Intervention(start=5, name="second"),
        ef.Intervention(end=5, name="over"),
    )
    assert [(name, kind) for name, kind, day in events_of(result) if day == 5] == [
        ("over", "end"),
        ("first", "start"),
        ("second", "start"),
        ("follower", "start"),
    ]
    assert list(result["Y"].iloc[4:6]) == [0, 1]


@each(DETERMINISTIC + STOCHASTIC)
def test_moving_people(solver):
    actions = [
        ef.Move("X", "Y", fraction=0.2),
        ef.Move("Y", "X", count=1e9),
        ef.Move(None, "Y", count=5),
        ef.Move("X", None, count="X / 2"),
        ef.Set("Y", "3 * Y"),
    ]
    rules = [
        ef.Intervention(action, start=day, duration=0.5) for day, action in enumerate(actions, 1)
    ]
    result = run(*rules, until=6, solver=solver)
    assert result.states.to_numpy().tolist() == [
        [1000, 0], [800, 200], [1000, 0], [1000, 5], [500, 5], [500, 15], [500, 15],
    ]  # fmt: skip
    assert not result.flows.to_numpy().any()


@each(DETERMINISTIC + STOCHASTIC)
def test_stop_ends_the_run_at_its_instant(solver):
    simulator = ef.Simulator(GROWTH, [ef.Intervention(ef.Stop(), when="t >= 3.25")], solver=solver)
    assert list(simulator.run(10).time) == list(simulator.run(20).time) == [0, 1, 2, 3, 3.25]
    with pytest.raises(ef.SimulationError, match="ended by Stop"):
        simulator.step()


@each(DETERMINISTIC + STOCHASTIC)
def test_a_callable_gets_the_simulator_and_can_steer_it(solver):
    seen = []

    def review(simulator):
        seen.append((simulator.time, simulator.state["Y"], simulator.parameters["level"]))
        simulator.apply(ef.Scale("level", 2))
        simulator.add(ef.Intervention(ef.Move("X", "Y", count=10), delay=1))

    rule = ef.Intervention(ef.Move("X", "Y", count=1), review, start=2.5, period=10)
    result = run(rule, until=20, solver=solver)
    assert seen == [(2.5, 1, 1), (12.5, 12, 2)]
    assert (result["Y"].iloc[-1], result["level"].iloc[-1], len(result.states)) == (22, 4, 21)


def test_a_callable_cannot_run_its_own_simulator_but_can_run_a_fork():
    ahead = []
    run(
        ef.Intervention(lambda s: ahead.append(s.fork().run(9)["X"].iloc[-1]), start=1),
        model=GROWTH,
    )
    assert ahead == approx([9])
    with pytest.raises(ef.ModelError, match="fork"):
        run(ef.Intervention(lambda simulator: simulator.step()))


def test_interventions_can_be_parts_and_can_be_subclassed():
    class Lockdown(ef.Intervention):
        def __init__(self, day):
            super().__init__(ef.Scale("beta", 0), start=day)
            self.day = day

    class Guarded(ef.models.SIR):
        threshold = ef.Parameter(5)
        alarm = ef.Intervention(when=threshold < ef.models.SIR.I)

    model = Guarded(threshold=2)
    assert list(model.interventions) == ["alarm"]
    events = run(Lockdown(4), Lockdown(6), model=model).events
    assert list(events["intervention"]) == ["alarm", "Lockdown", "Lockdown #3"]
    assert events["time"].iloc[0] == approx(math.log(2) / 0.4, rel=0.01)


def test_a_parameter_can_hold_a_date():
    model = STILL.replace(wait="2021-05-10")
    result = run(ef.Intervention(start="wait"), model=model, start="2021-05-01")
    assert list(result.events["time"]) == [9]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda: ef.Intervention(start=9, end=3, name="x"), "'x'.*end.*not after"),
        (lambda: ef.Intervention(start="2020-03-02", end="2020-03-01"), "not after"),
        (lambda: ef.Intervention(start="wait", end=2), "not after"),
        (lambda: ef.Intervention(end="2019-12-01"), "never start"),
        (lambda: ef.Intervention(start=1, end=5, delay=4), "never start"),
        (lambda: ef.Intervention(when="X > 0", start=1, end=6, review_every=7), "never start"),
        (lambda: ef.Intervention(repeat=True, max_times=0), "never start"),
        (lambda: ef.Intervention(when=False), "must be a condition"),
        (lambda: ef.Intervention(when="X"), "not a condition"),
        (lambda: ef.Intervention(when="2020-03-01"), "start or end"),
        (lambda: ef.Intervention(start="X > 5"), "when"),
        (lambda: ef.Intervention(start="03/04/2020"), "ambiguous"),
        (lambda: ef.Intervention(delay=-1), "delay cannot be negative"),
        (lambda: ef.Intervention(duration=math.nan), "duration must be finite"),
        (lambda: ef.Intervention(period=0), "period must be above 0"),
        (lambda: ef.Intervention(repeat=3), "max_times"),
        (lambda: ef.Intervention([ef.Stop()]), "not an action"),
        (lambda: ef.Intervention(ef.Stop), "not an action"),
        (lambda: ef.Intervention(ef.Set("bta", 1), name="x"), "'x'.*Did you mean 'beta'"),
        (lambda: ef.Intervention(ef.Scale("S", 0.5)), "'S' is not a parameter or flow"),
        (lambda: ef.Intervention(ef.Scale("beta", -1)), "negative"),
        (lambda: ef.Intervention(ef.Set("beta", -1)), "negative"),
        (lambda: ef.Intervention(ef.Set("share", 2)), "bounds"),
        (lambda: ef.Intervention(ef.Scale("share", 3)), "bounds"),
        (lambda: ef.Intervention(ef.Move("S", "R", fraction=20)), "bounds"),
        (lambda: ef.Intervention(ef.Move("S", "R")), "exactly one"),
        (lambda: ef.Intervention(ef.Move(None, "R", fraction=0.1)), "give count"),
        (lambda: ef.Scale("beta", 0.5), "goes inside one"),
        (lambda: [ef.Intervention(name="x")] * 2, "both are named 'x'"),
    ],
)
def test_mistakes_are_refused_before_the_run(rule, message):
    model = BASE.replace(
        X=ef.Compartment(), wait=ef.Parameter(3), share=ef.Parameter(0.5, bounds=(0, 1))
    )
    with pytest.raises(ef.ModelError, match=message):
        ef.Simulator(model, rule())


def test_a_number_that_goes_wrong_during_the_run():
    with pytest.raises(ef.SimulationError, match="'late'.*day 7.*-2"):
        run(ef.Intervention(ef.Scale("speed", "5 - X"), start=7, name="late"), model=GROWTH)


class ByAttributes(ef.Intervention):
    actions = ef.Scale("beta", 0.1)
    name, start, delay, duration = "lock", 5, 2, 14

    def when(self, s):
        return self.threshold < s.I

    threshold = 500


def test_a_subclass_gives_arguments_as_class_attributes():
    def days(intervention):
        return list(ef.simulate(BASE, 100, [intervention]).events["time"])

    plain = ef.Intervention(ef.Scale("beta", 0.1), when="I > 500", start=5, delay=2, duration=14)
    assert ByAttributes().name == "lock"
    assert days(ByAttributes()) == approx(days(plain))
    restored = pickle.loads(pickle.dumps(BASE.replace(lock=ByAttributes())))
    assert list(ef.simulate(restored, 100).events["time"]) == approx(days(plain))
    assert days(ByAttributes(when=None, start=0, delay=0)) == [0, 14]


def test_a_subclass_may_be_a_frozen_dataclass_if_it_initialises_the_intervention():
    @dataclasses.dataclass(frozen=True)
    class Cut(ef.Intervention):
        factor: float

    class Whole(Cut):
        def __init__(self):
            super().__init__(0.5)
            ef.Intervention.__init__(self, ef.Scale("beta", self.factor))

    assert ef.simulate(BASE, 1, [Whole()]).parameters["beta"].iloc[0] == 0.15
    with pytest.raises(ef.ModelError, match="must call super"):
        ef.simulate(BASE, 1, [Cut(0.5)])


def test_duration_ends_it_before_a_longer_min_duration():
    rule = ef.Intervention(ef.Scale("beta", 0.5), until="I > 0", duration=3, min_duration=9)
    assert list(ef.simulate(BASE, 20, [rule]).events["time"]) == [0, 3]


@pytest.mark.parametrize(
    ("when", "until"), [("I > 100", "I < 100"), ("I > 100", None), ("I / N > 1e-4", "I / N < 1e-4")]
)
def test_equal_thresholds_are_endless_behind_a_latent_stage_too(when, until):
    def run(**cure):
        rule = ef.Intervention(ef.Scale("beta", 0.05), when=when, until=until, repeat=True, **cure)
        return ef.simulate(ef.models.SEIR(), 100, [rule])

    with pytest.raises(ef.SimulationError, match="endlessly"):
        run()
    assert len(run(min_duration=0.001).events) > 1000
