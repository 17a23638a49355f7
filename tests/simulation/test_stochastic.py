"""Distributions against exact answers. Each check is also shown to notice a rate that is 5% off."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY, GROWTH, STOCHASTIC, each
from pytest import approx
from scipy import linalg, stats

import epiframe as ef
from epiframe.models import SEIR, SIR, KermackMcKendrick

GILLESPIE = ef.Gillespie()


def draws(model, until, solver, outcome, count=20_000, **options):
    experiment = ef.Experiment(
        model, replicates=count, solver=solver, seed=1, outcomes={"x": outcome}, **options
    )
    return experiment.run(until, keep="outcomes").outcomes["x"].to_numpy()


def agreement(counts, masses):
    """Return the p-value of a chi-squared test, pooling rare values."""
    seen, expected = np.bincount(counts.astype(int), minlength=len(masses)), masses * len(counts)
    common = expected >= 10
    seen, expected = seen[: len(masses)][common], expected[common]
    rest = max(len(counts) - expected.sum(), 1)
    statistic = ((seen - expected) ** 2 / expected).sum() + (
        len(counts) - seen.sum() - rest
    ) ** 2 / rest
    return stats.chi2.sf(statistic, common.sum())


def assert_follows(counts, masses_at):
    assert agreement(counts, masses_at(1.0)) > 1e-3
    assert agreement(counts, masses_at(1.05)) < 1e-6
    assert agreement(counts, masses_at(0.95)) < 1e-6


def master_equation(beta, gamma, days, people=12):
    """Return the chance of each state S * 13 + I of a small SIR."""
    size = people + 1
    generator = np.zeros((size * size, size * size))
    for s in range(size):
        for i in range(1, size - s):
            for (ds, di), rate in (((-1, 1), beta * s * i / people), ((0, -1), gamma * i)):
                generator[s * size + i, (s + ds) * size + i + di] += rate
                generator[s * size + i, s * size + i] -= rate
    return linalg.expm(generator * days)[10 * size + 2]


SMALL, STATE = SIR(S=10, I=2, beta=1, gamma=0.4), ef.Final("13 * S + I")


@pytest.mark.parametrize("solver", [GILLESPIE, ef.ChainBinomial(0.005)])
def test_a_small_sir_follows_its_master_equation(solver):
    states = draws(SMALL, 3, solver, STATE, 60_000)
    assert_follows(states, lambda off: master_equation(off, 0.4, 3))
    assert_follows(states, lambda off: master_equation(1, 0.4 * off, 3))


def test_chain_binomial_converges_as_its_step_falls():
    def distance(dt):
        counts = np.bincount(
            draws(SMALL, 3, ef.ChainBinomial(dt), STATE, 100_000).astype(int), minlength=169
        )
        return np.abs(counts / 100_000 - master_equation(1, 0.4, 3)).sum()

    assert distance(1) > 1.7 * distance(0.5) > 1.7**2 * distance(0.25)


@pytest.mark.parametrize("solver", [GILLESPIE, ef.ChainBinomial(0.005)])
def test_moments_of_a_birth_and_death_process(solver):
    model = DECAY.replace(X=20, k=0.3, births=ef.Flow(None, "X", total="0.5 * X"))
    sizes = draws(model, 4, solver, ef.Final("X"))
    growth = math.exp(0.2 * 4)
    assert sizes.mean() == approx(
        20 * growth, rel=0.007
    )  # 5% on either rate moves it by 6% or more
    assert sizes.var() == approx(20 * 4 * growth * (growth - 1), rel=0.035)


@each([GILLESPIE, ef.ChainBinomial(0.1)])
@pytest.mark.parametrize(
    ("speed", "rules", "mean"),
    [
        ("2 * t", [], 100),
        ("5 * (1 + sin(3 * t))", [], 50 + 5 * (1 - math.cos(30)) / 3),
        (ef.where((ef.t > 4.05) & (ef.t < 4.1), 400, 0), [], 20),
        (0, [ef.Intervention(ef.Set("speed", 8), start=1.25, ramp=5)], 50),
        (0.6, [], 6),
    ],
)
def test_arrivals_at_a_moving_rate_are_poisson(solver, speed, rules, mean):
    counts = draws(
        GROWTH.replace(speed=speed), 10, solver, ef.Final("X"), 12_000, interventions=rules
    )
    assert_follows(counts, lambda off: stats.poisson.pmf(np.arange(300), mean * off))


@pytest.mark.parametrize(
    ("people", "rate"), [(8, 0.5), (60, 0.1), (60, 0.5), (60, 2.0), (5000, 0.3), (10**9, 3e-8)]
)
def test_one_chain_binomial_step_is_binomial(people, rate):
    left = draws(DECAY.replace(X=people, k=rate), 1, ef.ChainBinomial(1), ef.Total("loss"), 100_000)
    assert_follows(
        left, lambda off: stats.binom.pmf(np.arange(2000), people, -math.expm1(-rate * off))
    )


@pytest.mark.parametrize("mean", [10, 37.5, 1500])
def test_one_steps_imports_are_poisson(mean):
    counts = draws(GROWTH.replace(speed=mean), 1, ef.ChainBinomial(1), ef.Final("X"), 100_000)
    assert_follows(counts, lambda off: stats.poisson.pmf(np.arange(2000), mean * off))


@each([GILLESPIE, ef.ChainBinomial(1)])
def test_competing_exits(solver):
    exits = {"a": ef.Flow("I", "A", rate=2), "b": ef.Flow("I", "B", rate=2)}
    model = ef.Model(I=ef.Compartment(5), A=ef.Compartment(), B=ef.Compartment(), **exits)
    states = ef.Experiment(model, replicates=30_000, solver=solver, seed=1).run(1).states
    assert (states.sum(axis=1) == 5).all()
    assert states.min().min() == 0

    def masses(off):
        return stats.binom.pmf(np.arange(6), 5, off / (1 + off) * -math.expm1(-2 - 2 * off))

    assert_follows(states["A"].to_numpy()[1::2], masses)


def test_erlang_waiting_times():
    model = DECAY.replace(X=30, loss=ef.Flow("X", None, rate=0.2, stages=4))
    waiting = draws(model, 4, GILLESPIE, ef.Final("X"))
    assert_follows(
        waiting,
        lambda off: stats.binom.pmf(np.arange(31), 30, stats.gamma.sf(4, 4, scale=1.25 / off)),
    )


def test_about_half_of_outbreaks_die_out():
    stop = [ef.Intervention(ef.Stop(), when="R >= 60")]
    sizes = draws(SIR(S=9999, I=1, beta=0.2), 5000, GILLESPIE, ef.Final("R"), interventions=stop)
    assert (sizes < 60).mean() == approx(0.5, abs=0.011)  # it would be 0.476 for a beta 5% higher


@each(STOCHASTIC)
def test_the_run_goes_on_when_nothing_is_left_to_happen(solver):
    late = ef.Intervention(ef.Move(None, "X", count=1), start=50)
    people = ef.simulate(DECAY.replace(X=5, k=2), 60, solver=solver, interventions=[late], seed=1)[
        "X"
    ]
    assert list(people.iloc[[49, 50, 60]]) == [0, 1, 0]


def test_a_trigger_acts_at_the_very_jump():
    halt = [ef.Intervention(ef.Scale("speed", 0), when="X >= 7", name="halt")]
    assert set(draws(GROWTH, 60, GILLESPIE, ef.Final("X"), 500, interventions=halt)) == {7}
    waits = 60 - draws(GROWTH, 60, GILLESPIE, ef.DaysActive("halt"), interventions=halt)
    assert stats.kstest(waits, stats.gamma(7).cdf).pvalue > 1e-3
    assert stats.kstest(waits, stats.gamma(7, scale=1.05).cdf).pvalue < 1e-6


@each(STOCHASTIC)
def test_doses_run_out_and_moves_are_whole_and_unbiased(solver):
    model = ef.Model(S=ef.Compartment(1000), V=ef.Compartment(), doses=ef.Flow("S", "V", total=300))
    assert list(ef.simulate(model, 10, solver=solver, seed=1).states.iloc[-1]) == [0, 1000]
    move = [ef.Intervention(ef.Move("X", None, fraction=0.1))]
    left = draws(DECAY.replace(X=3, k=0), 1, solver, ef.Final("X"), interventions=move)
    assert set(left) == {2, 3}
    assert left.mean() == approx(2.7, abs=0.01)


@each(STOCHASTIC)
def test_a_stream_depends_on_seed_sample_and_replicate_alone(solver):
    late = ef.Intervention(ef.Scale("beta", 0), start=12)
    options = {"vary": {"I": [20, 20]}, "solver": solver, "seed": 2**80}
    big = (
        ef.Experiment(SIR(), {"late": late, "baseline": []}, replicates=40, **options)
        .run(20)
        .states
    )
    small = ef.Experiment(SIR(), replicates=3, **options).run(20, workers=1)
    for key in small.outcomes.index:
        pd.testing.assert_frame_equal(big.loc[key], small.states.loc[key])
        pd.testing.assert_frame_equal(big.loc[key], small.result(*key).states)
        pd.testing.assert_frame_equal(big.loc[key].iloc[:13], big.loc["late", *key[1:]].iloc[:13])
    assert len(big.loc["baseline", "S"].unstack().drop_duplicates()) == 80


def test_without_a_seed_one_is_drawn_and_kept():
    first, second = (ef.simulate(SIR(I=20), 20, solver=GILLESPIE) for _ in range(2))
    assert first.seed != second.seed
    pd.testing.assert_frame_equal(
        ef.simulate(SIR(I=20), 20, solver=GILLESPIE, seed=first.seed).states, first.states
    )


@each(STOCHASTIC)
def test_initial_values_are_rounded_keeping_their_total(solver):
    assert list(ef.Simulator(SIR(S=10.4, I=5.3, R=4.3), solver=solver).state) == [11, 5, 4]
    many = SEIR(S=999, I=1).stratify("age", dict.fromkeys(range(16), 62.5))
    assert list(ef.Simulator(many, solver=solver).state) == [999, 0, 1, 0]
    with pytest.raises(ef.ModelError, match="proportions"):
        ef.Simulator(KermackMcKendrick(), solver=solver)


def test_billions_of_events_are_sent_to_chain_binomial():
    with pytest.raises(ef.SimulationError, match="billion.*ChainBinomial"):
        ef.simulate(SIR(S=8e9, I=100), 365, solver=GILLESPIE, seed=1)
    assert ef.simulate(SIR(S=6e6, I=100), 5000, solver=GILLESPIE, seed=1)["R"].iloc[-1] > 5.9e6
