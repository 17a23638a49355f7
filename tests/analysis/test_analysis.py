"""Reproduction numbers, final sizes and equilibria against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq

import epiframe as ef
from epiframe import Compartment, Flow, Infection
from epiframe.models import SEIR, SIR, SIRF, SIRS, SIS, Pertussis

MU = 0.01
silent = pytest.mark.filterwarnings("error::UserWarning")


def with_births(model):
    deaths = {f"death_{name}": Flow(name, None, rate=MU) for name in model.compartments}
    return model.replace(births=Flow(None, "S", total=MU * ef.N), **deaths)


class Malaria(ef.Model):
    Sh, Ih = Compartment(990), Compartment(10)
    Sv, Ev, Iv = Compartment(4900), Compartment(), Compartment(100)
    hosts = Sh + Ih
    bites = Infection(Sh, Ih, rate=0.3 * 0.5, by=Iv, population=hosts)
    feeds = Infection(Sv, Ev, rate=0.3 * 0.4, by=Ih, population=hosts)
    incubation = Flow(Ev, Iv, rate=0.1)
    recovery = Flow(Ih, Sh, rate=0.05)
    hatching = Flow(None, Sv, total=0.1 * (Sv + Ev + Iv))
    dies_s, dies_e, dies_i = (Flow(stage, None, rate=0.1) for stage in (Sv, Ev, Iv))


ASYMPTOMATIC = SEIR(
    A=Compartment(),
    infection=Infection("S", "E", rate="beta", by="I + 0.5 * A"),
    onset="0.6 * sigma",
    silent=Flow("E", "A", rate="0.4 * sigma"),
    clearing=Flow("A", "R", rate=0.25),
)
CHOLERA = SIR(
    B=Compartment(alive=False),
    infection=Infection("S", "I", rate=1e-4, by="B", population=1),
    shedding=Flow(None, "B", total="2 * I"),
    decay=Flow("B", None, rate=0.5),
)
LEAKY = SIR(S=699, V=Compartment(300), breakthrough=Infection("V", "I", rate="0.1 * beta"))


@pytest.mark.parametrize(
    ("model", "r0"),
    [
        (SIS(), 5),
        (SIRS(R=500), 5),
        (SIR(beta=0), 0),
        (SIR(recovery=None), math.inf),
        (SIR(beta=lambda s: 0.3), 3),
        (SIR(imports=Flow(None, "I", total=3)), 5),
        (with_births(SEIR()), 0.5 * 0.2 / (0.2 + MU) / (0.125 + MU)),
        (
            with_births(SEIR(onset=Flow("E", "I", rate=0.2, stages=3))),
            0.5 * (0.6 / (0.6 + MU)) ** 3 / (0.125 + MU),
        ),
        (ASYMPTOMATIC, 0.5 * (0.6 / 0.125 + 0.4 * 0.5 / 0.25)),
        (Malaria(), math.sqrt(0.15 * 0.12 * 5 * 0.5 / (0.05 * 0.1))),
        (CHOLERA, 1e-4 * 1000 * 2 / (0.5 * 0.1)),
    ],
)
@silent
def test_r0(model, r0):
    assert model.r0() == approx(r0, rel=1e-7)


def test_r0_at_a_given_state():
    assert LEAKY.r0(at={"S": 700, "V": 300}) == approx(5 * 0.73)
    assert SIRS().r0(at=SIRS().equilibrium()) == approx(1)


def test_plain_flows_need_the_infected_named():
    model = SEIR(infection=Flow("S", "E", rate="beta * I / (S + E + I + R)"))
    with pytest.raises(ef.ModelError, match=r"infected=\["):
        model.r0()
    assert model.r0(infected=["E", model.I]) == approx(4)
    assert model.herd_immunity_threshold(["E", "I"]) == approx(0.75)
    assert SIR(beta=0.05).herd_immunity_threshold() == 0


@pytest.mark.parametrize("beta", [0.15, 0.3, 1.0])
def test_final_size(beta):
    model = SEIR(beta=beta, S=1e9, I=1)
    r0 = model.r0()
    escaped = brentq(lambda s: math.log(s) + r0 * (1 - s), 1e-9, 1 / r0, xtol=1e-15)
    assert ef.simulate(model, 5000)["S"].iloc[-1] / 1e9 == approx(escaped, rel=1e-6)
    assert model.equilibrium()["S"] / 1e9 == approx(escaped, rel=1e-6)


def test_rt_uses_the_state_and_the_values_in_force():
    rules = [
        ef.Intervention(ef.Scale("infection", 0.5), start=5, ramp=4),
        ef.Intervention(ef.Set("gamma", 0.9), start=12),
    ]
    result = ef.simulate(SIRF(), 20, interventions=rules)
    cut = 1 - 0.5 * np.clip((result.time - 5) / 4, 0, 1)
    np.testing.assert_allclose(result.rt, 1.5 * cut * result["S / N / (gamma + omega)"], rtol=1e-9)


def test_endemic_equilibria():
    assert dict(SIS().equilibrium()) == approx({"S": 200, "I": 800})
    model = with_births(SEIR())
    assert model.equilibrium()["S"] == approx(1e6 / model.r0())
    assert model.equilibrium()["I"] == approx(1e6 * MU * (model.r0() - 1) / 0.5)
    assert list(with_births(SIR(beta=0.05)).equilibrium()) == approx([1000, 0, 0], abs=1e-6)
    np.testing.assert_allclose(
        Malaria().equilibrium(), ef.simulate(Malaria(), 5000).states.iloc[-1], rtol=1e-6
    )


@pytest.mark.parametrize(
    "model", [Pertussis(), Pertussis(kappa=50), Pertussis(nu=0.933), Pertussis(I=0)]
)
def test_an_equilibrium_stays_put_even_inside_a_cycle(model):
    equilibrium = model.equilibrium()
    assert equilibrium["I"] > 1
    np.testing.assert_allclose(
        ef.simulate(model.replace(**equilibrium), 500).states.iloc[-1], equilibrium, rtol=1e-6
    )


def test_a_growing_population_has_no_equilibrium():
    with pytest.raises(ef.ModelError, match="no equilibrium"):
        SIR(births=Flow(None, "S", total=5)).equilibrium()


def strains(first, second, seeded, **parts):
    """Two strains that share their susceptibles, in either order."""
    own = {
        "I1": Compartment(10 * ("1" in seeded)),
        "I2": Compartment(10 * ("2" in seeded)),
        "one": Infection("S", "I1", rate=first),
        "two": Infection("S", "I2", rate=second),
    }
    recoveries = {f"from_{name}": Flow(name, "R", rate=0.1) for name in ("I1", "I2")}
    return ef.Model(
        S=Compartment(10_000 - 10 * len(seeded)), R=Compartment(), **own, **recoveries, **parts
    )


def risk_classes(order):
    parts = {"L": Compartment(8990), "H": Compartment(1000), "I": Compartment(10)}
    parts |= {"low": Infection("L", "I", rate=0.05), "high": Infection("H", "I", rate=1.5)}
    return ef.Model(**dict(list(parts.items())[::order]), recovery=Flow("I", None, rate=0.1))


VECTORS = SIR(
    S=999,
    Sv=Compartment(5000, alive=False),
    Iv=Compartment(alive=False),
    infection=Infection("S", "I", rate=0.15, by="Iv"),
    feeding=Infection("Sv", "Iv", rate=0.15, by="I"),
    turnover=Flow("Iv", "Sv", rate=0.1),
)
VACCINATED = {"V": Compartment(300), "breakthrough": Infection("V", "I", rate=0.08)}


@silent
def test_who_is_susceptible():
    empty = VACCINATED | {"V": Compartment(0), "waning": Flow("V", "S", rate=0.005)}
    assert SIR(beta=0.4, **empty).r0() == approx(4)
    for rate in (0.1, 0.6):  # the recovered are left out
        again = SIR(R=500, later=Compartment(), again=Infection("R", "later", rate=rate, by="I"))
        assert again.r0() == approx(5)
    assert SIRS(R=500, again=Infection("R", "I", rate=0.1)).r0() == approx(5)
    assert SIR(S=599, R=400).r0(at="start") == approx(3)


@silent
@pytest.mark.parametrize(
    ("model", "r0"),
    [
        (risk_classes(1), 15),
        (risk_classes(-1), 15),
        (LEAKY, 5),
        (SIRS(**VACCINATED), 5),
        (SIS(doses=Flow("S", "V", rate=0.01), **VACCINATED), 5),
    ],
)
def test_several_classes_of_susceptibles(model, r0):
    with pytest.warns(ef.ModelWarning, match="most susceptible.*at='start'"):
        assert model.r0() == approx(r0)
    assert risk_classes(1).r0(at="start") == approx(1.9515, abs=5e-5)


@silent
def test_vectors_that_are_not_alive():
    assert VECTORS.r0() == approx(3.3541, abs=5e-5)
    assert VECTORS.herd_immunity_threshold() == approx(0.9111, abs=5e-5)
    with pytest.warns(ef.ModelWarning, match="2 populations.*hosts="):
        Malaria().herd_immunity_threshold()
    assert Malaria().herd_immunity_threshold(hosts=["Sh", "Ih"]) == approx(1 - Malaria().r0() ** -2)
    reservoir = VECTORS.replace(among=Infection("Sv", "Iv", rate=0.3, population="Sv + Iv"))
    with pytest.warns(ef.ModelWarning, match="cannot suffice"):
        assert reservoir.herd_immunity_threshold() == 1


@silent
def test_rt_counts_the_strains_that_have_been_present():
    arrival = ef.Intervention(ef.Move("S", "I2", count=1), start=30)
    result = ef.simulate(strains(0.15, 0.4, "1"), 40, [arrival])
    np.testing.assert_allclose(result.rt, np.where(result.time < 30, 1.5, 4) * result["S / N"])
    assert ef.simulate(strains(0.15, 0.4, ""), 0).rt.item() == approx(4)


@silent
@pytest.mark.parametrize(
    ("betas", "seeded", "expected"),
    [
        ((0.3, 0.5), "12", {"S": 2000, "I1": 0, "I2": 727.27}),
        ((0.5, 0.3), "12", {"S": 2000, "I1": 727.27, "I2": 0}),
        ((0.3, 0.5), "1", {"S": 3333.33, "I1": 606.06, "I2": 0}),
        ((0.3, 0.5), "", {"S": 2000, "I1": 0, "I2": 727.27}),
    ],
)
def test_the_equilibrium_that_the_start_leads_to(betas, seeded, expected):
    found = strains(*betas, seeded, waning=Flow("R", "S", rate=0.01)).equilibrium()
    assert found[list(expected)].to_dict() == approx(expected, abs=0.005)


@silent
def test_an_endemic_equilibrium_that_the_start_misses():
    needs_many = SIS(infection=Infection("S", "I", rate="0.05 + I / N"))
    endemic = needs_many.replace(S=500, I=500).equilibrium()
    assert endemic["I"] == approx(1000 * max(np.roots([1, -0.95, 0.05])))
    with pytest.warns(ef.ModelWarning, match="dies out"):
        assert dict(needs_many.equilibrium()) == approx(dict(endemic))


@silent
@pytest.mark.parametrize("analysis", ["r0", "equilibrium", "herd_immunity_threshold"])
@pytest.mark.parametrize(
    "beta", ["0.09 * (1 + 0.4 * cos(2 * pi * t / 365))", lambda s: 0.2 + s.t, pd.Series([0.2, 0.1])]
)
def test_an_analysis_of_parameters_that_move_with_time(analysis, beta):
    with pytest.warns(ef.ModelWarning, match="beta as on day 0"):
        getattr(SIRS(beta=beta), analysis)()
    assert SIRS(omega="0.01 * (1 + cos(t))").r0() == approx(5)


@silent
def test_a_further_route_of_infection_written_as_a_plain_flow():
    water = {"W": Compartment(alive=False), "drinking": Flow("S", "I", rate="1e-4 * W")}
    water |= {"shedding": Flow(None, "W", total="0.5 * I"), "decay": Flow("W", None, rate=0.25)}
    assert SIR(beta=0.05, **water).r0() == approx(2.5)
    again = SIR(S=599, R=400, again=Flow("R", "I", rate="0.2 * I / N"))
    assert (again.r0(), ef.simulate(again, 0).rt.item()) == approx((5, 3.795))


DEATHS = {f"death_{name}": Flow(name, None, rate=0.01) for name in "SIR"}
FILLING = SIR(S=99, infection=Infection("S", "I", rate=4e-4, population=1), **DEATHS)


@silent
@pytest.mark.parametrize(
    ("model", "message", "r0"),
    [
        (SIR(S=499, V=Compartment(500), beta=0.4), "No flow joins V to S.*it is 4", 2),
        (FILLING.replace(births=Flow(None, "S", total=10)), "how many are in S", 0.04 / 0.11),
    ],
)
def test_a_disease_free_state_that_is_in_doubt(model, message, r0):
    with pytest.warns(ef.ModelWarning, match=message):
        assert model.r0() == approx(r0)
    assert model.r0(at="start") == approx(r0)
    assert risk_classes(1).herd_immunity_threshold(at="start") == approx(1 - 1 / 1.95145, abs=1e-5)


@silent
def test_a_population_that_dies_out_has_no_endemic_equilibrium():
    model = SIRS(S=19_960, I=40, D=Compartment(alive=False), death=Flow("I", "D", rate=0.002))
    aged = model.stratify("age", {"a": 8000, "b": 12_000}, [[0.5, 0.6], [0.4, 0.9]])
    assert aged.equilibrium().to_dict() == approx({"S": 0, "I": 0, "R": 0, "D": 20_000}, abs=1e-3)
