"""What is copied from a differential equation, and means something else here, warns."""

import pytest
from numpy.testing import assert_allclose

import epiframe as ef
from epiframe.models import SEIR, SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TOWN = SIR(S=99_990, I=10, beta=0.5, gamma=0.2, force="beta * I / N", cases="force * S")
MODELS = [TOWN, TOWN.replace(S=0.99, I=0.01), TOWN.stratify("age", {"y": 3e4, "o": 7e4})]


@pytest.mark.parametrize("model", MODELS, ids=["people", "shares", "strata"])
@pytest.mark.parametrize(
    ("name", "ends", "term"),
    [
        ("recovery", "IR", "gamma * I"),
        ("recovery", "IR", "I / 5"),
        ("infection", "SI", "beta * S * I / N"),
        ("infection", "SI", "S * (0.3 * I + 0.2 * I) / (S + I + R)"),
        ("infection", "SI", "cases"),
    ],
)
def test_a_term_given_as_a_rate(model, name, ends, term):
    with pytest.warns(ef.ModelWarning) as said:
        ef.simulate(model.replace(**{name: ef.Flow(*ends, rate=term)}), 0)
    assert sum(f"by {ends[0]} again" in str(x.message) for x in said) == 1
    mended = model.replace(**{name: ef.Flow(*ends, total=term)})
    assert_allclose(ef.simulate(mended, 30).states, ef.simulate(model, 30).states, rtol=1e-5)


def test_the_square_as_the_warning_writes_it():
    found = ef.simulate(
        TOWN.replace(beta=0, recovery=ef.Flow("I", "R", total="(gamma * I) * I")), 3
    )
    assert found["I"].iloc[-1] == pytest.approx(10 / (1 + 0.2 * 10 * 3))


@pytest.mark.parametrize("rate", ["force", "beta * I", "beta * S", "cases"])
def test_a_force_of_infection_given_to_an_infection(rate):
    with pytest.warns(ef.ModelWarning, match="which an Infection multiplies by already"):
        ef.simulate(TOWN.replace(infection=ef.Infection("S", "I", rate=rate)), 0)


@pytest.mark.parametrize(
    "flow",
    [
        ef.Flow("I", None, rate="1e-6 * I"),  # crowding
        ef.Flow("I", "R", rate="3 * I / N"),
        ef.Flow("I", "R", rate="2 * I / (I + 200)"),
        ef.Flow("I", "R", rate="gamma * (1 + I / 100)"),
        ef.Flow("S", "I", rate="force"),
        ef.Flow("S", "I", rate="1e-4 * I"),
        ef.Infection("S", "I", rate="beta * (1 - I / N)"),
        ef.Infection("S", "I", rate="beta * exp(-I / N)"),
        ef.Infection("S", "I", rate="beta", by="I ** 2 / N"),
        ef.Infection("S", "I", rate="1e-6 * N"),
    ],
    ids=str,
)
def test_rates_that_do_depend_on_people_are_silent(flow):
    assert ef.simulate(TOWN.replace(other=flow), 1)["I"].iloc[-1] > 0


def test_an_infection_added_beside_the_inherited_one():
    exposure = ef.Infection("S", "E", rate="beta", by="I")
    latent = SIR(E=ef.Compartment(), onset=ef.Flow("E", "I", rate=0.3))
    with pytest.warns(ef.ModelWarning, match="'exposure'.*doubled.*name this one 'infection'"):
        ef.simulate(latent.replace(exposure=exposure), 1)
    ef.simulate(latent.replace(infection=exposure), 1)
    ef.simulate(SEIR(fast=ef.Infection("S", "I", rate="0.1 * beta")), 1)
