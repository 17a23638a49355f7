"""Stages, groups, contacts and movement."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ACCURATE, DECAY, DETERMINISTIC, SHARED, STOCHASTIC, each, exact, needs_shared
from pytest import approx
from scipy import linalg, stats

import epiframe as ef
from epiframe.models import SEIR, SIR, KermackMcKendrick, Pertussis

PEOPLE = {"young": 250, "old": 750}
CONTACTS = np.array([[2.0, 6], [2, 4]])
AGED = SIR(beta=0.05).stratify(
    "age", PEOPLE, {"school": np.diag([2.0, 0]), "rest": [[0, 6], [2, 4]]}
)
AGED = AGED.replace(S={"young": 240, "old": 750}, I={"young": 10, "old": 0})


@each(ACCURATE)
def test_erlang_stages_with_a_competing_exit(solver):
    model = DECAY.replace(
        loss=ef.Flow("X", None, rate="k", stages=3), other=ef.Flow("X", None, rate=0.05)
    )
    result = ef.simulate(model, 300, solver=solver, outcomes={"done": ef.Total("loss")})
    waiting = stats.gamma.sf(result.time, 3, scale=1 / 0.3) * np.exp(-0.05 * result.time)
    assert list(result.states) == ["X"]
    np.testing.assert_allclose(result["X"], 1000 * waiting, atol=1e-4)
    assert result.outcomes["done"] == approx(1000 * (0.3 / 0.35) ** 3)
    assert "dX[2]/dt = 3 * k * X[1] - 3 * k * X[2] - 0.05 * X[2]" in model.equations()


def test_many_stages_filled_late_in_a_run():
    model = DECAY.replace(X=0, loss=ef.Flow("X", None, rate="k", stages=60))
    result = ef.simulate(model, 1030, interventions=[ef.Intervention(ef.Set("X", 100), start=1000)])
    np.testing.assert_allclose(
        result["X"].iloc[1000:], 100 * stats.gamma.sf(range(31), 60, scale=1 / 6), atol=1e-5
    )


@each(DETERMINISTIC + STOCHASTIC)
def test_a_total_flow_empties_a_staged_compartment(solver):
    model = DECAY.replace(
        Y=ef.Compartment(),
        loss=ef.Flow("X", "Y", rate="k", stages=3),
        taken=ef.Flow("X", "Y", total=200),
    )
    assert list(ef.simulate(model, 12, solver=solver, seed=1).states.iloc[-1]) == approx(
        [0, 1000], abs=1e-6
    )


def test_the_row_of_a_matrix_is_the_person_making_contact():
    force = ef.simulate(AGED, 0).by("age")["infection / S"].iloc[0]
    assert force.to_dict() == approx({"young": 0.004, "old": 0.004})
    with pytest.warns(UserWarning, match="transposed"):
        SIR().stratify("age", PEOPLE, CONTACTS.T)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shuffled = pd.DataFrame(CONTACTS, list(PEOPLE), list(PEOPLE)).iloc[::-1, ::-1]
        assert SIR(beta=0.05).stratify("age", PEOPLE, shuffled).r0() == approx(AGED.r0())


@each(ACCURATE)
def test_layers_values_by_label_and_selections_against_scipy(solver):
    def slope(contacts):
        def of(_, y):
            s, i, _ = y.reshape(3, 2)
            new, cured = 0.05 * s * (contacts @ (i / [250, 750])), np.array([0.1, 0.05]) * i
            return np.r_[-new, new - cured, cured]

        return of

    def crossing(_, y):
        return y[3] - 100

    crossing.terminal = True
    before = exact(slope(CONTACTS), [240, 750, 10, 0, 0, 0], 40, events=crossing)
    after = exact(slope(np.array([[0, 6], [1, 2]])), before.y[:, -1], (before.t[-1], 40))
    actions = ef.Scale(ef.contacts("school"), 0), ef.Scale(AGED.beta.sel(age="old"), 0.5)
    rule = ef.Intervention(*actions, when="I.sel(age='old') > 100")
    result = ef.simulate(AGED.replace(gamma={"old": 0.05}), 40, interventions=[rule], solver=solver)
    by_age = result.by("age")
    assert list(by_age.states)[:2] == [("S", "young"), ("S", "old")]
    np.testing.assert_allclose(by_age.states.iloc[-1], after.y[:, -1], rtol=1e-6)
    np.testing.assert_allclose(result.states, by_age.states.T.groupby(level=0, sort=False).sum().T)
    assert list(by_age.parameters.iloc[-1]) == [0.05, 0.025, 0.1, 0.05]
    assert result.parameters["gamma"].iloc[0] == approx(0.25 * 0.1 + 0.75 * 0.05)


RICH = Pertussis(
    V=ef.Compartment(),
    doses=ef.Flow("S", "V", total=ef.minimum(40, 0.1 * ef.N)),
    imports=ef.Flow(None, "I", total=lambda s: 0.5),
    recovery=ef.Flow("I", "R", rate="gamma", stages=2),
)
POLICY = [
    ef.Intervention(
        ef.Scale("beta", 0.5), ef.Move("S", "V", count=500), when="I / N > 0.01", duration=5
    ),
    ef.Intervention(ef.Move(None, "I", count=9), ef.Set("W", 70), start=3),
]


@pytest.mark.parametrize("model", [RICH, KermackMcKendrick(), SIR(N=ef.Parameter(1000))])
@pytest.mark.parametrize("solver", [ef.Adaptive(1e-10), ef.Euler(0.25)])
def test_stratifying_without_contacts_or_into_identical_groups_changes_no_total(model, solver):
    people = sum(part.initial for part in model.compartments.values())
    unequal = {"a": 0.2 * people, "b": 0.8 * people, "empty": 0}
    halves = dict.fromkeys("xy", people / 2)
    variants = [
        model.stratify("age", unequal),
        model.stratify("age", unequal).stratify("area", halves),
    ]
    if not isinstance(model, KermackMcKendrick):
        mixed = [[0.9, 0.1], [0.1, 0.9]]
        variants += [
            model.stratify("area", halves, mixed, mixed),
            variants[0].stratify("area", halves, mixed),
        ]
    options = {
        "interventions": POLICY * (model is RICH),
        "solver": solver,
        "outcomes": {"peak": ef.Peak("I")},
    }
    plain = ef.simulate(model, 30, **options)
    for variant in variants:
        result = ef.simulate(variant, 30, **options)
        np.testing.assert_allclose(result.to_frame(), plain.to_frame(), rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(result.rt, plain.rt, rtol=1e-5, atol=1e-7)
        assert (result.outcomes["peak"], variant.r0()) == approx(
            (plain.outcomes["peak"], model.r0())
        )


def test_a_second_axis_multiplies_the_matrices():
    travel = np.array([[0.9, 0.3], [0.2, 0.8]])
    both = AGED.stratify("area", {"town": 400, "land": 600}, travel)
    assert both.r0() == approx(AGED.r0() * max(np.linalg.eigvals(travel)))
    start = ef.simulate(both.replace(R={("old", "land"): 7}), 0)
    assert list(start.by("area", "age").states["I"].iloc[0]) == approx([4, 0, 6, 0])
    assert start.by("area").states["R"].iloc[0].to_dict() == {"town": 0, "land": 7}


@each([*ACCURATE, *STOCHASTIC])
def test_movement_between_groups(solver):
    moves = np.array([[0, 0.1, 0.02], [0, 0, 0.05], [0, 0, 0]])
    model = DECAY.replace(k=0).stratify("age", {1: 60_000, 2: 40_000, 3: 0}, moves=moves)
    final = ef.simulate(model, 9, solver=solver, seed=1).by("age").states["X"].iloc[-1]
    expected = np.array([60_000, 40_000, 0]) @ linalg.expm(9 * (moves - np.diag(moves.sum(axis=1))))
    np.testing.assert_allclose(final, expected, rtol=0.02 if solver in STOCHASTIC else 1e-6)
    assert final.sum() == approx(100_000)


def test_totals_actions_and_births_by_label():
    model = AGED.replace(
        beta=0, pace=ef.Parameter(8), doses=ef.Flow("S", "R", total="pace"), gamma=0
    )

    def after_a_day(model, *actions):
        result = ef.simulate(model, 1, interventions=[ef.Intervention(*actions)])
        return list(result.by("age").states["R"].iloc[-1])

    assert after_a_day(model) == approx([2, 6])
    assert after_a_day(model.replace(pace={"old": 20})) == approx([2, 20])
    assert after_a_day(model, ef.Set("pace", {"young": 5})) == approx([5, 6])
    assert after_a_day(model, ef.Scale("doses.sel(age='old')", 0)) == approx([2, 0])
    assert after_a_day(model, ef.Move("S.sel(age='old')", "R", fraction=0.2)) == approx([2, 156])
    assert after_a_day(model, ef.Move("I.sel(age='young')", "R.sel(age='old')", count=4)) == approx(
        [2, 10]
    )
    assert after_a_day(
        model.replace(doses=ef.Flow(None, "R.sel(age='young')", total="pace"))
    ) == approx([8, 0])


def test_a_cost_that_differs_by_group():
    model = AGED.replace(cost=ef.Parameter({"young": 1, "old": 10}))
    outcomes = {
        "all": ef.Integral("cost * I"),
        "each": ef.Integral("I.sel(age='young')") + 10 * ef.Integral(model.I.sel(age=["old"])),
    }
    found = ef.simulate(model, 30, outcomes=outcomes).outcomes
    assert found["all"] == approx(found["each"])


UNEVEN = AGED.replace(
    beta=0,
    gamma={"old": 0.05},
    cover=ef.Parameter({"young": 0, "old": 0.8}),
    cost=ef.Parameter({"young": 1, "old": 100}),
    doses=ef.Parameter({"young": 300, "old": 50}),
    double=ef.Parameter(2),
    I={"old": 4},
)


@pytest.mark.parametrize(
    ("written", "built", "called", "expected"),
    [
        ("I / N", UNEVEN.I / ef.N, lambda s: s.I / s.N, 14 / 1004),
        ("double * I", UNEVEN.double * UNEVEN.I, lambda s: s.double * s.I, 28),
        ("2 * cost * I", 2 * UNEVEN.cost * UNEVEN.I, lambda s: 2 * s.cost * s.I, 820),
        ("(1 - cover) * S", (1 - UNEVEN.cover) * UNEVEN.S, lambda s: (1 - s.cover) * s.S, 390),
        ("cost * I / N", UNEVEN.cost * UNEVEN.I / ef.N, lambda s: s.cost * s.I / s.N, 410 / 1004),
        (
            "cost * I.sel(age='old')",
            UNEVEN.cost * UNEVEN.I.sel(age="old"),
            lambda s: s.cost * s.I.sel(age="old"),
            400,
        ),
        (
            "cost.sel(age='old')",
            UNEVEN.cost.sel(age="old"),
            lambda s: s["cost.sel(age='old')"],
            100,
        ),
        ("I / N * cost", UNEVEN.I / ef.N * UNEVEN.cost, lambda s: s.I / s.N * s.cost, 410 / 1004),
        (
            "(I > 12) * cost * I",
            (UNEVEN.I > 12) * UNEVEN.cost * UNEVEN.I,
            lambda s: (s.I > 12) * s.cost * s.I,
            410,
        ),
        (
            "cost * maximum(I - 12, 0)",
            UNEVEN.cost * ef.maximum(UNEVEN.I - 12, 0),
            lambda s: s.cost * max(s.I - 12, 0),
            150.5,
        ),
        (
            "(I + S) / cost",
            (UNEVEN.I + UNEVEN.S) / UNEVEN.cost,
            lambda s: (s.I + s.S) / s.cost,
            257.54,
        ),
        ("cost", UNEVEN.cost, lambda s: s.cost, 75.25),
    ],
)
@pytest.mark.filterwarnings("ignore:.*maximum.*takes its mean", "ignore:.*function.*takes its mean")
def test_strings_objects_and_functions_read_groups_alike(written, built, called, expected):
    for form in (written, built, called):
        result = ef.simulate(UNEVEN, 0, outcomes={"x": ef.Final(form)})
        assert [result[form].item(), result.outcomes["x"]] == approx([expected] * 2)


@pytest.mark.parametrize(
    ("action", "name", "expected"),
    [
        (ef.Move("S", "R", fraction="cover"), "R", [0, 600]),
        (ef.Move("S", "R", fraction=lambda s: s.cover), "R", [0, 600]),
        (ef.Move("S.sel(age='old')", "R", fraction="cover / 2"), "R", [0, 300]),
        (ef.Move("S", "R", fraction="cover * 99 / S"), "R", [0, 60]),
        (ef.Move("S", "R", count="doses"), "R", [240, 50]),
        (ef.Move(None, "R", count="doses"), "R", [300, 50]),
        (ef.Set("R", "doses"), "R", [300, 50]),
        (ef.Set("I", "I + 8"), "I", [12, 10]),
        (ef.Set("I", "I / 2"), "I", [5, 2]),
        (ef.Set("gamma", "gamma * 2"), "gamma", [0.2, 0.1]),
        (ef.Set("gamma.sel(age='old')", "gamma * 4"), "gamma", [0.1, 0.2]),
        (ef.Scale("double", "1 - cover"), "double", [2, 0.4]),
        (ef.Scale("double", "I / 7"), "double", [4, 4]),
    ],
    ids=repr,
)
@each([ef.Adaptive(), ef.Gillespie()])
def test_an_action_gives_each_group_its_own_amount(action, name, expected, solver):
    result = ef.simulate(UNEVEN, 0, [ef.Intervention(action)], solver=solver, seed=1)
    assert list(result.by("age")[name].iloc[0]) == approx(expected)


def test_a_function_cannot_give_a_count_by_group():
    doses = ef.Intervention(ef.Move("S", "R", count=lambda s: s.cover * s.S))
    with pytest.raises(ef.ModelError, match="one count for all groups"):
        ef.simulate(UNEVEN, 0, [doses])


@pytest.mark.parametrize("size", [{}, {"N": ef.Parameter(1000)}])
def test_initial_values_follow_each_groups_own_parameters(size):
    people = "N" if size else "1000"
    parts = {"cover": ef.Parameter(0.2), "S": f"{people} * (1 - cover)", "R": f"cover * {people}"}
    model = SIR(I=0, **parts, **size).stratify("age", PEOPLE).replace(cover={"old": 0.8})
    first = ef.simulate(model, 0).by("age").states.iloc[0]
    assert [*first["S"], *first["R"]] == approx([200, 150, 50, 600])
    runs = ef.Experiment(model, vary={"cover.sel(age='old')": [0, 1]}).run(0)
    np.testing.assert_allclose(runs.by("age").states["R"], [[50, 0], [50, 750]])


def test_an_amount_is_checked_only_for_the_groups_that_it_reaches():
    ef.simulate(UNEVEN, 0, [ef.Intervention(ef.Move("S.sel(age='young')", "R", fraction="cost"))])
    with pytest.raises(ef.ModelError, match="100 for age='old'"):
        ef.simulate(UNEVEN, 0, [ef.Intervention(ef.Move("S", "R", fraction="cost"))])


def test_setting_a_staged_compartment_restarts_nobodys_wait():
    model = ef.Model(E=ef.Compartment(1000), onset=ef.Flow("E", None, rate=0.2, stages=3))
    left = ef.simulate(model, 10, [ef.Intervention(ef.Set("E", "E / 2"), start=4)])["E"].iloc[-1]
    assert left == approx(500 * np.exp(-6) * (1 + 6 + 18))


def test_a_layer_can_be_named_in_a_string():
    by_string, by_object = (
        ef.simulate(AGED, 20, [ef.Intervention(ef.Scale(layer, 0))]).states
        for layer in ("contacts('school')", ef.contacts("school"))
    )
    assert by_string.equals(by_object)


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.RK4(0.1), ef.Gillespie(), ef.ChainBinomial(0.5)])
def test_an_empty_group_changes_nothing(solver):
    contacts = np.pad(CONTACTS, (0, 1), constant_values=3)
    with_empty = SIR(beta=0.05, I=20).stratify("age", PEOPLE | {"none": 0}, contacts)
    without = SIR(beta=0.05, I=20).stratify("age", PEOPLE, CONTACTS)
    found, expected = (ef.simulate(m, 30, solver=solver, seed=1) for m in (with_empty, without))
    np.testing.assert_allclose(found.states, expected.states, rtol=1e-6)
    assert with_empty.r0() == approx(without.r0())


def test_a_function_in_a_rate_sees_its_group():
    by_function = AGED.replace(recovery=lambda s: s.gamma * (1 + s.R / s.N))
    plain, called = (
        ef.simulate(m, 20).by("age").states
        for m in (AGED.replace(recovery="gamma * (1 + R / N)"), by_function)
    )
    np.testing.assert_allclose(called, plain, rtol=1e-6)


@pytest.mark.parametrize("groups", [3, 16, 20, 70])
@pytest.mark.parametrize("solver", [None, ef.ChainBinomial(1)])
def test_experiments_by_group_equal_runs_alone(groups, solver):
    contacts = np.random.default_rng(1).uniform(0, 2 / groups, (groups, groups))
    model = SEIR().stratify("g", dict.fromkeys(range(groups), 1e5), contacts + contacts.T)
    rule = ef.Intervention(ef.Scale("beta", 0.5), when="infection > 500")
    vary = {"beta": [0.3, 0.4], "gamma.sel(g=2)": [0.1, 0.2]}
    runs = (
        ef.Experiment(model, vary=vary, interventions=[rule], solver=solver, seed=1)
        .run(60, keep="all")
        .by("g")
    )
    alone = ef.simulate(
        model.replace(beta=0.3, gamma={2: 0.1}), 60, interventions=[rule], solver=solver, seed=1
    ).by("g")
    pd.testing.assert_frame_equal(runs.states.loc["baseline", 0, 0], alone.states, check_exact=True)
    pd.testing.assert_frame_equal(runs.flows.loc["baseline", 0, 0], alone.flows, check_exact=True)
    if solver is None:
        force = 0.3 * (contacts + contacts.T) @ alone.states["I"].iloc[10] / 1e5
        fine = ef.simulate(model.replace(beta=0.3, gamma={2: 0.1}), 10.001, record_every=10).by("g")
        np.testing.assert_allclose(
            fine.flows["infection"].iloc[-1] * 1000, force * fine.states["S"].iloc[1], rtol=1e-3
        )


def test_labels_never_become_formulas():
    text = io.StringIO()
    ef.simulate(SIR().stratify("age", {"=1+1": 5, "a;@b": 5}), 1).by("age").to_csv(text)
    assert text.getvalue().startswith('"date","time","S[=1+1]","S[a;@b]"')


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SIR().stratify("age", PEOPLE, np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: SIR().stratify("age", PEOPLE, [[1, 1], [1]]), "square"),
        (
            lambda: SIR().stratify("age", PEOPLE, {"home": [[1, -1], [1, 1]]}),
            r"'home'.*negative.*\['young', 'old'\]",
        ),
        (lambda: SIR().stratify("age", PEOPLE, moves=[[0, None], [1, 0]]), "moves has missing"),
        (
            lambda: SIR().stratify(
                "age", PEOPLE, pd.DataFrame(CONTACTS, ["young", "olde"], list(PEOPLE))
            ),
            "'olde'",
        ),
        (lambda: SIR().stratify("age", {"a": -1}), "'a'"),
        (lambda: AGED.stratify("age", PEOPLE), "already"),
        (lambda: AGED.replace(gamma={"olde": 1}), "Did you mean 'old'"),
        (lambda: AGED.replace(gamma={"old": -1}), "'gamma'.*age='old'"),
        (lambda: AGED.replace(x="I.sel(ag='old')"), "Did you mean 'age'"),
        (
            lambda: ef.Simulator(AGED, ef.Intervention(ef.Scale(ef.contacts("schol"), 0))),
            "Did you mean 'school'",
        ),
        (lambda: ef.simulate(SIR(), 1).by("age"), "not stratified"),
        (lambda: ef.Flow("E", "I", rate=1, stages=0), "stages"),
        (lambda: ef.Flow("E", "I", total=1, stages=2), "stages"),
        (
            lambda: SIR(
                recovery=ef.Flow("I", "R", rate=1, stages=2), d=ef.Flow("I", None, rate=1, stages=3)
            ),
            "both divide I",
        ),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ef.ModelError, match=message):
        mistake()


@needs_shared
@pytest.mark.filterwarnings("error")
def test_the_ages_of_the_united_kingdom():
    folder = SHARED / "data" / "uk_contacts"
    years = pd.read_csv(folder / "age_distribution.csv")["value"]
    people = years.groupby(np.minimum(years.index // 5, 15)).sum()
    layers = {
        name: ef.read_contacts(folder / f"{name}.csv")
        for name in ("home", "work", "school", "community")
    }
    model = SEIR(beta=0.02).stratify("age", people, layers)
    closed = ef.Intervention(ef.Scale(ef.contacts("school"), 0))
    without, with_closure = (
        ef.simulate(model, 1500, interventions=x, record_every=1500) for x in ([], [closed])
    )
    assert (model.r0(), with_closure.rt.iloc[0]) == approx((2.300942, 1.779345 * 0.99999), abs=1e-6)
    assert [result["R / N"].iloc[-1] for result in (without, with_closure)] == approx(
        [0.7538, 0.6755], abs=5e-5
    )


def test_circular_products_by_group():
    with pytest.raises(ef.ModelError, match="circular"):
        UNEVEN.replace(a="cost * b", b=UNEVEN.cost * "a")
