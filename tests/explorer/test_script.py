"""The Python on the page gives the numbers on the page."""

import numpy as np
import pandas as pd
import pytest
from driving import MASKS, TOWN, Tab
from helpers import THREE_EIGHTHS

import epiframe as ef
from epiframe import cli
from epiframe.explorer.entry import Explorer


def test_for_a_built_in_model_it_needs_nothing_else(capsys):
    tab = Tab(TOWN, interventions=[MASKS], solver=ef.Euler(0.5, negatives="floor"))
    tab.type("beta", 0.4), tab.click("Pin as baseline"), tab.type("masks.when", 321.123456789012)
    assert "As you gave" not in tab.text("python")
    assert "negatives='floor'" in tab.text("python") and "321.123456789012" in tab.text("python")
    assert {"result", "baseline", "accurate"} <= tab.assert_python_agrees("I").keys()
    lines = tab.run_python(plots=True)["ax"].lines
    np.testing.assert_allclose(lines[0].get_ydata(), tab.drawn()["Now"][1])
    assert "R0: 4" in capsys.readouterr().out.replace("3.99999", "4")


def isolate(simulator):
    simulator.apply(ef.Move("I", "R", fraction=0.5))


@pytest.mark.parametrize("pack", [lambda x: [x], lambda x: {"plan": x}, lambda x: x])
def test_what_has_no_literal_is_taken_from_what_was_given(pack):
    rule = ef.Intervention(
        isolate, name="plan", when=lambda s: s.I > 20, start=3, period=pd.DateOffset(months=1)
    )
    outcomes = pack(2 * ef.Peak("I") + ef.Final("R"))
    solver = ef.RungeKutta(*THREE_EIGHTHS, 1)
    tab = Tab(TOWN, 50, interventions=pack(rule), outcomes=outcomes, solver=solver)
    tab.type("plan.start", 12)
    assert tab.assert_python_agrees("I")["result"].events["time"].iloc[0] == 12


def test_odd_names_labels_and_dates():
    bands = pd.cut([1, 70], [0, 65, 99]).tolist()
    start = pd.Timestamp("2021-03-01", tz="Europe/Rome")
    rule = ef.Intervention(ef.Scale("beta", {bands[1]: 0.5}), start=start + pd.Timedelta(days=9))
    parts = {"lambda": ef.Parameter(2), "\N{MICRO SIGN}": ef.Parameter(1), "stay home": rule}
    model = TOWN.replace(**parts).stratify("age", dict.fromkeys(bands, 5000))
    tab = Tab(model.replace(gamma={bands[0]: 0.2}), 50, start=start)
    for key in tab.sliders - {"dt", "rtol", "seed"}:
        tab.slide(key, 25)
    assert tab.assert_python_agrees("I")["result"].states.index[0] == start


@pytest.mark.parametrize("reference", ["sir", "m.json", "m.py:Town", "m.py:town"])
def test_from_the_command_it_makes_the_model_too(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    ef.save(TOWN, "m.json", [MASKS])
    code = "import epiframe as ef\nclass Town(ef.models.SIR):\n  beta = 0.3\ntown = Town(I=5)"
    (tmp_path / "m.py").write_text(code)
    tab = Tab(TOWN, 1)
    monkeypatch.setattr(Explorer, "show", lambda x, *_, **__: tab.open(x))
    assert cli.main(["explore", reference, "--set", "gamma=0.15", "R=2*3", "--dt", "0.5"]) == 0
    tab.slide("beta", 4)
    tab.given = {}
    assert tab.assert_python_agrees("I")["explored"].gamma.value == 0.15
