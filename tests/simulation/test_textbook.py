"""The textbook models, against published figures and plain loops."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, exact, needs_shared
from pytest import approx

import epiframe as ef
from epiframe.models import SIR, SIRF, FluSeason, KermackMcKendrick, Pertussis

TENTHS = {"solver": ef.Euler(0.1), "record_every": 0.1}
DAILY = {"solver": ef.Euler(1)}


def switch(**options):
    return [ef.Intervention(ef.Set(SIRF.kappa, 2), when=SIRF.I >= 500, **options)]


def peak(result):
    return result.states["I"].max(), result.time[result.states["I"].argmax()]


def test_campus_outbreak():
    result = ef.simulate(SIRF(), 30, start="2016-01-09 MST", **TENTHS)
    assert peak(result) == approx((2498.714156, 11.1), abs=1e-6)
    final = [797.558965, 0.842067, 7667.999140, 1533.599828]
    assert list(result.states.iloc[-1]) == approx(final, abs=1e-6)
    assert result.states.index[-1] == pd.Timestamp("2016-02-08", tz="MST")
    assert (SIRF().r0(), SIRF().herd_immunity_threshold()) == approx((2.5, 0.6))


def test_campus_outbreak_with_some_immune():
    assert peak(ef.simulate(SIRF(p=0.3), 30, **TENTHS)) == approx((1194.210245, 19.7), abs=1e-6)


def test_switch_read_at_the_top_of_the_loop():
    result = ef.simulate(SIRF(), 30, interventions=switch(review_every=0.1), **TENTHS)
    assert list(result.events["time"]) == [7.4]
    assert peak(result)[0] == approx(515.077170, abs=1e-6)
    assert result.states["F"].iloc[-1] == approx(362.871847, abs=1e-6)


def test_switch_located():
    result = ef.simulate(SIRF(), 30, interventions=switch())
    assert list(result.events["time"]) == approx([7.061102], abs=1e-6)
    assert result.states["F"].iloc[-1] == approx(354.781675, abs=1e-5)


def test_cost_of_a_flu_season_to_the_cent():
    def cost(model, rule, **options):
        outcomes = {"cost": ef.Integral("10 * I", rule=rule)}
        return ef.simulate(model, 200, outcomes=outcomes, **options).outcomes["cost"]

    models = FluSeason(), FluSeason(contact_rate=0.25)
    summed = [cost(model, "steps", **DAILY) for model in models]
    assert [*summed, summed[0] - summed[1]] == approx([165_663.39, 76_331.58, 89_331.81], abs=0.005)
    assert [cost(model, "solver") for model in models] == approx([164_917.31, 76_030.40], abs=0.005)


def test_mass_action():
    final = ef.simulate(KermackMcKendrick(), 10).states.iloc[-1]
    assert list(final) == approx([0.04986209, 0.00063982, 0.99949809], abs=1e-8)


@pytest.mark.parametrize("beta", range(3, 9))
def test_phase_portrait_follows_its_closed_form(beta):
    states = ef.simulate(KermackMcKendrick(beta=beta), 10, record_every=0.05).states
    np.testing.assert_allclose(states["S"], np.exp(-beta * states["R"]), rtol=1e-6)


def test_discrete_sir():
    result = ef.simulate(SIR(), 100, **DAILY)
    assert peak(result) == approx((507.049267, 24), abs=1e-6)
    assert result.states["R"].iloc[-1] == approx(995.351943, abs=1e-6)


def test_pertussis():
    final = ef.simulate(Pertussis(), 10_000, **DAILY).states.iloc[-1]
    assert list(final) == approx([837.917429, 14.791733, 6850.127343, 2297.163495], abs=1e-6)
    assert Pertussis().r0() == approx(14.981695, abs=1e-6)


@pytest.mark.parametrize("solver", [None, ef.LSODA(1e-10)])
def test_pertussis_through_its_trough(solver):
    states = ef.simulate(Pertussis(), 10_000, solver=solver).states
    assert list(states.iloc[-1]) == approx([559.9512, 33.48492, 7849.454, 1557.110], rel=1e-6)
    assert states["I"].min() < 1e-6


@pytest.mark.parametrize(("negatives", "people"), [("floor", 10_635.386), ("limit", 10_000)])
def test_strong_boosting_overdraws_a_one_day_step(negatives, people):
    with pytest.warns(ef.StepSizeWarning, match="overdraws W") as caught:
        result = ef.simulate(Pertussis(kappa=50), 100, solver=ef.Euler(1, negatives=negatives))
    assert len(caught) == 1
    assert result["N"].iloc[-1] == approx(people, abs=1e-3 if negatives == "floor" else 1e-8)


def test_euler_is_the_textbook_loop():
    s, i, r, f, kappa, rows = 9999.0, 1.0, 0.0, 0.0, 6, []
    for _ in range(301):
        rows.append((s, i, r, f))
        kappa = 2 if i >= 500 else kappa
        new = 0.25 * kappa * s * i / (s + i + r)
        s, i, r, f = s - 0.1 * new, i + 0.1 * (new - 0.6 * i), r + 0.05 * i, f + 0.01 * i
    result = ef.simulate(SIRF(), 30, interventions=switch(review_every=0.1), **TENTHS)
    np.testing.assert_allclose(result.states, rows, rtol=1e-11)


@pytest.mark.parametrize("name", ["SIS", "SIRS", "SEIR", "SEIRS"])
def test_the_other_models_against_scipy(name):
    def slope(_, y):
        s, e, i, r = y
        is_latent = "E" in name
        new, cured = 0.5 * s * i / sum(y), (0.125 if is_latent else 0.1) * i
        back = cured if name == "SIS" else r / 180 * name.endswith("S")
        onset = 0.2 * e if is_latent else new
        return [back - new, new - onset, onset - cured, cured - back]

    states = ef.simulate(getattr(ef.models, name)(), 300).states
    start = [999_990, 0, 10, 0] if "E" in name else [999, 0, 1, 0]
    expected = pd.DataFrame(exact(slope, start, 300).sol(np.arange(301)).T, columns=list("SEIR"))
    assert list(states) == list(dict.fromkeys(name))
    np.testing.assert_allclose(states, expected[list(states)], rtol=1e-6, atol=1e-8)


@needs_shared
@pytest.mark.filterwarnings("ignore::epiframe.StepSizeWarning")
@pytest.mark.parametrize(
    ("file", "model", "options"),
    [
        ("sirf", SIRF(), TENTHS),
        ("sirf_immunity", SIRF(p=0.3), TENTHS),
        ("sirf_kappa_switch", SIRF(), {"interventions": switch(review_every=0.1), **TENTHS}),
        ("flu", FluSeason(), DAILY),
        ("flu_halved", FluSeason(contact_rate=0.25), DAILY),
        ("sir_discrete", SIR(), DAILY),
        ("pertussis", Pertussis(), {"record_every": 50, **DAILY}),
        (
            "pertussis_kappa50_floored",
            Pertussis(kappa=50),
            {"solver": ef.Euler(1, negatives="floor")},
        ),
        ("mass_action", KermackMcKendrick(), {"record_every": 0.05}),
    ],
)
def test_whole_series_match_r(file, model, options):
    expected = pd.read_csv(SHARED / "reference" / f"{file}.csv")
    result = ef.simulate(model, expected["time"].iloc[-1], **options)
    np.testing.assert_array_equal(result.time, expected["time"])
    tolerance = 1e-9 if "solver" in options else 1e-6
    np.testing.assert_allclose(result.states, expected.drop(columns="time"), rtol=tolerance)
