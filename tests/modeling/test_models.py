"""Declaring models: the naming rule, subclassing, and what is refused."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY
from pytest import approx

import epiframe as ef
from epiframe.models import SIR, SIRF


class Campus(SIRF):
    prevalence = SIRF.I / ef.N


class Latent(Campus):
    E = ef.Compartment()
    sigma = ef.Parameter(0.2)
    infection = ef.Infection("S", E, rate="i * kappa * (1 - p)", by="I")
    onset = ef.Flow(E, "I", rate=sigma)
    omega = 0.02


def final(model, days=20):
    return ef.simulate(model, days).states.iloc[-1]


def test_a_subclass_adds_replaces_and_revalues():
    model = Latent(kappa=4, I=10)
    assert list(model.compartments) == list("SEIRF")
    assert (model.kappa.value, model.I.initial, model.omega.value) == (4, 10, 0.02)
    assert model.omega.doc == SIRF.omega.doc
    assert SIRF().omega.value == 0.1
    result = ef.simulate(model, 40)
    np.testing.assert_allclose(result["N"], result.states[list("SEIR")].sum(axis=1))
    np.testing.assert_allclose(result["prevalence"], result["I"] / result["N"])
    assert result["F"].iloc[-1] / result["R"].iloc[-1] == approx(0.02 / 0.5)


def test_replacing_a_named_expression_reaches_those_who_use_it():
    class Parent(ef.Model):
        X = ef.Compartment(100)
        half = ef.Parameter(0.05)
        speed = 2 * half
        loss = ef.Flow(X, None, rate=1 * speed)

    class Child(Parent):
        speed = "4 * half"

    assert final(Parent())["X"] == approx(100 * math.exp(-2))
    assert final(Child())["X"] == approx(100 * math.exp(-4))
    assert final(Parent(loss=0.3))["X"] == approx(100 * math.exp(-6))


def test_mixins_and_diamonds():
    class Hospital:
        H = ef.Compartment()
        admission = ef.Flow("I", H, rate=0.01)
        discharge = ef.Flow(H, "R", rate=0.1)

    class Fast(SIR):
        gamma = 0.25

    class Vaccine(SIR):
        V = ef.Compartment()
        doses = ef.Flow("S", V, total=1)

    class All(Hospital, Fast, Vaccine):
        """A docstring, a description, a constant and a method are no parts."""

        description = "SIR with a hospital"
        BEDS = 30

        def beds(self):
            return self.BEDS

    model = All()
    assert list(model.compartments) == list("SIHRV")
    assert (model.gamma.value, model.beds(), model.description) == (0.25, 30, "SIR with a hospital")
    assert final(model).sum() == approx(1000)


def test_none_removes_a_part():
    model = SIRF(death=None)
    assert "death" not in model.flows
    assert not hasattr(model, "death")
    assert final(model)["F"] == 0
    with pytest.raises(ef.ModelError, match="Flow 'recovery'.*'gamma'"):
        SIRF(gamma=None)


def test_parts_made_outside_a_class_are_found_and_can_be_reused():
    pool, rate = ef.Compartment(100), ef.Parameter(0.1)
    loss = ef.Flow(pool, None, rate=rate)
    halt = ef.Intervention(ef.Set(rate, 0), when=pool <= 50)
    for model in (ef.Model(A=pool, k=rate, out=loss), ef.Model(B=pool, r=rate, gone=loss)):
        result = ef.simulate(model, 30, interventions=[halt])
        assert result.states.iloc[-1, 0] == approx(50)
        assert result.events["intervention"].iloc[0] == f"set {next(iter(model.parameters))}"


def test_a_subclass_may_have_its_own_constructor():
    class Town(SIR):
        def __init__(self, people):
            super().__init__(S=people - 1)
            self.people = people

    model = Town(500).replace(beta=0.3)
    assert (type(model), model.people, model.S.initial) == (Town, 500, 499)


def test_a_model_may_define_its_own_n():
    model = SIR(N=ef.Parameter(2000), S="N - 1001")
    np.testing.assert_allclose(final(model), final(SIR(beta=0.25)), rtol=1e-7)


def test_declared_objects_are_immutable():
    model, series = SIR(), pd.Series({0: 0.5})
    seasonal = SIR(beta=series)
    series[0] = 9.0
    assert ef.simulate(seasonal, 1).parameters["beta"].iloc[0] == 0.5
    for holder, name in (
        (model, "beta"),
        (model.beta, "value"),
        (ef.Intervention(), "start"),
        (ef.Euler(1), "dt"),
    ):
        with pytest.raises(AttributeError):
            setattr(holder, name, 1)
    with pytest.raises(TypeError):
        model.parameters["beta"] = 1


def test_models_survive_copying_and_pickling():
    model = Latent(kappa=5)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_series_equal(final(twin), final(model))


def test_nobody_is_infected_in_an_empty_population():
    assert list(final(SIR(S=0, I=0))) == [0, 0, 0]


def test_infectiousness_can_be_weighted():
    model = SIR(A=ef.Compartment(20), infection=ef.Infection("S", "I", rate=0.5, by="I + 0.5 * A"))
    assert ef.simulate(model, 0)["infection"].iloc[0] == approx(0.5 * 999 * 11 / 1020)


def test_equations_and_summary():
    equations = Latent().equations()
    assert "dE/dt = i * kappa * (1 - p) * S * I / N - sigma * E" in equations
    assert "dS/dt = -i * kappa * (1 - p) * S * I / N" in equations
    assert "N = S + E + I + R\nprevalence = I / N" in equations
    assert r"\frac{dF}{dt} &= \omega \, I" in equations._repr_latex_()
    assert "onset = Flow(E, I, rate=sigma)" in repr(Latent())
    assert (
        "dX/dt = -(a - b)"
        in ef.Model(
            X=ef.Compartment(),
            a=ef.Parameter(2),
            b=ef.Parameter(1),
            f=ef.Flow("X", None, total="a - b"),
        ).equations()
    )


def test_hundreds_of_compartments():
    parts = {f"C{k}": ef.Compartment(float(k == 0)) for k in range(300)}
    parts |= {f"f{k}": ef.Flow(f"C{k}", f"C{k + 1}", rate=1) for k in range(299)}
    model = ef.Model(**parts)
    assert final(model, 10)["C12"] == approx(math.exp(-10) * 10**12 / math.factorial(12))
    assert "C298 + C299" in model.equations()


def subclass(**body):
    return type("Variant", (SIR,), body)()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SIR(gama=0.2), "'gama'. Did you mean 'gamma'"),
        (lambda: subclass(gama=0.2), "Did you mean 'gamma'"),
        (lambda: SIR(bta="0.3 + 0.1 * cos(t)"), "Did you mean 'beta'"),
        (
            lambda: SIR(recovery=ef.Flow("I", "R", rate="gama")),
            "Flow 'recovery'.*Did you mean 'gamma'",
        ),
        (lambda: SIR(x=ef.Flow("I", "Q", rate=1)), "Flow 'x'.*'Q'"),
        (lambda: SIR(x=ef.Flow("I", "beta", rate=1)), "'beta' is not a compartment"),
        (lambda: SIR(x=ef.Flow("I", "I", rate=1)), "both I"),
        (lambda: SIR(x=ef.Flow("I", "R", rate=ef.Parameter(1))), "not a part of this model"),
        (lambda: SIR(t=ef.Parameter(1)), "'t' clashes"),
        (lambda: SIR(r0=ef.Parameter(1)), "'r0' clashes"),
        (lambda: SIR(**dict.fromkeys("AB", ef.Compartment())), "'A' and 'B' clash"),
        (lambda: SIR(**{"=1+1": ef.Compartment()}), "cannot name a part"),
        (lambda: SIR(N=1e6), "sum of the living"),
        (lambda: SIR(I=-1), "Compartment 'I'.*negative"),
        (lambda: SIR(I=math.nan), "Compartment 'I'.*NaN"),
        (lambda: SIR(I="S / 100"), "Compartment 'I'.*not compartments"),
        (lambda: SIR(I=pd.Series([1.0, 2.0])), "Compartment 'I'"),
        (lambda: SIR(beta=-1), "Parameter 'beta'.*negative"),
        (lambda: SIR(beta=math.inf), "Parameter 'beta'.*finite"),
        (lambda: SIR(beta=[1, 2]), "Parameter 'beta'"),
        (lambda: SIR(beta={"old": 1}), "Parameter 'beta'.*stratif"),
        (lambda: DECAY.replace(k=-1), "Flow 'loss'.*k.*negative"),
        (lambda: SIRF(i=1.5), r"Parameter 'i'.*bounds \(0, 1\)"),
        (lambda: SIRF(i=pd.Series({0: 0.1, 5: 2})), "Parameter 'i'.*bounds"),
        (lambda: SIR(beta=pd.Series({0: 0.1, 5: np.nan})), "Parameter 'beta'.*nan at 5"),
        (lambda: SIR(beta="2 * gamma", gamma="beta / 2"), "circular: beta -> gamma -> beta"),
        (lambda: SIR(recovery="recovery / 2"), "circular"),
        (lambda: SIR(policy=ef.Scale("beta", 0.5)), "is an action"),
        (lambda: ef.Flow("I", "R"), "exactly one"),
        (lambda: ef.Flow("I", "R", rate=1, total=1), "exactly one"),
        (lambda: ef.Flow(None, "S", rate=1), "give total"),
        (lambda: ef.Parameter(1, bounds=(2, 1)), "bounds"),
        (ef.Model, "no compartments"),
        (lambda: ef.simulate(SIR, 10), r"SIR\(\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ef.ModelError, match=message):
        mistake()
