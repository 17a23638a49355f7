"""SBML in: closed forms, libroadrunner, and what is refused."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sbml_files import SIR, drawn_file, event, libsbml, sbml_file
from sbml_oracle import assert_read_right

import epiframe as ef
from epiframe.storage import sbml

pytestmark = pytest.mark.filterwarnings("error::epiframe.ModelWarning")
T = np.arange(6.0)


def load(*events, **given):
    return sbml.read(sbml_file(*events, **given), "made_up.xml")


def run(*events, **given):
    return ef.simulate(load(*events, **given), 5)


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1), (3, 2)])
def test_an_epidemic_is_a_natural_model(level):
    amounts = {name: {"InitialAmount": x} for name, x in SIR["species"].items()}
    model = load(level=level, **SIR | {"species": amounts})
    assert repr(model.infection) == "infection = Infection(S, I, rate=beta, by=I, population=N)"
    assert repr(model.recovery) == "recovery = Flow(I, R, rate=gamma)"
    assert model.replace(beta=0.25).r0() == pytest.approx(2)
    expected = ef.simulate(ef.models.SIR(S=990, I=10, gamma=0.125), 50).states
    assert_allclose(ef.simulate(pickle.loads(pickle.dumps(model)), 50).states, expected, rtol=1e-6)
    assert ef.simulate(model, 50, solver=ef.Gillespie(), seed=1).states.iloc[-1].sum() == 1000


def test_r0_of_hosts_and_vectors_and_not_of_quarantine():
    reactions = {
        "biting": ("S -> I", "force * S"),
        "feeding": ("U -> V", "0.4 * U * I / 100"),
        "recovery": ("I -> R", "0.1 * I"),
        "turnover": ("V -> U", "0.2 * V"),
        "shielding": ("S -> Q", "0.01 * S * I"),
        "return": ("Q -> S", "0.1 * Q"),
    }
    species = {"S": 99, "I": 1, "R": 0, "Q": 0, "U": 500, "V": 0}
    model = load(
        species=species,
        values={"force": None},
        rules={"force": "0.3 * (U + V) / 100 * V / (U + V)"},
        reactions=reactions,
    )
    assert [x for x, flow in model.flows.items() if isinstance(flow, ef.Infection)] == [
        "biting",
        "feeding",
    ]
    assert model.r0() == pytest.approx(np.sqrt(0.3 / 0.2 * 0.4 * 5 / 0.1))


def test_initial_assignments_follow_their_parameters_but_not_later_changes():
    values = SIR["values"] | {"first": None}
    given = SIR | {"values": values, "initial": {"S": "N - I", "first": "beta"}}
    model = load(event("time >= 2", beta=0.1), **given)
    result = ef.simulate(model.replace(N=500, I_initial=20, beta_initial=0.7), 3)
    assert result[["S", "I"]].iloc[0].tolist() == [480, 20]
    assert (result["beta"].tolist(), set(result["first"])) == ([0.7, 0.7, 0.1, 0.1], {0.7})


def test_a_reversible_reaction_is_two_flows():
    model = load(species={"A": 3, "B": 0}, reactions={"J": ("A -> B", "2 * A - B")})
    assert list(model.flows) == ["J_flow", "J_reverse"]
    assert_allclose(ef.simulate(model, 5)["J"], 6 * np.exp(-3 * T), atol=1e-7)


def test_a_species_that_can_go_negative_is_a_variable():
    result = run(species={"A": 2, "B": 0}, reactions={"J": ("A -> B", "1")})
    assert (list(result.variables), list(result.states)) == (["A"], ["B"])
    assert_allclose(result["A"], 2 - T, atol=1e-12)


def test_a_rate_that_an_event_makes_negative():
    reactions = {"J": ("A -> B", "k * A")}
    result = run(
        event("time >= 1", k=-1), species={"A": 1, "B": 0}, values={"k": 1}, reactions=reactions
    )
    assert_allclose(result["B"], 1 - np.exp(abs(T - 1) - 1), atol=1e-6)


def test_a_concentration_is_diluted_and_an_amount_is_not():
    species = {"A": 4, "B": {"InitialConcentration": 4, "HasOnlySubstanceUnits": True}}
    result = run(
        sizes={"C": 2},
        rates={"C": "1"},
        species=species,
        values={"r": None},
        rules={"r": "rateOf(A)"},
    )
    assert_allclose(result[["A", "B", "r"]].T, [8 / (2 + T), 8 + 0 * T, -8 / (2 + T) ** 2])


def test_a_size_of_1_is_left_out_and_so_cannot_be_changed():
    with pytest.raises(ef.ModelError, match="'C' must be 1"):
        load(**SIR).replace(C=2)


def test_reserved_names_gain_an_underscore():
    values = {
        "t": 1,
        "t_": 2,
        "date": 3,
        "r0": 4,
        "lambda_": 5,
        "_k": 6,
        "year": 7,
        "N": 8,
        "rt": 9,
    }
    data = sbml_file(values=values).replace(b"lambda_", b"lambda")
    row = ef.simulate(sbml.read(data, "names.xml"), 1)[
        ["t__", "t_", "date_", "r0_", "lambda_", "k_", "year", "N", "rt"]
    ]
    assert row.iloc[-1].tolist() == list(values.values())


@pytest.mark.parametrize(
    ("formula", "value"),
    {
        "quotient(-7, 2) + 10 * rem(-7, 2)": -13,
        "root(3, 27) + log(2, 8) + log10(100) + ln(exponentiale)": 9,
        "xor(true, 2 > 1, 3) + implies(false, false) + (1 < 2 < 2)": 2,
        "arccot(-1) * 4 / pi + sech(0) + factorial(4)": 24,
        "max(1, 5, 3) - min(4, 2) + plus() + times()": 4,
        "avogadro / 1e23": 6.02214179,
        "piecewise(" + ", ".join(f"{k}, x < {k}" for k in range(300)) + ")": 124,
        "piecewise(1, x < 0)": np.nan,
        " + ".join(["x"] * 1000): 123_500,
    }.items(),
    ids=lambda x: str(x)[:30],
)
def test_mathml(formula, value):
    assert_allclose(run(values={"x": 123.5, "y": None}, rules={"y": formula})["y"], value, 1e-14)


def test_delay():
    result = run(values={"x": 1, "y": None}, rates={"x": "1"}, rules={"y": "delay(x, 2)"})
    assert_allclose(result["y"], np.maximum(T - 1, 1))


EVENTS = {
    "at or after": ([event("time >= 2", x=1)], [0, 0, 1, 1, 1, 1]),
    "only after": ([event("time > 2", x=1)], [0, 0, 0, 1, 1, 1]),
    "only after, by a clock": ([event("2 * clock > 4", x=1)], [0, 0, 0, 1, 1, 1]),
    "only after the start": ([event("growth > 1", x=1)], [0, 1, 1, 1, 1, 1]),
    "true from before": ([event("growth > 0", x=1)], [0] * 6),
    "true from the start": ([event("growth > 0", held=False, x=1)], [1] * 6),
    "all at once": ([event("time >= 2", y="x", x="y")], [0, 0, 7, 7, 7, 7]),
    "each time": ([event("sin(pi * time) > 0.5", x="x + 1")], [0, 1, 1, 2, 2, 3]),
    "values of the trigger": ([event("time >= 1", delay=1.5, x="clock")], [0, 0, 0, 1, 1, 1]),
    "values of the end": (
        [event("time >= 1", delay=1.5, early=False, x="clock")],
        [0, 0, 0, 2.5, 2.5, 2.5],
    ),
    "called off": ([event("1 < clock < 2", delay=1.5, persistent=False, x=1)], [0] * 6),
    "several under way": (
        [event("sin(2 * pi * time) < 0", delay=2.2, x="clock")],
        [0, 0, 0, 0.5, 1.5, 2.5],
    ),
    "by priority": (
        [event("time >= 2", priority=p, early=False, x=f"10 * x + {p}") for p in (1, 3, 2)],
        [0, 0, 321, 321, 321, 321],
    ),
    "a priority that an event changes": (
        [
            event("time >= 2", priority=5, x=1),
            event("time >= 2", priority="y", x=2),
            event("time >= 2", priority=9, y=0),
        ],
        [0, 0, 2, 2, 2, 2],
    ),
    "called off within the instant": (
        [
            event("time >= 2 && y > 0", priority=1, persistent=False, x=1),
            event("time >= 2", priority=2, y=0),
        ],
        [0] * 6,
    ),
    "triggered within the instant": (
        [
            event("time >= 2", priority=9, y=0),
            event("time >= 2", priority=8, y=7),
            event("y < 1", priority=1, x=1),
        ],
        [0, 0, 1, 1, 1, 1],
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_events(name):
    events, expected = EVENTS[name]
    values, rates = {"x": 0, "y": 7, "clock": 0, "growth": 1}, {"clock": "1", "growth": "growth"}
    assert_allclose(run(*events, values=values, rates=rates)["x"], expected, atol=1e-8)


def test_a_long_cascade_is_not_taken_for_endless_switching(monkeypatch):
    monkeypatch.setattr("epiframe.storage.sbml.reading.queue._EVENTS_PER_KEEPER", 1)
    ping = event("time >= 2 && y > 0 && x < 60", priority=1, early=False, x="x + 1", y=0)
    result = run(ping, event("y < 1", priority=2, y=1), values={"x": 0, "y": 1})
    assert result["x"].tolist() == [0, 0, 60, 60, 60, 60]


def test_a_dated_change_leaves_a_parameter_that_can_be_scaled():
    model = load(event("time >= 2", beta=0.2), **SIR)
    result = ef.simulate(model, 3, [ef.Intervention(ef.Scale("beta", 0.5), start=1)])
    assert result["beta"].tolist() == [0.5, 0.25, 0.1, 0.1]


@pytest.mark.parametrize("seed", range(10))
def test_drawn_files_agree_with_libroadrunner(seed):
    try:
        assert_read_right(drawn_file(seed))
    except ef.ModelError as error:
        assert "several times in one instant" in str(error)


def _with_math(create):
    return lambda model: getattr(model, create)().setMath(libsbml.parseL3Formula("x - 1 > 0"))


VALUES = {"values": {"x": 1, "y": None}}
REFUSED = {
    "algebraic rule on line": ([], VALUES | {"change": _with_math("createAlgebraicRule")}),
    "constraint on line": ([], VALUES | {"change": _with_math("createConstraint")}),
    "'infection' is fast": (
        [],
        SIR | {"level": (3, 1), "change": lambda x: x.getReaction(0).setFast(True)},
    ),
    "'recovery' has no kinetic law": (
        [],
        SIR | {"change": lambda x: x.getReaction(1).unsetKineticLaw()},
    ),
    "'y'.*factorial": ([], VALUES | {"rules": {"y": "factorial(x)"}}),
    "'y'.*'w'": ([], VALUES | {"rules": {"y": "w"}}),
    "needs 'y'": ([], VALUES | {"rates": {"x": "y"}}),
    "needs 'C'": ([], SIR | {"sizes": {"C": None}}),
    "each other: . -> . -> .": ([], VALUES | {"rules": {"y": "x", "x": "y"}}),
    "'x' in two ways": ([], VALUES | {"rules": {"x": "2"}, "initial": {"x": "3"}}),
    "'f' calls itself": (
        [],
        VALUES | {"functions": {"f": "lambda(a, f(a))"}, "rules": {"y": "f(x)"}},
    ),
    "changes 'S'.*has a rule": ([], SIR | {"rates": {"S": "1"}}),
    "length varies": ([], VALUES | {"rates": {"x": "1"}, "rules": {"y": "delay(x, x)"}}),
    "before day 0": ([], VALUES | {"rules": {"y": "delay(time, 1)"}}),
    "rateOf, before": ([], VALUES | {"rates": {"x": "1"}, "rules": {"y": "delay(rateOf(x), 1)"}}),
    "rate of 'x' is inf": ([], VALUES | {"rates": {"x": "1 / 0"}}),
    "'E1' and 'E2'.*random": ([event("time > 1", priority=1, x=k) for k in (1, 2)], VALUES),
    "'E1'.*delay varies": ([event("sin(time) > 0", delay="time", x=1)], VALUES),
}


@pytest.mark.parametrize("named", REFUSED)
def test_refused_by_name(named):
    events, given = REFUSED[named]
    with pytest.raises(ef.ModelError, match=f"^made_up.xml: .*{named}"):
        load(*events, **given)
