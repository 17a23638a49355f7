"""Methods that `@ef.expression` turns into parts."""

import math
import pickle

import cloudpickle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import epiframe as ef


class Cautious(ef.models.SIR):
    fear = ef.Parameter(5)

    @ef.expression
    def prevalence(self):
        return self.I / ef.N

    @ef.expression
    def beta(self):
        return super().beta * ef.exp(-self.fear * self.prevalence)


def written_out(**values):
    return ef.models.SIR(beta="0.5 * exp(-fear * (I / N))", fear=ef.Parameter(5)).replace(**values)


def test_a_method_is_its_expression_and_overrides_reach_it():
    for values in ({}, {"fear": 2, "gamma": 0.2}):
        found = ef.simulate(Cautious(**values), 50)
        assert_array_equal(found.states, ef.simulate(written_out(**values), 50).states)
    assert list(found.derived) == ["N", "prevalence"]
    assert "beta = 0.5 * exp(-fear * prevalence)" in Cautious().equations()
    assert Cautious(beta=0.3).r0() == approx(3)


def test_it_is_called_once():
    calls = []

    class Counted(ef.models.SIR):
        @ef.expression
        def gamma(self):
            calls.append(1)
            return 2 * super().gamma

    ef.simulate(Counted(I=3), 5)
    assert calls == [1]
    assert Counted().gamma.value == 0.2


def test_super_is_the_value_so_far_through_mixins():
    class Text:
        beta = "4 * gamma"

    class Half:
        @ef.expression
        def beta(self):
            return super().beta / 2

    class Triple:
        @ef.expression
        def beta(self):
            return super().beta * 3 + 0 * super().gamma

    class All(Triple, Half, Text, ef.models.SIR):
        pass

    assert str(All().beta.value) == "4 * gamma / 2 * 3 + 0 * gamma"
    assert All(gamma=0.3).r0() == approx(6)


def test_it_gives_a_rate_an_initial_value_and_a_series():
    class Base(ef.models.SIR):
        beta = pd.Series([0.5, 0.2], [0, 10])

    class Changed(Base):
        seeds = ef.Parameter(4)

        @ef.expression
        def recovery(self):
            return super().recovery * 2

        @ef.expression
        def I(self):  # noqa: E743
            return self.seeds * super().I

        @ef.expression
        def beta(self):
            return super().beta * 2

    expected = ef.models.SIR(I=7, gamma=0.2, beta=pd.Series([1, 0.4], [0, 10]))
    assert_allclose(ef.simulate(Changed(seeds=7), 20).states, ef.simulate(expected, 20).states)


def test_the_body_can_use_a_method_and_a_method_helpers_and_later_parts():
    class Decay(ef.Model):
        X = ef.Compartment(100)
        POWER = 1

        def raised(self, x):
            return x**self.POWER

        @ef.expression
        def speed(self):
            return self.raised(self.k)

        loss = ef.Flow(X, None, rate=2 * speed)

    class Squared(Decay):
        POWER = 2
        k = ef.Parameter(0.5)

        def raised(self, x):
            return super().raised(x)

    assert ef.simulate(Squared(), 2)["X"].iloc[-1] == approx(100 * math.exp(-1))
    assert ef.simulate(Decay(k=ef.Parameter(0.5)), 2)["X"].iloc[-1] == approx(100 * math.exp(-2))
    with pytest.raises(ef.ModelError, match=r"speed.*unknown name 'k'"):
        Decay()
    with pytest.raises(ef.ModelError, match="read POWER when the class was made"):
        Squared().POWER = 3


def test_pickles():
    class Local(Cautious):
        @ef.expression
        def beta(self):
            return 2 * super().beta

    for model, module in [(Cautious(fear=1), pickle), (Local(), cloudpickle)]:
        copy = pickle.loads(module.dumps(model))
        assert_array_equal(ef.simulate(copy, 20).states, ef.simulate(model, 20).states)


@pytest.mark.parametrize(
    ("method", "advice"),
    [
        (lambda self: 0.1 if self.I > 5 else 0.5, "ef.where"),
        (lambda self: 0.1 if self.I == self.R else 0.5, "ef.where"),
        (lambda self: max(self.gamma, 0.2), "ef.maximum"),
        (lambda self: math.exp(-self.gamma), "ef.exp"),
        (lambda self: self.gamma.value, "symbols"),
        (lambda self: self.r0(), "before the model is made"),
        (lambda self: 2 * self.beta, r"super\(\).beta"),
        (lambda self: None, "must return an expression"),
        (lambda self: ef.Parameter(1), "must return an expression"),
    ],
)
def test_a_fault_names_the_method(method, advice):
    with pytest.raises(ef.ModelError, match=f"The method Bad.beta: .*{advice}"):
        type("Bad", (ef.models.SIR,), {"beta": ef.expression(method)})


def test_it_is_only_for_methods():
    with pytest.raises(ef.ModelError, match="only self"):
        ef.expression(lambda self, x: x)
    with pytest.raises(ef.ModelError, match="body of a class"):
        ef.models.SIR(beta=ef.expression(lambda self: self.gamma))
