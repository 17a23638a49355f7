"""Reproduction numbers, final sizes and equilibria against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import epiframe as ef
from epiframe import Compartment, Flow, Infection
from epiframe.models import SEIR, SIR, SIRF, SIRS, SIS, Pertussis

MU = 0.01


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
        (SIR(beta="0.5 * (1 + 0.2 * cos(t))"), 6),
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
        (LEAKY, 5),
    ],
)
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
    escaped = -lambertw(-r0 * math.exp(-r0)).real / r0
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
