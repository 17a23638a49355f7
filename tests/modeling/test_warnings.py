"""Ordinary slips that would otherwise give a plausible wrong answer, or a baffling message."""

import pandas as pd
import pytest

import epiframe as ef
from epiframe.models import SEIR, SIR

LATE = ef.Intervention(ef.Scale("beta", 0.5), start="2021-03-01")


def subclass(**body):
    return type("Mine", (SIR,), body)()


def assigned_later(**values):
    mine = type("Mine", (SIR,), {})
    for name, value in values.items():
        setattr(mine, name, value)
    return mine()


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: subclass(extra=(ef.Flow("I", "R", rate=1),)), "comma"),
        (lambda: subclass(rules=[LATE]), "no part of the model"),
        (lambda: subclass(H=ef.Compartment), r"ef.Compartment\(...\)"),
        (lambda: subclass(R0=2.5, beta="R0 * gamma"), r"R0 = ef.Parameter\(2.5\)"),
        (lambda: assigned_later(beta=0.9), r"Mine\(beta=...\)"),
        (lambda: assigned_later(rule=LATE), "after the class was made"),
        (lambda: ef.Experiment(SIR(), {"a": {"beta": 0.2}}), "model.replace"),
        (lambda: ef.simulate(SIR(), 9, beta=0.2), r"model.replace\(beta="),
        (lambda: ef.simulate(SIR(), 9, dt=0.2), "solver=ef.Euler"),
        (lambda: ef.simulate(SIR(), 9, [lambda: LATE]), "call it"),
        (lambda: ef.simulate(SIR(), 9, outcomes={"c": ef.Spend}), "brackets"),
        (lambda: ef.Intervention(duration="2 weeks"), "number of days"),
        (lambda: ef.Intervention(when="t > 2020-10-10"), "date"),
        (lambda: ef.Intervention(when="I > 1,000"), "without commas"),
        (lambda: ef.Intervention(when="I > 5%"), "as a share"),
        (lambda: ef.Intervention(when="I = 100"), "=="),
        (lambda: ef.Intervention(when=lambda: True), "take the snapshot"),
        (lambda: ef.Poisson("infection", reporting=50), "at most 1"),
    ],
)
def test_errors(slip, message):
    with pytest.raises(ef.ModelError, match=message):
        slip()


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: SEIR(infection=ef.Infection("S", "E", rate="beta")), "by=I"),
        (lambda: SIR().stratify("age", {"young": 0.4, "old": 0.6}), "not shares"),
        (lambda: ef.simulate(SIR(), 365, [LATE]), "no start="),
        (lambda: ef.Experiment(SIR(), {"late": LATE}).run(365), "no start="),
        (
            lambda: ef.step_size_study(SIR(S=1e6), 20, outcomes=[ef.Peak("I")]).recommend(0.01),
            "'Peak.I.' is -7",
        ),
    ],
)
def test_warnings(slip, message):
    with pytest.warns(UserWarning, match=message):
        slip()


def test_pointers_to_the_right_form():
    with pytest.raises(AttributeError, match=r"result\['I'\]"):
        _ = ef.simulate(SIR(), 1).I
    with pytest.raises(TypeError, match=".value"):
        f"{SIR().beta:.2f}"


def test_a_series_by_period():
    beta = pd.Series([0.5, 0.2], pd.period_range("2020-01", periods=2, freq="M"))
    assert list(ef.simulate(SIR(beta=beta), 31)["beta"].iloc[-2:]) == [0.5, 0.2]


def test_max_times_without_repeat():
    with pytest.warns(UserWarning, match="repeat=True"):
        ef.Intervention(ef.Scale("beta", 0.5), when="I > 5", duration=3, max_times=3)


def test_dates_do_not_pass_for_numbers():
    rule = ef.Intervention(ef.Scale("beta", 0.5), start="20200103")
    assert list(ef.simulate(SIR(), 5, [rule]).events["time"]) == [2]
    with pytest.raises(ef.ModelError, match="date"):
        ef.Parameter("10/11/2020")
    assert ef.simulate(SIR(gamma="1/70/365"), 0).parameters["gamma"].item() == 1 / 70 / 365


def test_a_misspelt_value_written_as_arithmetic():
    with pytest.raises(ef.ModelError, match="Did you mean 'gamma'"):
        type("Slower", (SIR,), {"gama": "1/7"})


def test_a_function_of_time_in_place_of_the_snapshot():
    with pytest.raises(TypeError, match=r"f\(s.t\)"):
        ef.simulate(SIR(beta=lambda t: 0.5 + 0 * t), 1)


def test_a_label_of_the_wrong_type():
    with pytest.raises(ef.ModelError, match="label '5'. Did you mean 5"):
        SIR().stratify("age", {0: 10, 5: 10}).replace(old="I.sel(age='5')")


def test_an_intervention_that_was_over_before_the_run():
    rule = ef.Intervention(ef.Scale("beta", 0.5), start="2020-03-01", duration=20)
    with pytest.warns(UserWarning, match="over before the run"):
        ef.simulate(SIR(), 30, [rule], start="2021-01-01")
