"""What names mean among groups: known answers, and a warning wherever two readings differ."""

import math
import warnings

import numpy as np
import pytest
from helpers import DECAY, STOCHASTIC, each, exact
from pytest import approx

import epiframe as ef
from epiframe import Compartment, Flow, Infection, Intervention, Move, Parameter
from epiframe.models import SIR, KermackMcKendrick

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AGES = {"y": 20_000, "o": 80_000}
PLAIN = SIR(S=99_900, I=100, beta=0.15, ifr=Parameter(0), cost=Parameter(0))
AGED = PLAIN.stratify("age", AGES, [[3, 1], [0.25, 1]]).replace(
    gamma={"y": 0.2, "o": 0.1}, ifr={"y": 0.001, "o": 0.05}, cost={"y": 1, "o": 10}
)
MIXED = PLAIN.stratify("age", AGES)
REGIONS = SIR(I=0, beta=0, mu=Parameter(0)).stratify("age", {"young": 600, "old": 400})
REGIONS = REGIONS.stratify("region", {"n": 800, "s": 200}).replace(mu={"n": 0.01, "s": 0.05})


def outcome(measured, model=AGED):
    return ef.simulate(model, 60, outcomes={"x": measured}).outcomes["x"]


def on_day_0(model, name, *axes, actions=(), **options):
    rules = [Intervention(*actions)] if actions else []
    return list(ef.simulate(model, 0, rules, **options).by(*axes)[name].iloc[0])


def test_outcomes_by_group():
    assert outcome(ef.Total("infection").sel(age="o")) == approx(49_433.34, abs=0.01)
    assert outcome(AGED.ifr * ef.Total("infection")) == approx(2490.54, abs=0.01)
    assert outcome(ef.Final("ifr") * ef.Total("infection")) == approx(2490.54, abs=0.01)
    assert outcome(ef.Total("ifr * infection")) == approx(2490.54, abs=0.01)
    assert outcome(ef.Integral("I") * AGED.cost) == approx(outcome(ef.Integral("cost * I")))
    assert outcome(ef.Peak("I").sel(age="y")) == outcome(ef.Peak("I.sel(age='y')"))
    with pytest.raises(ef.ModelError, match="not kept by group"):
        outcome(ef.Spend().sel(age="y"))


@pytest.mark.parametrize(
    "spelling",
    [
        "-cost * I",
        "cost * (0 - I)",
        lambda s: -s.cost * s.I,
        lambda s: sum([s.I]) * -abs(s.cost),
        lambda s: -np.sqrt(s.cost**2) * s.I,
        lambda s: -s.cost * (s.I.sel(age="y") + s["I.sel(age='o')"]),
    ],
)
def test_a_function_reads_a_product_as_a_string_does(spelling):
    assert ef.simulate(AGED, 60)[spelling].iloc[-1] == approx(-74_939.53, abs=0.01)


@each([ef.Adaptive(), *STOCHASTIC])
@pytest.mark.parametrize("amount", [{"fraction": 0.5}, {"count": 500}])
def test_a_move_keeps_the_axes_that_neither_end_names(solver, amount):
    model = SIR(S=1000, I=0).stratify("age", {"young": 900, "old": 100})
    model = model.stratify("vax", {"no": 1000, "yes": 0})
    move = Move("S.sel(vax='no')", "S.sel(vax='yes')", **amount)
    found = on_day_0(model, "S", "age", "vax", actions=[move], solver=solver, seed=1)
    assert found == approx([450, 450, 50, 50])
    only_old = Move("S.sel(vax='no', age='old')", "S.sel(vax='yes')", fraction=1)
    assert on_day_0(model, "S", actions=[only_old]) == approx([900, 0, 0, 100])


@pytest.mark.parametrize(
    ("total", "expected"),
    [
        ("mu * N", [8, 10]),
        (lambda s: s.mu * s.N, [8, 10]),
        ("mu * N.sel(age='old')", [3.2, 4]),
        ("mu * N + 5", [12, 11]),
        (5, [4, 1]),
    ],
)
def test_births_stay_in_their_region(total, expected):
    model = REGIONS.replace(births=Flow(None, "S.sel(age='young')", total=total))
    assert on_day_0(model, "births", "region") == approx(expected)
    assert on_day_0(model, "births", "age") == approx([sum(expected), 0])
    born = ef.simulate(model, 1e-6, record_every=1e-6).by("region").flows["births"]
    assert list(1e6 * born.iloc[0]) == approx(expected)


@pytest.mark.parametrize(
    ("source", "total", "expected"),
    [
        ("S.sel(age='o')", "0.01 * S", [0, 799.2]),
        ("S.sel(age='o')", "10 * cost", [0, 100]),
        ("S", "300 * (t >= 0 * cost)", [60, 240]),
        ("S", lambda s: 300 if s.I > 0 else 0, [60, 240]),
        ("S", lambda s: 300 * math.exp(-s.R / s.N), [60, 240]),
        ("S", ef.N * (lambda s: 0.001), [20, 80]),
        ("S", "sqrt(N * N) / 1000", [20, 80]),
    ],
)
def test_whose_people_a_total_is(source, total, expected):
    model = AGED.replace(doses=Flow(source, "R", total=total))
    assert on_day_0(model, "doses") == approx(expected)


def test_those_selected_as_infectious_stay_in_their_groups():
    model = AGED.replace(infection=Infection("S", "I", rate=1, by="I.sel(age='o')"))
    assert on_day_0(model, "infection / S") == approx([0.001, 0.001])
    as_share = AGED.replace(infection=Infection("S", "I", rate=1, by="I / N", population=1))
    assert on_day_0(as_share, "infection / S") == approx([0.004, 0.00125])


@pytest.mark.parametrize("layers", [[None, None], [["a", "b"], ["b", "c"]]])
def test_contacts_on_two_axes_are_scaled_once(layers):
    model = SIR()
    for axis, names in zip("xy", layers, strict=True):
        contacts = np.ones((2, 2)) if names is None else dict.fromkeys(names, np.ones((2, 2)))
        model = model.stratify(axis, {f"{axis}0": 500, f"{axis}1": 500}, contacts)
    halved = on_day_0(model, "infection", actions=[ef.Scale(ef.contacts(), 0.5)])
    assert halved == approx([x / 2 for x in on_day_0(model, "infection")])


def test_parameters_that_are_people():
    model = MIXED.replace(twice=Parameter("2 * I"), I0=Parameter({"y": 10, "o": 0}), I="I0")
    assert on_day_0(model, "I") == [10, 0]
    assert ef.simulate(model, 0)["twice"].item() == 20


def test_counts_of_sums_of_flows():
    model = AGED.replace(both="infection + recovery")
    result = ef.simulate(model, 20, outcomes=[ef.Total("both.sel(age='o')")])
    passed = result.flows.sum(axis=1)
    assert result["cumulative(infection + recovery)"].iloc[-1] == approx(passed.sum())
    assert result["recent(both, 7)"].iloc[-1] == approx(passed.iloc[-7:].sum())
    assert result.outcomes.item() == approx(
        result.by("age").flows.xs("o", axis=1, level=1).sum().sum()
    )
    for wrong in ("t * infection", "infection * recovery", "infection + I", "infection + 1"):
        with pytest.raises(ef.ModelError, match="flow"):
            outcome(ef.Total(wrong))


def run(model, *rules, **options):
    return lambda: ef.simulate(model, 50, rules, seed=1, **options)


def shielding(rate, **parts):
    return run(MIXED.replace(shielding=Flow("S", "R", rate=rate), **parts))


def dosing(total, **parts):
    model = SIR(S=10_000, I=0, V=Compartment(), doses=Flow("S", "V", total=total), **parts)
    return model.stratify("age", {"big": 9000, "small": 1000})


SEEDED = SIR(I0=Parameter(1), I="I0").stratify("age", {"y": 2e6, "o": 8e6})
AWARE = SIR(A=Compartment(0.4, alive=False))
FEW_LEFT = {"S": {"small": 100}, "R": {"small": 900}}
EXITS = {"loss": Flow("X", None, rate=0.03, stages=4), "other": Flow("X", None, rate=0.07)}
CAPACITY = Parameter({"y": 4000, "o": 16_000})
# What warns, what the warning says, and ways to write what was meant.
DOUBTS = {
    "an initial value after rescaling": (
        run(SEEDED.replace(I0=10)),
        "'I'.*I0 has changed since stratify",
        run(SEEDED),
        run(SEEDED.replace(I0=10, I="I0")),
        run(SIR(S="1 - i", I="i", i=Parameter(0.01)).stratify("age", AGES).replace(i=0.02)),
    ),
    "a varied initial value": (
        lambda: ef.Experiment(SEEDED, vary={"I0": [1, 10]}).run(1),
        "I0 has changed",
    ),
    "a fixed population after rescaling": (
        run(SIR(N=Parameter(1000)).stratify("age", AGES)),
        "'infection'.*100 times as fast",
        run(SIR(N=Parameter(1000)).stratify("age", AGES).replace(N=100_000)),
        run(KermackMcKendrick().stratify("age", AGES).replace(beta=3e-5)),
    ),
    "a threshold in a rate": (
        shielding("where(I > 20000, 0.02, 0.002)"),
        r"'shielding'.*I > 20000 reads each group's own.*I.sel\(age=...\)",
        shielding("where(I.sel(age=...) > 20000, 0.02, 0.002)"),
        shielding("where(I / N > 0.2, 0.02, 0.002)"),
        shielding("where(I > capacity, 0.02, 0.002)", capacity=CAPACITY),
    ),
    "a threshold in a function": (
        shielding("fear", fear=Parameter(lambda s: 0.02 if s.I > 20_000 else 0.002)),
        "'shielding'.*each group's own",
        shielding(lambda s: 0.02 if s.I.sel(age=...) > 20_000 else 0.002),
    ),
    "a function that reads people only later": (
        shielding(lambda s: 1e-6 * s.I if 10 < s.t < 20 else 0),
        "'shielding'.*each group's own",
    ),
    "people turned into a float": (
        lambda: ef.simulate(AGED, 1)[lambda s: s.cost * float(s.I)],
        "cost differs",
    ),
    "a parameter that is clipped": (
        lambda: ef.simulate(AGED, 1)[lambda s: np.interp(s.cost, [0, 2], [0, 1]) * s.I],
        "cost differs",
    ),
    "a parameter among the divisors": (
        lambda: ef.simulate(AGED, 1)["I / (gamma * N)"],
        "either of the people",
        lambda: ef.simulate(AGED, 1)["I / gamma / N"],
    ),
    "people handed to math": (
        shielding(lambda s: 0.01 * math.exp(-s.I / 1000)),
        "'shielding'.*math",
        shielding(lambda s: 0.01 * math.exp(-s.I / s.N)),
    ),
    "a supply that goes unused": (
        run(dosing(100).replace(**FEW_LEFT)),
        "'doses'.*unused.*allocate",
        run(dosing(100)),
        run(dosing("pace", pace=Parameter(0)).replace(pace={"big": 90, "small": 10}, **FEW_LEFT)),
    ),
    "the same in a stochastic experiment": (
        lambda: ef.Experiment(dosing(100).replace(**FEW_LEFT), solver=ef.Gillespie()).run(50),
        "'doses'.*unused",
    ),
    "a group that began empty": (
        run(
            DECAY.replace(loss=Flow("X", None, total=1)).stratify(
                "g", {"a": 1000, "b": 0}, moves=[[0, 0.01], [0, 0]]
            )
        ),
        "'loss'.*passes a group by",
    ),
    "a level in groups": (run(AWARE.stratify("age", AGES)), "'A'.*level.*Variable", run(AWARE)),
    "a level by chance": (run(AWARE, solver=ef.Gillespie()), "'A'.*whole.*Variable"),
    "stages beside another exit": (
        run(DECAY.replace(**EXITS)),
        "'loss'.*branch",
        run(DECAY.replace(**EXITS).replace(loss=0.2, other=1e-4)),
    ),
    "a mean threshold": (
        run(AGED, Intervention(when="I > 100 * cost")),
        r"cost differs.*cost.sel\(age=...\)",
        run(AGED, Intervention(when="I > 100 * cost.sel(age=...)")),
        run(AGED.replace(cost={"y": 10}), Intervention(when="I > 100 * cost")),
    ),
    "a mean that meets people": (
        lambda: outcome(AGED.cost * ef.Peak("I")),
        "'x'.*cost differs",
        lambda: outcome(ef.Final("2 * cost + 1")),
    ),
    "a parameter handed to math": (
        lambda: ef.simulate(AGED, 1)[lambda s: math.exp(s.ifr) * s.I],
        "ifr differs",
    ),
    "two factors of people": (
        lambda: ef.simulate(AGED, 1)["cost * S * I"],
        "either of the people",
        lambda: ef.simulate(AGED, 1)["(cost * S).sel(age=...) * I"],
    ),
    "a parameter that changes, in an outcome": (
        run(
            PLAIN,
            Intervention(ef.Set("ifr", 1), start=9),
            outcomes=[PLAIN.ifr * ef.Total("infection")],
        ),
        "ifr changes over the run",
    ),
    "a total beside a selection": (
        run(MIXED, Intervention(Move("S.sel(age='o')", "R", count="0.1 * S"))),
        "added up over the others too",
        run(MIXED, Intervention(Move("S.sel(age='o')", "R", count="0.1 * S.sel(age='o')"))),
    ),
    "a selection on one of two axes": (
        run(REGIONS.replace(beta="(I / N).sel(age='old')")),
        "every region",
        run(REGIONS.replace(beta="(I / N).sel(age='old', region=...)")),
    ),
    "people by one of two axes": (
        run(
            REGIONS.replace(
                pace=Parameter({"old": 2, "young": 0}), doses=Flow("S", "R", total="pace")
            )
        ),
        "every region gets the whole",
        run(REGIONS.replace(doses=Flow("S.sel(age='old')", "R", total=2))),
    ),
    "a share by label": (
        run(AGED.replace(doses=Flow("S", "R", total="300 * ifr"))),
        "ifr looks like a share",
    ),
    "lists at both ends": (
        run(
            SIR().stratify("age", dict.fromkeys("abc", 500)),
            Intervention(Move("S.sel(age=['a', 'b'])", "S.sel(age=['b', 'c'])", fraction=1)),
        ),
        "pools people",
    ),
}


@pytest.mark.parametrize("case", DOUBTS.values(), ids=DOUBTS)
def test_a_doubt_warns_once_at_the_users_line_and_can_be_ended(case):
    doubtful, message, *meant = case
    with pytest.warns(ef.ModelWarning, match=message) as caught:
        doubtful()
    assert [warning.filename for warning in caught] == [__file__]
    for silent in meant:
        silent()


def test_a_doubt_changes_no_number():
    with warnings.catch_warnings(action="ignore"):
        assert ef.simulate(SEEDED.replace(I0=10), 0)["I"].item() == approx(99_108, abs=0.5)
        assert ef.simulate(dosing(100).replace(**FEW_LEFT), 50)["V"].iloc[-1] == approx(4600)
    whole_supply = dosing(100).replace(doses="100 * S / S.sel(age=...)", **FEW_LEFT)
    assert ef.simulate(whole_supply, 50)["V"].iloc[-1] == approx(5000)


def test_a_rate_that_is_all_rounding_at_first():
    def hill(x):
        return 1 - 1 / (1 + x**4)

    inflows = {
        f"to_{x}": Flow(None, x, total=f"1 - 1 / (1 + {y} ** 4)") for x, y in ["At", "BA", "DB"]
    }
    model = ef.Model(**{name: Compartment() for name in "ABD"}, **inflows)
    expected = exact(lambda t, y: [hill(t), hill(y[0]), hill(y[1])], [0, 0, 0], 10).y[2, -1]
    assert expected == approx(6.7547256, abs=1e-7)
    assert ef.simulate(model, 10)["D"].iloc[-1] == approx(expected, abs=1e-6)
    assert ef.Experiment(model).run(10).outcomes["final_D"].item() == approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", [ef.Adaptive(), ef.Stiff(), ef.BackwardEuler(1)], ids=repr)
@pytest.mark.parametrize("imports", [0, 1e9])
def test_a_stall_is_blamed_on_the_flow_that_blows_up(solver, imports):
    parts = {"imports": Flow(None, "R", total=imports), "boom": Flow(None, "I", total="I**2")}
    with pytest.raises(ef.SimulationError, match=r"(?=.*day 0\.[01]).*'boom'"):
        ef.simulate(ef.models.SEIR(**parts), 100, solver=solver)


def test_flat_sums_of_any_length():
    parts = {f"x{k}": Compartment(k) for k in range(500)}
    model = ef.Model(
        **parts, text=" + ".join(parts), built=sum(parts.values()), signs=" - ".join(parts)
    )
    assert list(ef.simulate(model, 0).derived.iloc[0]) == [124_750] * 3 + [-124_750]


@pytest.mark.parametrize("groups", [None, {"a": 1000, "b": 3000}])
def test_a_model_long_enough_to_be_compiled_in_parts(groups):
    parts = {f"x{k}": Compartment(10) for k in range(400)}
    flows = {f"f{k}": Flow(f"x{k}", f"x{k + 1}", rate="0.5 * N / N") for k in reversed(range(399))}
    model = ef.Model(**parts, **flows)
    final = ef.simulate(model.stratify("g", groups) if groups else model, 2).states.iloc[-1]
    assert list(final[["x0", "x1", "x200", "x399"]]) == approx([10 / math.e, 20 / math.e, 10, 20])


def test_a_long_chain_of_total_flows_declared_backwards():
    parts = {f"x{k}": Compartment(100 * (k == 0)) for k in range(120)}
    flows = {f"f{k}": Flow(f"x{k}", f"x{k + 1}", total=5 + k) for k in reversed(range(119))}
    assert ef.simulate(ef.Model(**parts, **flows), 4)["x119"].iloc[-1] == approx(20)


def test_a_variable_is_not_shared_along_one_axis():
    with pytest.raises(ef.ModelError, match="shared is True"):
        ef.Variable(0, shared="region")


def test_a_function_that_reads_nothing_by_group_does_not_differ_between_groups():
    def run(season, beta, count):
        model = AGED.replace(season=Parameter(season), beta=beta, foi="beta * S * I / N")
        rules = [
            Intervention(ef.Scale("cost", "beta / 2", follow=False), when="beta < 0.15"),
            Intervention(Move("S", "R", count=count), start=1),
        ]
        result = ef.simulate(model, 3, rules, outcomes={"x": ef.Peak("exp(beta)")})
        tables = result.parameters, result.derived, result.states
        return [result.outcomes["x"], *np.hstack(tables)[-1]]

    functions = lambda s: np.cos(s.t), lambda s: 0.1 + 0.1 * s.season, lambda s: 1e3 * s.beta
    assert run(*functions) == approx(run("cos(t)", "0.1 + 0.1 * season", "1e3 * beta"), rel=1e-6)


@pytest.mark.parametrize(
    "beta",
    [
        lambda s: 0.15 * np.exp(-s.I / s.N),  # the same for all on day 0
        lambda s: 0.15 if s.t < 4.5 or s.t > 7.5 else 0.1 + s.ifr,
        lambda s: 0.15 if s.t < 4.5 else 0.1 if s.R / s.N > 7e-4 else 0.2,
    ],
)
def test_a_function_that_comes_to_differ_between_groups_still_warns(beta):
    model = AGED.replace(beta=beta)
    with pytest.warns(ef.ModelWarning, match="beta differs between groups"):
        ef.simulate(model, 9, [Intervention(when="beta < 0.01")])
    with pytest.warns(ef.ModelWarning, match="beta differs between groups"):
        ef.simulate(model, 100)["exp(beta)"]
