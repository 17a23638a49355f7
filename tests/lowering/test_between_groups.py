"""Flows that change people's group, supplies handed out by priority, and travel bans."""

import pickle
import runpy

import numpy as np
import pytest
from helpers import ACCURATE, DETERMINISTIC, ROOT, STOCHASTIC, each, exact
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AGES = {"young": 6000, "mid": 3000, "old": 1000}
TOWN = ef.models.SIR(I=0).stratify("age", AGES).stratify("vax", ["none", "one", "two"])
NONE, ONE, TWO = (f"S.sel(vax={x!r})" for x in ("none", "one", "two"))


def last(result, name, axis="age"):
    return result.by(axis)[name].iloc[-1].to_numpy()


def dosed(*arguments, **options):
    return TOWN.replace(dose=ef.Flow(NONE, ONE, total=ef.allocate(*arguments, **options)))


def test_a_list_of_labels_changes_no_run():
    plain = ef.models.SIR()
    listed = plain.stratify("vax", ["none", "one"])
    assert_allclose(ef.simulate(listed, 50).states, ef.simulate(plain, 50).states, rtol=1e-6)
    assert listed.r0() == approx(5)
    aged = listed.stratify("age", AGES).replace(R={"one": 100})
    assert_allclose(last(ef.simulate(aged, 0), "R"), [60, 30, 10])


@each(ACCURATE)
def test_a_rate_between_groups_keeps_the_other_axes(solver):
    result = ef.simulate(TOWN.replace(dose=ef.Flow(NONE, ONE, rate=0.1)), 10, solver=solver)
    found = result.by().states["S"].iloc[-1].to_numpy().reshape(3, 3)
    assert_allclose(found, np.outer([*AGES.values()], [np.exp(-1), 1 - np.exp(-1), 0]), rtol=1e-5)


@each([*DETERMINISTIC, *STOCHASTIC])
def test_totals_pass_from_group_to_group(solver):
    model = TOWN.replace(first=ef.Flow(NONE, ONE, total=100), second=ef.Flow(ONE, TWO, total=900))
    result = ef.simulate(model, 20, solver=solver, seed=1)
    slack = 150 if solver in STOCHASTIC else 1e-4
    assert_allclose(last(result, "S", "vax"), [8000, 0, 2000], atol=slack)
    assert_allclose(last(result, "N"), [*AGES.values()])


def test_a_change_of_group_keeps_the_stage():
    model = ef.models.SIR(S=0, I=1000, recovery=ef.Flow("I", "R", rate=0.1, stages=4))
    split = model.stratify("ward", ["a", "b"])
    split = split.replace(transfer=ef.Flow("I.sel(ward='a')", "I.sel(ward='b')", rate=0.3))
    assert_allclose(ef.simulate(split, 30)["R"], ef.simulate(model, 30)["R"], atol=1e-3)
    assert "into(0.3 * I[2].sel(ward='a')).sel(ward='b')" in split.equations()
    split.diagram()


def test_a_wait_ends_in_a_group_that_it_does_not_cover():
    model = ef.models.SIR(S=0, I=1000).stratify("ward", ["a", "b"])
    a, b = "I.sel(ward='a')", "I.sel(ward='b')"
    model = model.replace(
        recovery=ef.Flow(a, "R", rate=0.1, stages=2),
        out=ef.Flow(a, b, rate=0.2),
        back=ef.Flow(b, a, rate=1),
    )
    rates = np.array([[-0.4, 0, 1], [0.2, -0.4, 0], [0.2, 0.2, -1]])
    expected = exact(lambda _, y: rates @ y, [1000, 0, 0], 20).y[:, -1].sum()
    with pytest.warns(ef.ModelWarning, match="dict of targets"):
        assert ef.simulate(model, 20)["I"].iloc[-1] == approx(expected, rel=1e-5)


@each([ef.Adaptive(), ef.RK4(0.1)])
def test_a_total_on_all_groups_shares_an_empty_source_with_one_between_them(solver):
    model = ef.models.SIR(S=100, I=0, pace=ef.Parameter(0)).stratify("vax", ["none", "one", "two"])
    model = model.replace(
        pace={"none": 0, "one": 10, "two": 1},
        first=ef.Flow(NONE, ONE, total=4),
        second=ef.Flow(ONE, TWO, total=30),
        leaving=ef.Flow("S", "R", total="pace"),
    )
    result = ef.simulate(model, 10, solver=solver)
    assert_allclose(last(result, "S", "vax"), [60, 0, 20], atol=1e-6)
    assert_allclose(last(result, "R", "vax"), [0, 10, 10], atol=1e-6)


def test_a_staged_flow_between_groups_has_its_mean():
    model = TOWN.replace(dose=ef.Flow(NONE, ONE, rate=0.1, stages=3))
    result = ef.simulate(model, 200, outcomes={"wait": ef.Integral(NONE)})
    assert result.outcomes["wait"] == approx(100_000, rel=1e-5)
    assert result[ONE].iloc[-1] == approx(10_000)


def test_groups_that_people_pass_between_are_compartments_by_another_name():
    base = ef.models.SIR(waning=ef.Flow("R", "S", rate=0.02), ve=ef.Parameter(0))
    grouped = base.stratify("vax", ["none", "one"]).replace(
        ve={"one": 0.6},
        infection="beta * (1 - ve)",
        dose=ef.Flow(NONE, ONE, rate=0.03),
        waning=ef.Flow("R.sel(vax=...)", NONE, rate=0.02),
    )
    plain = base.replace(
        V=ef.Compartment(),
        dose=ef.Flow("S", "V", rate=0.03),
        leak=ef.Infection("V", "I", rate="0.4 * beta"),
    )
    assert_allclose(ef.simulate(grouped, 99)["I"], ef.simulate(plain, 99)["I"], rtol=1e-5)
    assert_allclose(grouped.equilibrium()[["I", "R"]], plain.equilibrium()[["I", "R"]], rtol=1e-6)
    assert_allclose(ef.simulate(grouped, 99).rt, ef.simulate(plain, 99).rt, rtol=1e-5)


@each(DETERMINISTIC)
def test_a_supply_goes_down_the_order(solver):
    model = dosed(100, order=["old", "mid"], uptake=0.9)
    given = ef.simulate(model, 50, solver=solver).by("age")["cumulative(dose)"]
    assert_allclose(
        given.iloc[[5, 20, 50]], [[0, 0, 500], [0, 1100, 900], [0, 2700, 900]], atol=1e-4
    )
    model = dosed(100, order=["old", ["mid", "young"]])
    given = ef.simulate(model, 120, solver=solver).by("age")["cumulative(dose)"]
    assert_allclose(given.iloc[[40, 120]], [[2000, 1000, 1000], [6000, 3000, 1000]], atol=1e-3)


@each([*DETERMINISTIC, *STOCHASTIC])
@pytest.mark.parametrize("order", [["old", "mid", "young"], [["old", "mid"], "young"]])
def test_an_empty_tier_takes_its_arrivals_and_nothing_is_lost(solver, order):
    model = dosed(200, order=order).replace(back=ef.Flow(ONE, NONE, rate=0.01))
    result = ef.simulate(model, 50, solver=solver, seed=2)
    assert result.flows["dose"].sum() == approx(10_000, rel=0.04 if solver in STOCHASTIC else 1e-6)
    assert_allclose(
        result[f"{NONE}.sel(age='old')"].iloc[-1], 0, atol=20 if solver in STOCHASTIC else 1e-5
    )


@each([ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.RK4(0.1)])
def test_a_tier_fills_again_once_arrivals_outrun_the_supply(solver):
    model = dosed(100, order=["old", "mid"])
    model = model.replace(
        births=ef.Flow(None, f"{NONE}.sel(age='old')", total="maximum(5 * t - 100, 0)")
    )
    result = ef.simulate(model, 60, solver=solver)
    assert result[f"{NONE}.sel(age='old')"].iloc[-1] == approx(1000, rel=1e-4)
    assert last(result, "cumulative(dose)")[1] == approx(2000, rel=1e-4)


@each(STOCHASTIC)
def test_whole_people_are_served_in_order(solver):
    model = dosed(100, order=["old", "mid"], uptake=0.9)
    given = ef.simulate(model, 60, solver=solver, seed=1).by("age")["cumulative(dose)"]
    assert given["mid"].iloc[5] == 0
    assert_allclose(given.iloc[-1], [0, 2700, 900], atol=0 if solver is STOCHASTIC[0] else 15)


def test_two_allocations_in_a_row_and_one_that_branches():
    second = ef.Flow(ONE, {TWO: 0.75, "R": 0.25}, total=ef.allocate(500, uptake=0.5))
    result = ef.simulate(dosed(100, order=["old", "mid"]).replace(second=second), 60)
    assert_allclose(last(result, "R"), [0, 375, 125], atol=1e-3)
    assert result[TWO].iloc[-1] == approx(1500)


def test_scale_acts_on_the_supply_and_runs_are_the_same_however_made():
    model = TOWN.replace(
        pace=ef.Parameter(100),
        dose=ef.Flow(NONE, ONE, total=ef.allocate("pace", ["old", "mid"], 0.9)),
    )
    rules = [ef.Intervention(ef.Scale("dose", 2), start=5)]
    alone = ef.simulate(model, 15, rules)
    assert_allclose(last(alone, "cumulative(dose)"), [0, 1600, 900])
    paused = ef.Simulator(model, rules)
    paused.run(8.5)
    assert_allclose(pickle.loads(pickle.dumps(paused)).run(15).by().states, alone.by().states)
    vary = {"pace": np.linspace(100, 900, 20)}
    runs = ef.Experiment(model, interventions=rules, vary=vary).run(15, "all")
    assert_array_equal(runs.flows.loc["baseline", 0, 0], alone.flows)
    outcomes = {"old": ef.Final(f"{ONE}.sel(age='old')")}
    brief = ef.Experiment(model, vary=vary, outcomes=outcomes).run(15, "outcomes")
    assert_allclose(brief.outcomes["old"], 900)
    assert "allocate(pace, order=['old', 'mid'], 0.9)" in model.equations()
    assert model.r0() == approx(5)


def test_a_store_tells_orders_apart(tmp_path):
    def run(order):
        return ef.Experiment(dosed(100, order=order)).run(5, store=tmp_path / "runs")

    assert run(["old"]).outcomes.equals(run(["old"]).outcomes)
    with pytest.raises(ef.DataError):
        run(["mid"])


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (ef.Flow("S", "R", total=10), r"passes a group by.*ef.allocate\('10'\)"),
        (ef.Flow("S", "R.sel(vax='one')", rate=1), "only its target"),
        (ef.Flow("S.sel(vax='two')", "R.sel(vax=['none', 'one'])", rate=1), "pools"),
    ],
)
def test_two_readings_warn(flow, message):
    with pytest.warns(ef.ModelWarning, match=message):
        ef.simulate(TOWN.replace(dose=ef.Flow(NONE, ONE, rate=0.1), other=flow), 5)


def scaling(model, target):
    return ef.simulate(model, 1, [ef.Intervention(ef.Scale(target, 0))])


MOVING = ef.models.SIR(I=0).stratify("region", {"a": 600, "b": 400}, moves=[[0, 0.1], [0.2, 0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TOWN.stratify("x", ["a", "a"]), "repeats"),
        (lambda: TOWN.stratify("x", [700, 300]), "labels or people"),
        (lambda: TOWN.stratify("x", []), "list of labels"),
        (lambda: TOWN.replace(f=ef.Flow(NONE, "S.sel(vax='on')", rate=1)), "'f'.*'on'"),
        (lambda: TOWN.replace(f=ef.Flow(NONE, "S.sel(vx='one')", rate=1)), "'f'.*'vx'"),
        (lambda: TOWN.replace(f=ef.Flow(NONE, NONE, rate=1)), "both S"),
        (lambda: TOWN.replace(f=ef.Flow("I", {NONE: 0.5, ONE: 0.5}, rate=1)), "who leaves"),
        (lambda: dosed(1).replace(f=ef.Flow(ONE, NONE, total=1)), "loop"),
        (lambda: dosed(1).replace(f=ef.Flow("S", None, total=1)), "'dose' and 'f'"),
        (lambda: dosed(1, order=["olde"]), "'dose'.*'olde'"),
        (lambda: dosed(1, order=["old", "old"]), "earlier tier"),
        (lambda: dosed(1, order="old"), "list of tiers"),
        (lambda: dosed(1, uptake=90), "uptake"),
        (lambda: dosed(-1), "supply.*negative"),
        (lambda: dosed("gamma").replace(gamma={"old": 5}), "one supply"),
        (lambda: dosed(1).equilibrium(), "allocates"),
        (lambda: TOWN.replace(f=ef.Flow("I", "R", total=ef.allocate(1))).r0(), "first case"),
        (lambda: TOWN.replace(f=ef.Flow("S", "R", total=2 * ef.allocate(1))), "whole total"),
        (lambda: TOWN.replace(f=ef.Flow(None, "S", total=ef.allocate(1))), "outside"),
        (lambda: scaling(dosed(1), "dose.sel(age='old')"), "whole flow"),
        (lambda: scaling(MOVING, ef.moves("regio")), "'regio'"),
        (lambda: scaling(TOWN, ef.moves("age")), "no moves"),
        (
            lambda: scaling(MOVING.stratify("age", AGES, moves=np.ones((3, 3))), ef.moves("age")),
            "apart",
        ),
    ],
)
def test_what_cannot_be_done_is_named(make, message):
    with pytest.raises(ef.ModelError, match=message):
        make()


@each([*ACCURATE, *STOCHASTIC])
def test_a_travel_ban(solver):
    def in_a(target):
        ban = ef.Intervention(ef.Scale(target, 0))
        return last(ef.simulate(MOVING, 6, [ban], solver=solver, seed=1), "N", "region")[0]

    assert in_a(pickle.loads(pickle.dumps(ef.moves("region")))) == approx(600)
    expected = approx(600 * np.exp(-0.6), rel=0.12 if solver in STOCHASTIC else 1e-5)
    assert in_a(ef.moves("region").sel(region="b")) == expected


def deaths_by_scipy(example, order):
    """Solve the example's roll-out tier by tier, each until its quota is met."""
    people, risk = (np.array([*example[x].values()]) for x in ("people", "risk"))
    contacts, ages = np.array(example["contacts"]), list(example["people"])
    protection = np.array([0, 0.6, 0.9])

    def slope(_, y, is_open):
        S, E, I, R = y[:48].reshape(4, 4, 3)
        force = 0.025 * contacts @ (I.sum(1) / (S + E + I + R).sum(1))
        infections, waiting = S * np.outer(force, 1 - protection), S[:, 0] * is_open
        first = 4000 * waiting / (waiting.sum() or 1)
        second, waning = S[:, 1] / 28, S[:, 2] / 365
        doses = np.column_stack([waning - first, first - second, second - waning])
        changes = [
            doses - infections,
            infections - E / 3,
            E / 3 - I / 5,
            (1 - risk[:, None]) * I / 5,
        ]
        return [*np.ravel(changes), *first, risk @ I.sum(1) / 5]

    y, day = np.zeros(53), 0
    y[0:12:3], y[24:36:3] = 0.999 * people, 0.001 * people
    for tier in [*order, []]:
        is_open = np.isin(ages, tier)
        while day < 365 and (is_open.any() or not tier):
            ends = [
                lambda _, y, __, g=g: y[48 + g] - 0.7 * people[g] for g in np.flatnonzero(is_open)
            ]
            for end in ends:
                end.terminal = True
            found = exact(slope, y, (day, 365), args=(is_open,), events=ends or None, atol=1e-8)
            y, day = found.y[:, -1], found.t[-1]
            is_open &= y[48:52] < 0.7 * people - 1e-4
            assert (y[:12] > -1e-6).all()
    return y[-1]


def test_the_example_against_scipy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "vaccine_priority.py"))
    for name, order in example["orders"].items():
        assert example["deaths"][name] == approx(deaths_by_scipy(example, order), rel=1e-5)
