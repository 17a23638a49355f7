"""Expressions as objects, strings and Python functions."""

import math
import pickle
import traceback

import numpy as np
import pytest
from helpers import BASE, DETERMINISTIC, GROWTH, each
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import epiframe as ef
from epiframe.models import SIR

S, I, beta = SIR.S, SIR.I, SIR.beta


@pytest.mark.parametrize(
    ("built", "text", "value"),
    [
        (beta * I / ef.N, "beta * I / N", 0.0005),
        (2 ** -(I + 1) - 1 / beta, "2 ** -(I + 1) - 1 / beta", -1.75),
        (np.exp(beta) + ef.log(S), "exp(beta) + np.log(S)", math.exp(0.5) + math.log(999)),
        (
            np.sqrt(beta) * np.sin(I) * ef.cos(I),
            "sqrt(beta) * sin(I) * cos(I)",
            0.5**1.5 * math.sin(2),
        ),
        (np.minimum(S, 5) + ef.maximum(I, beta), "min(S, 5) + maximum(I, beta)", 6),
        (np.float64(3) * abs(I - 3), "3 * abs(I - 3)", 6),
        (ef.where((I > 0) & ~(S < 5), 1, 2), "where(I > 0 & ~ S < 5, 1, 2)", 1),
        (ef.where((I > 1) | (I != 1), 1, 2), "1 if I > 1 or I != 1 else 2", 2),
        (((I >= 1) & (I <= S)) * 3 + S % 10, "(1 <= I <= S) * 3 + S % 10", 12),
    ],
)
def test_every_form_means_the_same_in_tables_and_in_the_engine(built, text, value):
    forms = {"built": built, "text": text, "written out": str(built)}
    result = ef.simulate(SIR(), 0, outcomes={name: ef.Final(x) for name, x in forms.items()})
    assert list(result.outcomes) == approx([value] * 3)
    assert [result[x].iloc[0] for x in forms.values()] == approx([value] * 3)


@pytest.mark.parametrize(
    "misuse", [lambda: bool(I > 5), lambda: I > 5 and S > 5, lambda: 1 < I < 5, lambda: max(I, 5)]
)
def test_a_condition_in_python_logic_says_what_to_write(misuse):
    with pytest.raises(ef.ModelError, match=r"\(a > 1\) & \(b < 2\).*ef.where"):
        misuse()


def test_parts_can_be_looked_for_in_lists():
    assert SIR().I in [S, I]
    assert I not in [S, beta, None]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "I.__class__",
        "[x for x in S]",
        "lambda: 1",
        "'a' * 9",
        "I ^ 2",
        "S[0]",
        "I +",
        "",
        "exp()",
        "1j",
        "I # S",
        "2020-10-10",
    ],
)
def test_strings_are_only_arithmetic(text):
    with pytest.raises(ef.ModelError):
        ef.Flow("S", "I", rate=text)


@pytest.mark.parametrize(
    "text", ["1 + " * 5000 + "1", "-" * 5000 + "1", "(" * 500 + "1" + ")" * 500, "1 / " * 300 + "1"]
)
def test_strings_past_the_limits_are_refused(text):
    with pytest.raises(ef.ModelError, match="limit|nested"):
        ef.Flow("S", "I", rate=text)


@pytest.mark.parametrize("grow", [lambda x: 1 / x, lambda x: x * x])
def test_objects_past_the_limits_are_refused(grow):
    expression = I
    with pytest.raises(ef.ModelError, match="too large"):
        for _ in range(1000):
            expression = grow(expression)


def test_the_deepest_expression_works():
    total = ef.t
    for _ in range(198):
        total = total + 1
    model = pickle.loads(pickle.dumps(GROWTH.replace(speed=total)))
    assert ef.simulate(model, 2)["X"].iloc[-1] == approx(2 + 2 * 198)
    assert model.equations().count("+ 1") == 198


def test_a_long_chain_of_names_is_refused():
    chain = {f"a{k}": f"a{k + 1}" for k in range(2000)} | {"a2000": "I"}
    with pytest.raises(ef.ModelError, match="depth"):
        SIR(**chain)


TOKENS = [
    "I",
    "S",
    "beta",
    "t",
    "N",
    "infection",
    "(",
    ")",
    "(",
    ")",
    ",",
    "+",
    "-",
    "*",
    "/",
    "**",
    "%",
    "<",
    ">=",
    "==",
    "and",
    "or",
    "not",
    "&",
    "~",
    "if",
    "else",
    "0",
    "1",
    "1e999",
    "9e9",
    ".sel(",
    "age=",
    "'x'",
    "exp(",
    "where(",
    "recent(",
    "cumulative(",
    "[",
    "]",
    "\\",
    "\x00",
    "é",
]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(TOKENS), max_size=9).map(" ".join)))
def test_any_text_gives_a_series_or_a_model_error(text):
    result = ef.simulate(SIR(), 2)
    try:
        values = result[text]
    except ef.ModelError as error:
        assert str(error)
    else:
        assert len(values) == 3


@each(DETERMINISTIC)
def test_functions_give_the_same_results(solver):
    def run(rate, when, factor):
        model = BASE.replace(infection=ef.Flow("S", "I", rate=rate))
        cut = ef.Intervention(ef.Scale("beta", factor), when=when, name="cut")
        return ef.simulate(model, 30, interventions=[cut], solver=solver)

    plain = run("beta * I / N", "I > 500", "50 / I")
    called = run(lambda s: s.beta * s.I / s.N, lambda s: s.I > 500, lambda s: 50 / s["I"])
    np.testing.assert_allclose(called.states, plain.states, rtol=1e-6)
    assert list(called.events["time"]) == approx(list(plain.events["time"]))


def test_a_function_is_really_called_each_time():
    outside = {"speed": 1.0}
    simulator = ef.Simulator(GROWTH.replace(speed=lambda s: outside["speed"]), solver=ef.Euler(1))
    simulator.run(3)
    outside["speed"] = 10.0
    assert simulator.run(5)["X"].iloc[-1] == 23


@each(DETERMINISTIC)
def test_a_functions_exception_keeps_its_traceback_and_the_rows(solver):
    def troublesome(s):
        return {}["missing"] if s.t > 5 else 1.0

    simulator = ef.Simulator(GROWTH.replace(gain=troublesome), solver=solver)
    with pytest.raises(KeyError) as caught:
        simulator.run(10)
    assert traceback.extract_tb(caught.tb)[-1].name == "troublesome"
    states = simulator.result.states
    assert len(states) >= 4
    np.testing.assert_allclose(states["X"], simulator.result.time)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda s: s.gama, ef.ModelError, "Did you mean 'gamma'"),
        (lambda s: None, ef.ModelError, "must return a number"),
        (lambda s: s.recovery, ef.ModelError, "circular"),
        (lambda s: setattr(s, "I", 0), AttributeError, "read-only"),
    ],
)
def test_mistakes_in_functions(function, error, message):
    with pytest.raises(error, match=message):
        ef.simulate(SIR(recovery=function), 1)


@each(DETERMINISTIC)
def test_cumulative_and_recent(solver):
    model = BASE.replace(weekly=ef.recent("infection", 7))
    alarm = ef.Intervention(when="weekly > 1000", name="alarm")
    result = ef.simulate(model, 40, interventions=[alarm], solver=solver)
    daily = result.flows["infection"]
    np.testing.assert_allclose(result["cumulative(infection)"], 999_990 - result["S"], atol=1e-6)
    weekly = np.r_[0, daily.rolling(7, min_periods=1).sum()]
    np.testing.assert_allclose(result.derived["weekly"], weekly, rtol=1e-9)
    assert list(result.events["time"]) == [np.argmax(weekly > 1000)]
    sparse = ef.simulate(model, 40, solver=solver, record_every=2.5)
    np.testing.assert_allclose(sparse["weekly"], weekly[sparse.time.astype(int)], rtol=1e-6)


def test_recent_after_the_run_needs_daily_rows():
    assert ef.simulate(GROWTH, 9, record_every=0.5)["recent(gain, 7)"].iloc[-1] == approx(7)
    with pytest.raises(ef.ModelError, match="every midnight"):
        ef.simulate(GROWTH, 9, record_every=2)["recent(gain, 7)"]


def test_a_rate_can_read_a_running_total():
    model = GROWTH.replace(speed="1 + cumulative(gain)")
    assert ef.simulate(model, 3)["X"].iloc[-1] == approx(math.expm1(3))


def test_floor_division():
    result = ef.simulate(SIR(week=ef.t // 7, same="t // 7"), 15)
    assert list(result["week"]) == list(result["same"]) == [0] * 7 + [1] * 7 + [2] * 2
    assert str(2 * (ef.t // 7)) == "2 * (t // 7)"


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("time / 7", r"write t\."),
        ("TRUE", "write True"),
        ("ifelse(t > 1, 1, 2)", r"write where\("),
        ("pmin(t, 1)", r"write minimum\("),
        ("pmax(t, 1)", r"write maximum\("),
        ("t ^ 2", r"x \*\* 2"),
        ("t > 1 && t < 2", "join conditions with &"),
        ("!(t > 1)", "join conditions with &"),
        ("7 %% t", "x % y"),
    ],
)
def test_what_r_writes_is_translated_in_the_error(text, advice):
    with pytest.raises(ef.ModelError, match=advice):
        SIR(x=text)


def test_a_function_that_asks_for_rt_is_told_a_way_that_works():
    def first_day(model, when):
        return ef.simulate(model, 30, [ef.Intervention(when=when)]).events["time"].iloc[0]

    with pytest.raises(ef.ModelError, match="rt_now='rt'"):
        first_day(SIR(), lambda s: s.rt < 3)
    assert first_day(SIR(rt_now="rt"), lambda s: s.rt_now < 3) == first_day(SIR(), "rt < 3")


@pytest.mark.parametrize("constant", ["np.pi", "np.e", "ef.year", "ef.week"])
def test_a_part_is_not_taken_for_a_constant_that_is_written_with_its_module(constant):
    own = {constant[3:]: ef.Parameter(10)}
    assert ef.simulate(SIR(**own, x=f"2 * {constant[3:]}"), 0)["x"].iloc[0] == 20
    for use in (
        lambda: SIR(**own, x=f"2 * {constant}"),
        lambda: ef.simulate(SIR(**own), 1, [ef.Intervention(when=f"t > {constant}")]),
        lambda: ef.simulate(SIR(**own), 1)[constant],
    ):
        with pytest.raises(ef.ModelError, match="rename the part"):
            use()


def test_a_constant_is_guarded_from_a_part_that_is_added_later():
    model = SIR(x="2 * np.pi")
    assert ef.simulate(model, 0)["x"].iloc[0] == 2 * math.pi
    with pytest.raises(ef.ModelError, match="rename the part"):
        model.replace(pi=ef.Parameter(10))
