"""Which numbers get a slider, over what range, and what moving one means."""

import numpy as np
import pandas as pd
import pytest
from driving import MASKS, TOWN, Tab

import epiframe as ef

OF_SOLVER = {"dt", "rtol", "seed"}
AGED = TOWN.stratify("age", {"young": 7000, "old": 3000})


def ends(tab, key):
    return tab.slide(key, "first"), tab.slide(key, "last")


def test_the_numbers_of_a_model_and_of_its_interventions():
    rule = ef.Intervention(
        ef.Scale("beta", 0.5),
        ef.Move("S", "R", fraction={"old": 0.1}),
        name="plan",
        when="recent(infection, 7) / N > 1e-3",
        start=0,
        delay=2,
    )
    model = AGED.replace(gamma={"old": 0.05}, ratio=ef.Parameter("beta / 2"), plan=rule)
    tab = Tab(model, 30)
    assert tab.sliders - OF_SOLVER == {
        *("beta", "gamma.sel(age='old')", "gamma.others", "plan.factor", "plan.fraction"),
        *("plan.when[0]", "plan.when[1]", "plan.start", "plan.delay"),
    }
    assert tab["box plan.when[1]"].title == "when recent(infection, 7) / N > …"
    assert tab.slide("plan.when[0]", 1) == "8"
    assert ends(tab, "plan.fraction") == ends(tab, "plan.factor") == ("0", "1")
    assert ends(tab, "plan.start") == ("0", "30")


def test_ranges_are_the_bounds_or_else_around_the_value():
    model = ef.models.SIRF(
        shift=ef.Parameter(-2), tiny=ef.Parameter(3e-9), rare=ef.Parameter(1e-4, bounds=(0, 1))
    )
    tab = Tab(model, 5)
    assert tab.text("remark i") == "Chance of infection per contact (0 to 1)"
    assert float(tab.slide("rare", 1)) == 1.1e-4
    assert {key: ends(tab, key) for key in ("i", "kappa", "shift", "tiny", "rare")} == {
        **{"i": ("0", "1"), "kappa": ("0", "18"), "shift": ("-6", "6")},
        **{"tiny": ("0", "9e-09"), "rare": ("0", "1")},
    }


def test_a_slider_that_is_untouched_or_moved_back_rounds_nothing():
    model = TOWN.replace(beta=np.pi / 10, gamma=1 / 7)
    tab = Tab(model)
    tab.slide("beta", 1), tab.slide("beta", -1)
    tab.slide("gamma", 5), tab.slide("gamma", -5)
    np.testing.assert_array_equal(tab.drawn()["Now"][1], ef.simulate(model, 100)["I"])
    tab.type("beta", 0.123456789012345)
    assert tab.run_python()["explored"].beta.value == 0.123456789012345
    assert tab.run_python()["explored"].gamma.value == 1 / 7


def test_values_by_group_keep_the_others_and_their_order():
    model = AGED.stratify("town", {"a": 1, "b": 1}).replace(gamma={"old": 0.05, "a": 0.2})
    tab = Tab(model, 5)
    tab.type("gamma.sel(age='old')", 0.07), tab.type("gamma.others", 0.3)
    gamma = tab.assert_python_agrees("I")["result"].by().parameters["gamma"].iloc[0]
    assert gamma.to_dict() == pytest.approx(
        {("young", "a"): 0.2, ("young", "b"): 0.3, ("old", "a"): 0.2, ("old", "b"): 0.07}
    )


def test_a_walk_has_its_start_and_its_spread():
    tab = Tab(TOWN.replace(beta=ef.RandomWalk(0.3, sd=0.1)), 50)
    tab.type("beta.initial", 0.4), tab.type("beta.sd", 0)
    assert tab.text("notes").count("Baseline") == 0
    assert tab.assert_python_agrees("I")["result"]["beta"].to_numpy() == pytest.approx(0.4)


def test_sliders_chooses_numbers_and_ranges():
    chosen = {TOWN.beta: (0.1, 0.6), "I": None, "masks.duration": (7, 70)}
    tab = Tab(TOWN, 100, chosen, interventions=[MASKS])
    assert tab.sliders - OF_SOLVER == {"beta", "I", "masks.duration"}
    assert ends(tab, "beta") == ("0.1", "0.6") and ends(tab, "masks.duration") == ("7", "70")
    tab.type("I", 25)
    assert tab.drawn()["Now"][1, 0] == 25
    assert len(Tab(TOWN, 5, "masks", interventions=[MASKS]).sliders - OF_SOLVER) == 3
    model = AGED.replace(gamma={"old": 0.05})
    assert Tab(model, 5, ['gamma.sel(age="old")']).sliders - OF_SOLVER == {"gamma.sel(age='old')"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sliders": ["bta"]}, "Did you mean 'beta'"),
        ({"sliders": 3}, "list of names"),
        ({"sliders": [(0, 1)]}, "expected a name"),
        ({"sliders": {"beta": (1, 0)}}, "low below high"),
        ({"sliders": {"beta": (-1, 1)}}, "outside its bounds"),
        ({"sliders": ["mobility"]}, "a formula or a Series"),
        ({"sliders": ["beta.sel(age='old')"]}, "no number of its own"),
        ({"sliders": ["beta.sel(age='odl')"]}, "unknown label"),
        ({"until": -1}, "before it starts"),
        ({"dt": 1}, "belongs to a solver"),
        ({"outcomes": {"x": ef.Peak("J")}}, "unknown name 'J'"),
        ({"interventions": [ef.Intervention(ef.Scale("bta", 1))]}, "Did you mean 'beta'"),
        ({"model": ef.models.SIR}, "is a class"),
    ],
)
def test_a_mistake_is_raised_at_once(arguments, message):
    model = AGED.replace(mobility=ef.Parameter(pd.Series({0: 1.0, 5: 0.5})))
    with pytest.raises(ef.ModelError, match=message):
        ef.explore(**{"model": model, "until": 10} | arguments)
