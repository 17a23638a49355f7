"""Totals in which each person is discounted from the moment that they passed."""

import numpy as np
import pytest
from helpers import DECAY, STOCHASTIC, each
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATE = 0.9  # far above any real one, so that a person discounted from the wrong day shows
K = np.log1p(RATE) / 365.25


def measure(model, until, *outcomes, **options):
    return list(ef.simulate(model, until, outcomes=list(outcomes), **options).outcomes)


@each([ef.Adaptive(), ef.Stiff(1e-10), ef.LSODA(1e-10), ef.RK4(0.1)])
def test_a_closed_form(solver):
    found = measure(DECAY, 30.05, ef.Total("loss", RATE), ef.Total("loss"), solver=solver)
    expected = [100 * -np.expm1(-rate * 30.05) / rate for rate in (0.1 + K, 0.1)]
    assert found == approx(expected, rel=1e-8)


def test_euler_gives_the_textbook_sum_as_its_integral_does():
    found = measure(
        DECAY, 30, ef.Total("loss", RATE), ef.Integral("loss", RATE), solver=ef.Euler(2)
    )
    steps = np.arange(15)
    assert found == approx([(200 * 0.8**steps * np.exp(-2 * K * steps)).sum()] * 2, rel=1e-12)


def test_an_overdrawn_step_counts_only_those_who_were_there():
    with pytest.warns(ef.StepSizeWarning):
        found = measure(DECAY.replace(k=3), 5, ef.Total("loss", RATE), solver=ef.Euler(1))
    assert found == approx([1000])


@each(STOCHASTIC)
def test_each_person_is_discounted_from_their_own_jump(solver):
    model = DECAY.replace(X=6, k=0.3)
    left = [ef.Duration(f"X > {people}") for people in range(6)]
    total, *days = measure(model, 90, ef.Total("loss", RATE), *left, solver=solver, seed=2)
    assert total == approx(np.exp(-K * np.array(days)).sum(), rel=1e-12)


@each([ef.Adaptive(), ef.Euler(0.3), ef.Patankar(0.3), *STOCHASTIC])
@pytest.mark.parametrize("until", [14, 20])
def test_a_cohort_that_leaves_a_fixed_stay(solver, until):
    model = ef.Model(Q=ef.Compartment(100), release=ef.Flow("Q", None, after=14))
    found = measure(model, until, ef.Total("release", RATE), solver=solver)
    assert found == approx([100 * np.exp(-14 * K)], rel=1e-12)


def test_groups_sums_and_branches():
    model = ef.models.SIR(
        D=ef.Compartment(alive=False),
        years=ef.Parameter(1),
        recovery=ef.Flow("I", {"R": 0.9, "D": 0.1}, rate="gamma", stages=2),
    )
    model = model.stratify("age", {"y": 300, "o": 700}, [[2, 0.7], [0.3, 1]])
    model = model.replace(years={"y": 60, "o": 10}, gamma={"y": 0.2, "o": 0.1})
    years = model.parameters["years"]
    for flows in ("infection", "recovery.to(D)", "infection - 2 * recovery.sel(age='o')"):
        total, integral = ef.Total(flows, RATE), ef.Integral(flows, RATE)
        found = measure(model, 50, total, integral, total.sel(age="y"), integral.sel(age="y"))
        assert found[::2] == approx(found[1::2], rel=1e-7)
    deaths = ef.Total("recovery.to(D)", RATE)
    lost, young, old = measure(model, 50, years * deaths, deaths.sel(age="y"), deaths.sel(age="o"))
    assert lost == approx(60 * young + 10 * old, rel=1e-12)


def test_the_rate_can_be_varied():
    outcomes = {"all": ef.Total("loss"), "now": ef.Total("loss", discount="d")}
    model = DECAY.replace(d=ef.Parameter(0))
    runs = ef.Experiment(model, vary={"d": [0, RATE]}, outcomes=outcomes).run(400)
    assert list(runs.outcomes["now"]) == approx([1000, 100 / (0.1 + K)], rel=1e-8)


@pytest.mark.parametrize(("discount", "message"), [(3.5, "0.035"), ("t", "cannot change")])
def test_what_is_refused(discount, message):
    with pytest.raises(ef.ModelError, match=message):
        measure(DECAY, 1, ef.Total("loss", discount))


def test_a_store_tells_discounts_apart(tmp_path):
    def run(total):
        return ef.Experiment(DECAY, outcomes={"n": total}).run(5, store=tmp_path / "runs")

    assert run(ef.Total("loss")).outcomes.equals(run(ef.Total("loss", 0)).outcomes)
    with pytest.raises(ef.DataError, match="differs in: outcomes"):
        run(ef.Total("loss", RATE))
