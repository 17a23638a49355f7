"""What the page shows as its controls are used."""

import csv
import io
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from driving import HOSTILE, MASKS, MEASURES, TOWN, Tab
from scipy.optimize import brentq

import epiframe as ef
from epiframe.engine.native.jit import compile_assembly
from epiframe.explorer import session
from epiframe.explorer.curves import thinned


def final_size(r0):
    return brentq(lambda x: x - 9990 * (1 - np.exp(-r0 * (x + 10) / 10_000)), 1, 10_000)


def test_a_slider_moves_the_outcome_r0_and_what_is_averted():
    tab = Tab(TOWN, 1000, outcomes=MEASURES)
    assert tab.outcome("cases", "Averted") == "no change"
    tab.type("beta", 0.2)
    assert tab.number("cases") == round(final_size(2))
    assert tab.number("cases", "Baseline") == round(final_size(3))
    share = 1 - final_size(2) / final_size(3)
    assert tab.outcome("cases", "Averted") == f"{final_size(3) - final_size(2):,.0f} ({share:.1%})"
    assert "R₀  2 " in tab.text("tiles")
    assert "beta 0.3 → 0.2" in tab.text("outcomes")

    tab.click("Pin as baseline")
    beta = float(tab.slide("beta", 10))
    assert beta == 0.25
    assert tab.outcome("cases", "Averted").startswith(f"{final_size(2.5) - final_size(2):.1f} more")
    tab.click("Reset")
    assert tab["box beta"].value == "0.3"
    assert tab.number("cases") == tab.number("cases", "Baseline") == round(final_size(3))


def test_an_intervention_is_shaded_listed_and_switched():
    tab = Tab(TOWN, interventions=[MASKS])
    start = ef.simulate(TOWN, 100, [MASKS]).events["time"].iloc[0]
    drawn = tab.drawn()
    assert drawn["masks"][0] == pytest.approx([start, start, start + 30, start + 30])
    assert set(drawn["masks: trigger"][1]) == {200}
    np.testing.assert_allclose(drawn["Baseline (no interventions)"][1], ef.simulate(TOWN, 100)["I"])
    assert tab.table("events")[1] == ["masks", "start", f"{start:.2f}"]

    tab.type("masks.when", 500)
    tab.type("masks.duration", 12)
    assert set(tab.drawn()["masks: trigger"][1]) == {500}
    assert tab.number("Days of masks") == 12
    tab["switch masks"].active = False
    assert not {"masks", "masks: trigger"} & tab.drawn().keys()
    assert tab.number("Days of masks") == 0


def test_a_switch_leaves_what_asks_about_it_working():
    tier = ef.Intervention(ef.Scale("gamma", 2), name="testing", when="active('masks')")
    tab = Tab(TOWN, interventions=[MASKS, tier], outcomes=MEASURES)
    tab["switch masks"].active = False
    assert tab.text("failure") == tab.text("notes") == ""
    assert tab.outcome("cases", "Averted") == "no change"


def test_every_solver_is_on_offer_with_the_accurate_curve_behind():
    tab = Tab(TOWN, 30, outcomes=MEASURES)
    public = {x for x in ef.__all__ if isinstance(getattr(ef, x), type)}
    solvers = {x for x in public if issubclass(getattr(ef, x), ef.Solver)}
    assert set(tab["solver"].options) == solvers - {"Solver", "RungeKutta"}
    for name in tab["solver"].options:
        tab["solver"].value = name
        tab.assert_python_agrees("I")

    tab["solver"].value = "Euler"
    tab.type("dt", 2)
    people = np.array([9990.0, 10.0])
    for _ in range(15):
        infections = 0.3 * people.prod() / 10_000
        people += 2 * np.array([-infections, infections - 0.1 * people[1]])
    drawn = tab.drawn()
    assert drawn["Now"][1, -1] == pytest.approx(people[1])
    (accurate,) = [x for label, x in drawn.items() if label.startswith("Accurate")]
    assert accurate[1, -1] == pytest.approx(ef.simulate(TOWN, 30)["I"].iloc[-1])


@pytest.mark.parametrize(
    ("model", "solver"),
    [(TOWN, ef.Gillespie()), (TOWN.replace(beta=ef.RandomWalk(0.3, sd=0.1)), None)],
)
def test_chance_has_a_fixed_seed(model, solver):
    tab = Tab(model, 40, solver=solver)
    first = tab.drawn()["Now"]
    tab.slide("gamma", 3), tab.slide("gamma", -3)
    np.testing.assert_array_equal(tab.drawn()["Now"], first)
    tab.slide("seed", 1)
    assert (tab.drawn()["Now"] != first).any()
    assert "partly chance" in tab.text("outcomes")
    assert ("Deterministic" in tab.text("outcomes")) == (solver is not None)
    tab.assert_python_agrees("I")


def test_moving_a_slider_compiles_nothing():
    model = TOWN.stratify("age", {"young": 7000, "old": 3000}).replace(gamma={"old": 0.08})
    tab = Tab(model, interventions=[MASKS], solver=ef.Heun(0.5))
    compiled = compile_assembly.cache_info().misses
    for key in sorted(tab.sliders - {"rtol", "seed"}):
        before = tab.drawn()["Now"]
        tab.slide(key, 2)
        assert (tab.drawn()["Now"] != before).any(), key
    assert compile_assembly.cache_info().misses == compiled


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("beta", -1, "cannot be negative"),
        ("masks.duration", -5, "duration cannot be negative"),
        ("k", 0, "ZeroDivisionError"),
    ],
)
def test_a_failure_is_shown_with_no_stale_numbers_and_the_page_goes_on(key, value, message):
    model = TOWN.replace(k=ef.Parameter(10), gamma=lambda s: 1 / float(s.k))
    tab = Tab(model, 20, interventions=[MASKS], outcomes=MEASURES)
    good, before = tab[f"box {key}"].value, tab.number("cases")
    tab.type(key, value)
    assert message in tab.text("failure")
    assert np.isnan(tab.number("cases")) and "Now" not in tab.drawn()
    assert tab["Download CSV"].disabled and tab["Pin as baseline"].disabled
    tab.type(key, good)
    assert tab.text("failure") == "" and tab.number("cases") == before


def test_a_run_that_takes_too_long_is_ended(monkeypatch):
    monkeypatch.setattr(session, "LEAST_SECONDS", 0.05)
    monkeypatch.setattr(session, "_SLOWER", 0)
    tab = Tab(TOWN, solver=ef.Euler(1))
    tab.type("dt", 1e-6)
    assert "takes too long" in tab.text("failure")
    assert ef.simulate(TOWN, 100).time[-1] == 100  # the limit is the page's alone


def test_text_that_is_no_number_changes_nothing():
    tab = Tab(TOWN, 10)
    for text in ["", "abc", "nan", "inf", "0,5"]:
        tab.type("beta", text)
        assert "beta takes a number" in tab.text("remark beta")
        assert tab["box beta"].value == "0.3"


def test_warnings_are_on_the_page_for_as_long_as_they_hold():
    filters = list(warnings.filters)
    tab = Tab(TOWN, 20, solver=ef.Euler(1))
    with pytest.warns(ef.StepSizeWarning) as caught:
        ef.simulate(TOWN.replace(gamma=3), 20, solver=ef.Euler(1))
    for _ in range(2):
        tab.type("gamma", 3)
        assert str(caught[0].message) in tab.text("notes")
        tab.type("gamma", 0.1)
        assert tab.text("notes") == ""
    assert [x for x in warnings.filters if x[0] == "ignore" and x[2] is UserWarning] == [
        x for x in filters if x[0] == "ignore" and x[2] is UserWarning
    ]
    assert "moves with time" in Tab(TOWN.replace(beta="0.3 + 0.1 * cos(t)"), 20).text("notes")


def test_a_group_has_its_own_curves_and_shades():
    model = TOWN.stratify("town", {"a": 9000, "b": 1000}, [[0.9, 0.1], [0.9, 0.1]])
    local = ef.Intervention(ef.Scale("beta", 0.5), name="local", when="I > 900", each="town")
    tab, result = Tab(model, interventions=[local]), ef.simulate(model, 100, [local])
    assert "local (any town)" in tab.drawn()
    for town in "ab":
        tab.choose("group", f"town: {town}")
        np.testing.assert_allclose(tab.drawn()["Now"][1], result.by("town")["I"][town])
        np.testing.assert_allclose(
            tab.drawn("overview")["Recovered"][1], result.by("town")["R"][town]
        )
        assert ("local" in tab.drawn()) == (town == "a")


def test_every_quantity_can_be_drawn_and_compartments_hidden():
    tab = Tab(TOWN.replace(fear=ef.Variable(0, change="I / N"), share="I / N"), 20)
    result = ef.simulate(tab.given["model"], 20, record_every=0.1)
    for title, name in [("Recovered (R)", "R"), ("infection (people per day)", "infection")]:
        tab.choose("quantity", title)
        np.testing.assert_allclose(tab.drawn()["Now"][1], result[name])
    for name in ("fear", "share", "rt", "beta"):
        tab.choose("quantity", name)
        np.testing.assert_allclose(tab.drawn()["Now"][1], result[name])
    tab["compartments"].active = [1]
    assert list(tab.drawn("overview")) == ["Infected"]


def test_models_without_an_epidemic_have_a_page():
    tab = Tab(ef.Model(x=ef.Variable(1, change="-k * x"), k=ef.Parameter(1)), 1)
    assert tab.number("Final: x") == pytest.approx(np.exp(-1), abs=1e-4)
    assert "R₀  –" in tab.text("tiles") and tab.text("failure") == ""
    assert Tab(TOWN, 0).drawn()["Now"].tolist() == [[0], [10]]


def test_a_long_run_is_thinned_without_losing_a_peak():
    values = np.zeros(100_003)
    values[[7, 51_234, 100_001]] = 5, -3, 9
    days, kept = thinned(np.arange(len(values)), values)
    assert len(days) <= 2002 and {0, 7, 51_234, 100_001, 100_002} <= set(days)
    np.testing.assert_array_equal(kept, values[days])


def test_labels_stay_text_and_cannot_become_formulas():
    model = TOWN.replace(
        I=ef.Compartment(10, label=HOSTILE), beta=ef.Parameter(0.3, doc=HOSTILE)
    ).stratify("age", {HOSTILE: 5000, "@b": 5000})
    rule = ef.Intervention(ef.Scale("beta", {HOSTILE: 0.5}), name=HOSTILE, when="I > 200")
    tab = Tab(model.replace(gamma={HOSTILE: 0.2}), interventions=[rule])
    tab.choose("group", f"age: {HOSTILE}")
    tab.slide(f"gamma.sel(age={HOSTILE!r})", 1), tab.slide(f"{HOSTILE}.factor", 1)
    assert HOSTILE in tab.text("events") and HOSTILE in tab.text("remark beta")
    assert not any("<img" in getattr(x, "html", "") for x in tab.root.references())
    tab.assert_python_agrees(model.I.sel(age=HOSTILE))

    tab.click("Download CSV")
    headings, *rows = csv.reader(io.StringIO(tab["Download CSV"].tags[1]))
    assert all(heading[0].isalpha() for heading in headings)
    column = headings.index(f"I[{HOSTILE}]")
    np.testing.assert_allclose([float(row[column]) for row in rows], tab.drawn()["Now"][1])


def test_two_pages_share_nothing():
    tab = Tab(TOWN, interventions=[MASKS])
    first, before = tab.root, tab.table("outcomes")
    tab.type("beta", 0.5), tab.click("Pin as baseline")
    tab.open(tab.explorer)
    assert tab.table("outcomes") == before and tab["box beta"].value == "0.3"
    assert not first.references() & tab.root.references()


def test_dates_are_drawn_and_slid_as_dates():
    rule = ef.Intervention(ef.Scale("beta", 0.5), name="masks", start="2021-03-11")
    tab = Tab(TOWN, "2021-06-01", interventions=[rule], start="2021-03-01")
    assert tab.slide("masks.start", 3) == "2021-03-14"
    assert pd.Timestamp(tab.drawn()["masks"][0, 0], unit="ms") == pd.Timestamp("2021-03-14")
    tab.type("masks.start", "2021-04-02")
    assert tab.table("events")[1] == ["masks", "start", "32.00", "2021-04-02"]
    tab.assert_python_agrees("I")


def test_it_works_through_the_link_to_a_notebook():
    from bokeh.document import Document
    from pyviz_comms import Comm

    tab = Tab(TOWN, 50, outcomes=MEASURES)
    pane = tab.explorer.__panel__()
    pane.get_root(Document(), Comm())
    tab.named = {x.name: x for x in pane.object.references()}
    tab.slide("beta", 5)
    assert "more" in tab.outcome("cases", "Averted")
    tab.click("Pin as baseline")
    assert tab.outcome("cases", "Averted") == "no change"


def test_it_pickles():
    tab = Tab(TOWN, 50, ["beta"], iter([MASKS]))
    before, data = tab.table("outcomes"), pickle.dumps(tab.explorer)
    assert b"epiframe.explorer" not in data
    tab.open(pickle.loads(data))
    assert tab.table("outcomes") == before and "masks" in tab.drawn()


@pytest.mark.parametrize("package", ["bokeh", "panel"])
def test_without_the_extra_it_says_how_to_install_it(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ef.ModelError, match=r'pip install "\.\[explore\]"'):
        ef.explore(TOWN, 10)
