"""Interventions with a copy for each label, against those copies written out."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.integrate import solve_ivp

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PEOPLE = {"a": 1000, "b": 3000, "c": 6000}
MIXING = 0.94 * np.eye(3) + 0.02
MODEL = (
    ef.models.SIR(limit=ef.Parameter(50))
    .stratify("region", PEOPLE, MIXING)
    .replace(I={"a": 20, "b": 2, "c": 0}, limit={"a": 40, "b": 90, "c": 300})
)
BY_AGE = MODEL.replace(I=10).stratify("age", {"young": 6000, "old": 4000})
SOLVERS = [
    ef.Adaptive(1e-10),
    ef.RK4(0.5),
    ef.LSODA(1e-10),
    ef.Stiff(1e-10),
    ef.Gillespie(),
    ef.ChainBinomial(0.5),
]
LOCAL = ef.Intervention(
    ef.Scale("beta", 0.1),
    name="local",
    when="I > limit",
    duration=10,
    cost_per_day=2,
    cost_once=5,
    each="region",
)
OUTCOMES = {
    "days": ef.DaysActive("local"),
    "starts": ef.Activations("local"),
    "cost": ef.Spend(),
    "cases": ef.Total("infection"),
    "peak": ef.Peak("I"),
}
# @ selects the copy's own region, where it is written out.
CASES = [
    (lambda x: [ef.Scale(x("beta@"), 0.1)], {"when": "I@ > limit@", "until": "I@ < limit@ / 2"}),
    (
        lambda x: [ef.Set(x("gamma@"), x("0.3 + I@ / N@"))],
        {"when": "recent(infection, 7)@ / N@ > 0.02", "duration": "limit@ / 20", "ramp": 2},
    ),
    (
        lambda x: [ef.Move(x("S@"), "R", count=x("limit@ + I@")), ef.Move(None, x("I@"), count=3)],
        {"when": "I@ / I.sel(region=...) > 0.3 and t > 3", "duration": 4, "cooldown": 2.5},
    ),
    (
        lambda x: [ef.Scale(x("infection@"), x("1 - 4 * I@ / (N@ + 4 * I@)"), follow=True)],
        {"when": "I@ > 60", "until": "I@ < 50", "review_every": 3, "delay": 1, "end": 50},
    ),
    (
        lambda x: [ef.Scale(ef.contacts().sel(**x(None)), 0.2), ef.Set(x("R@"), x("R@ + 10"))],
        {"when": "I@ > 30", "until": "I@ < 25", "min_duration": 6, "cost_per_day": "I@"},
    ),
    (lambda x: [ef.Move(x("S@"), "R", fraction=x("limit@ / 1000"))], {"period": "limit@ / 7"}),
]


def written(case, label=None):
    def own(text):
        if text is None:
            return {"region": label or ...}
        selection = f".sel(region={label!r})" if label else ""
        return text.replace("@", selection) if isinstance(text, str) else text

    timing = {role: own(value) for role, value in case[1].items()}
    each = None if label else "region"
    return ef.Intervention(*case[0](own), name=label or "all", repeat=True, each=each, **timing)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("model", [MODEL, BY_AGE], ids=["regions", "ages too"])
@pytest.mark.parametrize("case", CASES)
def test_it_equals_one_intervention_for_each_label(case, model, solver):
    options = {"solver": solver, "seed": 1, "outcomes": {"cost": ef.Spend(0.03)}}
    found = ef.simulate(model, 60, [written(case)], **options)
    with warnings.catch_warnings(action="ignore"):
        if model is BY_AGE and case is CASES[2]:  # written out, each age would get the whole count
            model = model.replace(limit=ef.Parameter(0))
            found = ef.simulate(model, 60, [written(case)], **options)
        expected = ef.simulate(model, 60, [written(case, x) for x in PEOPLE], **options)
    assert len(expected.events) > 2
    assert list(found.events["group"]) == list(expected.events["intervention"])
    assert_allclose(found.events["time"], expected.events["time"], atol=1e-5)
    assert_allclose(found.by().states, expected.by().states, rtol=1e-6, atol=1e-5)
    assert_allclose(found.outcomes, expected.outcomes, rtol=1e-6)


def test_it_equals_scipy():
    result = ef.simulate(MODEL, 50, [LOCAL], solver=ef.Adaptive(1e-11))
    state, limits = result.by().states.iloc[0].to_numpy(), [40, 90, 300]
    now, starts = 0.0, np.full(3, np.inf)
    contacts = MIXING / np.abs(np.linalg.eigvals(MIXING)).max()

    def slopes(_, y, beta):
        s, i, r = y.reshape(3, 3)
        new = beta * s * (contacts @ (i / (s + i + r)))
        return np.concatenate([-new, new - 0.1 * i, 0.1 * i])

    while now < 50:
        waiting = np.flatnonzero(np.isinf(starts))
        events = [lambda _, y, __, k=k: y[3 + k] - limits[k] for k in waiting]
        for event in events:
            event.terminal = True
        beta = np.where((starts <= now) & (now < starts + 10), 0.05, 0.5)
        stop = min([50, *[end for end in starts + 10 if end > now]])
        path = solve_ivp(slopes, (now, stop), state, events=events, args=(beta,), rtol=1e-11)
        now, state = path.t[-1], path.y[:, -1]
        starts[[k for k, times in zip(waiting, path.t_events, strict=True) if len(times)]] = now
    assert_allclose(result.events.query("kind == 'start'")["time"], np.sort(starts), atol=1e-4)
    assert_allclose(result.by().states.iloc[-1], state, rtol=1e-4)


def test_a_count_by_label_is_shared_among_the_labels_own_groups():
    doses = ef.Intervention(ef.Move("S", "R", count="limit"), each="region")
    assert_allclose(ef.simulate(BY_AGE, 0, [doses]).by("region")["R"].iloc[0], [40, 90, 300])


def test_a_dict_gives_each_copy_its_amount():
    rule = ef.Intervention(ef.Scale("beta", {"a": 0.2, "c": 0.4}), each="region")
    assert_allclose(ef.simulate(BY_AGE, 1, [rule]).by("region")["beta"].iloc[0], [0.1, 0.5, 0.2])


def test_a_function_or_a_changed_parameter_is_read_by_group():
    def run(when):
        rule = ef.Intervention(ef.Scale("beta", 0.1), when=when, each="region")
        return ef.simulate(MODEL, 30, [rule]).events["time"]

    assert_allclose(run(lambda s: s.limit < s.I), run("I > limit and beta > 0.2"), atol=1e-6)


def test_outcomes_are_means_or_sums_and_can_be_had_by_group():
    outcomes = OUTCOMES | {"some": ef.DaysActive("local").sel(region=["a", "c"])}
    result = ef.simulate(MODEL, 12, [LOCAL], outcomes=outcomes)
    starts = result.events.query("kind == 'start'").set_index("group")["time"]
    days = (12 - starts).clip(upper=10).reindex(list(PEOPLE)).fillna(0)
    assert days.nunique() == 3
    by_region = result.by("region").outcomes
    assert by_region.index.names == ["outcome", "region"]
    assert_allclose(by_region["days"], days)
    assert_allclose(by_region["cost"], 2 * days + 5 * (days > 0))
    assert_allclose(by_region["cases"], result.by("region").flows["infection"].sum())
    assert result.outcomes["days"] == approx(np.average(days, weights=list(PEOPLE.values())), 1e-2)
    assert result.outcomes["some"] == approx((days["a"] + 6 * days["c"]) / 7, 1e-2)
    for name in ("starts", "cost", "cases"):
        assert result.outcomes[name] == approx(by_region[name].sum())


def test_without_each_events_and_outcomes_have_no_groups():
    result = ef.simulate(MODEL, 9, [ef.Intervention(start=1)], outcomes={"I": ef.Peak("I")})
    assert "group" not in result.events
    runs = ef.Experiment(MODEL, outcomes={"I": ef.Peak("I")}).run(9)
    for whole in (result, runs):
        with pytest.warns(ef.ModelWarning, match=r"for all groups together.*sel\(region="):
            assert whole.by("region").outcomes.equals(whole.outcomes)


def test_a_national_cost_has_no_share_by_group():
    rules = [LOCAL, ef.Intervention(cost_once=7)]
    with pytest.warns(UserWarning, match="cost.*is NaN"):
        found = ef.simulate(MODEL, 20, rules, outcomes=OUTCOMES).by("region").outcomes
    assert list(found.isna().groupby("outcome").all().loc[lambda x: x].index) == ["cost"]
    with pytest.raises(ef.ModelError, match="not kept by group"):
        ef.simulate(MODEL, 20, rules, outcomes={"x": ef.Spend().sel(region="a")})


def test_outcomes_by_group_are_refused_if_the_run_cannot_be_repeated():
    simulator = ef.Simulator(MODEL, [LOCAL], outcomes=OUTCOMES)
    simulator.run(5)
    simulator.apply(ef.Move("S", "R", count=5))
    simulator.apply(ef.Move("S", "R", count=6))
    with pytest.raises(ef.ModelError, match=r"apply.*sel\(region='a'\)"):
        _ = simulator.run(9).by("region").outcomes
    result = ef.simulate(MODEL, 9, [LOCAL, ef.Intervention(lambda _: None)], outcomes=OUTCOMES)
    with pytest.raises(ef.ModelError, match="function"):
        _ = result.by("region").outcomes


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_batches_and_stores(solver, tmp_path):
    experiment = ef.Experiment(
        MODEL,
        {"none": [], "national": [ef.Intervention(start=3)], "local": [LOCAL]},
        vary={"beta": [0.4, 0.6]},
        replicates=2 if solver in SOLVERS[3:] else 1,
        outcomes=OUTCOMES,
        solver=solver,
        seed=4,
    )
    runs = experiment.run(40, store=tmp_path)
    alone = runs.result("local", 1)
    pd.testing.assert_frame_equal(runs.events.loc["local", 1, 0], alone.events, check_dtype=False)
    assert list(runs.events.loc["national"]["group"].isna().unique()) == [True]
    pd.testing.assert_frame_equal(experiment.run(40, store=tmp_path).events, runs.events)
    assert set(pd.read_parquet(tmp_path / "events")["group"].dropna()) == set(PEOPLE)
    by_region = pickle.loads(pickle.dumps(runs)).by("region").outcomes
    assert_allclose(by_region["cases"].sum(axis=1), runs.outcomes["cases"])
    assert_allclose(by_region.loc["local", 1, 0], alone.by("region").outcomes)


def test_a_store_keeps_labels_that_are_not_text(tmp_path):
    model = ef.models.SIR().stratify("zone", {1: 400, 2: 600})
    experiment = ef.Experiment(model, interventions=[ef.Intervention(start=1, each="zone")])
    for _ in range(2):
        assert list(experiment.run(3, store=tmp_path).events["group"]) == [1, 2]


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_forks_pickles_and_additions(solver):
    options = {"solver": solver, "seed": 2, "outcomes": {"cost": ef.Spend()}}
    whole = ef.simulate(MODEL, 40, [LOCAL], **options)
    simulator = ef.Simulator(MODEL, **options)
    simulator.add(LOCAL)
    simulator.run(9.3)
    assert simulator.active == ("local",)
    for other in (simulator.fork(), pickle.loads(pickle.dumps(simulator))):
        other.add(ef.Intervention(name="later", start=99, each="region"))
        result = pickle.loads(pickle.dumps(other.run(40)))
        assert_allclose(result.states, whole.states, rtol=1e-6)
        assert_array_equal(result.events["group"], whole.events["group"])
        assert result.by("region").outcomes["cost"].sum() == approx(whole.outcomes["cost"])


@pytest.mark.parametrize(
    ("actions", "options", "message"),
    [
        ([], {"each": "regoin"}, "unknown axis 'regoin'"),
        ([], {"each": ["region"]}, "one axis"),
        ([print], {}, "cannot be a function"),
        ([ef.Scale("beta", {"z": 0.5})], {}, "label 'z'"),
        ([ef.Age("region")], {}, "another region"),
        ([ef.Move("S.sel(region='a')", "S.sel(region='b')", count=1)], {}, "another region"),
        ([], {"duration": "80 - limit"}, r"region='b'\): duration cannot be negative"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*each copy acts")
def test_refusals(actions, options, message):
    with pytest.raises(ef.ModelError, match=message):
        ef.simulate(MODEL, 5, [ef.Intervention(*actions, **{"each": "region"} | options)])


def test_a_selection_of_other_labels_warns():
    rule = ef.Intervention(ef.Scale("beta.sel(region='a')", 0.5), each="region")
    with pytest.warns(UserWarning, match="its own region only"):
        ef.simulate(MODEL, 5, [rule])
