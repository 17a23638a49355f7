"""Experiments and their tables."""

import datetime
import math
import pickle
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY, DETERMINISTIC, GROWTH, STOCHASTIC, each
from pytest import approx
from scipy import stats

import epiframe as ef
from epiframe.models import SIR, SIRS, FluSeason

MODEL = SIRS(S=1990, I=10, threshold=ef.Parameter(200), day=ef.Parameter(10))
LOCKDOWN = ef.Intervention(
    ef.Scale("beta", 0.1),
    when="I > threshold",
    until="I < 80",
    start="day",
    repeat=True,
    name="lockdown",
)
OUTCOMES = {"peak": ef.Peak("I"), "cases": ef.Total("infection"), "days": ef.DaysActive("lockdown")}


@each(DETERMINISTIC + STOCHASTIC)
@pytest.mark.parametrize("keep", ["states", "all"])
def test_each_run_equals_the_same_run_alone(solver, keep):
    vary = ef.grid(beta=[0.3, 0.6], threshold=[150, 400], I=[10, 3], day=[0, 14.5])
    options = {"solver": solver, "seed": 4, "interventions": [LOCKDOWN], "record_every": 3}
    runs = ef.Experiment(MODEL, vary=vary, outcomes=OUTCOMES, **options).run(50, keep=keep)
    for sample in (0, 9, 15):
        is_random = solver in STOCHASTIC and sample > 0
        model, key = MODEL.replace(**vary.loc[sample]), ("baseline", sample, 0)
        alone = (
            runs.result(*key) if is_random else ef.simulate(model, 50, outcomes=OUTCOMES, **options)
        )
        pd.testing.assert_frame_equal(runs.states.loc[key], alone.states, check_exact=True)
        np.testing.assert_array_equal(runs.outcomes.loc[key], alone.outcomes)
        np.testing.assert_array_equal(runs.events.loc[key], alone.events)
        if keep == "all":
            pd.testing.assert_frame_equal(runs.flows.loc[key], alone.flows, check_exact=True)


@pytest.mark.parametrize("solver", [None, ef.RK4(1), ef.Gillespie()])
def test_workers_and_keep_change_nothing_and_neither_does_an_idle_scenario(solver):
    idle = [ef.Intervention(ef.Scale("beta", 1)), ef.Intervention(ef.Stop(), when="I > 1e6")]
    vary = ef.sample(300, seed=1, beta=(0.2, 0.7))
    experiment = ef.Experiment(MODEL, {"baseline": [], "idle": idle}, vary, solver=solver, seed=1)
    one, two, lean = (
        experiment.run(40, workers=1),
        experiment.run(40, workers=3),
        experiment.run(40, "outcomes"),
    )
    pd.testing.assert_frame_equal(one.states, two.states, check_exact=True)
    pd.testing.assert_frame_equal(one.outcomes, lean.outcomes, check_exact=True)
    pd.testing.assert_frame_equal(
        one.states.loc["idle"], one.states.loc["baseline"], check_exact=True
    )
    assert (one.compare().loc["idle", ["averted", "low", "high"]] == 0).all().all()
    with pytest.raises(ef.ModelError, match="keep='states'"):
        _ = lean.states


def test_defaults_and_indexes():
    runs = ef.Experiment(SIR()).run(10)
    assert list(runs.outcomes) == ["peak_S", "peak_I", "peak_R", "final_S", "final_I", "final_R"]
    assert list(runs.outcomes.index) == [("baseline", 0, 0)]
    assert (
        runs.states.index.names
        == runs.events.index.names
        == ["scenario", "sample", "replicate", "date"]
    )
    assert runs.failures.empty
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(runs)).states, runs.states)


def test_variants_may_have_other_parts():
    vaccine = SIR(V=ef.Compartment(), pace=ef.Parameter(1), doses=ef.Flow("S", "V", total="pace"))
    runs = ef.Experiment(SIR(), {"none": [], "vaccine": vaccine}, {"pace": [2, 3]}).run(5)
    assert list(runs.outcomes["final_V"]) == approx([np.nan, np.nan, 10, 15], nan_ok=True)
    assert runs.states.loc["none", "V"].isna().all()


def test_dates_and_lengths_can_be_varied():
    model = GROWTH.replace(day=ef.Parameter(0), length=ef.Parameter(1))
    rule = ef.Intervention(ef.Set("speed", 0), start="day", duration="length")
    vary = ef.grid(
        day=["2021-06-03", datetime.date(2021, 6, 9)], length=pd.to_timedelta([1, 3], "D")
    )
    runs = ef.Experiment(model, vary=vary, interventions=[rule], start="2021-06-01").run(
        "2021-06-11"
    )
    assert list(runs.outcomes["final_X"]) == approx([9, 7, 9, 8])


def test_stopped_runs_end_on_their_own_dates():
    stop = ef.Intervention(ef.Stop(), when="X > 5")
    runs = ef.Experiment(GROWTH, vary={"speed": [0.1, 2, 2.5]}, interventions=[stop]).run(
        4.5, keep="all"
    )
    for sample in range(3):
        alone = runs.result(sample=sample)
        pd.testing.assert_frame_equal(runs.states.loc["baseline", sample, 0], alone.states)
        pd.testing.assert_frame_equal(runs.flows.loc["baseline", sample, 0], alone.flows)
    assert list(runs.quantiles(0.5)["X"]) == approx([0, 2, 4, 5, 5, 5])


@pytest.mark.parametrize(("bad", "reason"), [(-1, "negative"), (np.nan, "NaN")])
def test_one_failing_run_costs_that_run_only(bad, reason):
    model = DECAY.replace(more=ef.Flow(None, "X", total=1))
    rates = np.linspace(0.1, 1, 10_000)
    rates[1234] = bad
    with pytest.warns(UserWarning, match="1 of 10,000 runs failed") as caught:
        runs = ef.Experiment(model, vary={"k": rates}).run(3)
    assert len(caught) == 1
    assert list(runs.failures.index) == [("baseline", 1234, 0)]
    assert reason in runs.failures["reason"].iloc[0]
    expected = np.where(rates == np.linspace(0.1, 1, 10_000), rates, np.nan)
    expected = 1 / expected + (1000 - 1 / expected) * np.exp(-3 * expected)
    np.testing.assert_allclose(runs.outcomes["final_X"], expected, rtol=1e-7)


def test_a_function_that_raises_costs_its_run_only():
    model = DECAY.replace(loss=lambda s: 1 / int(s.k))
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        runs = ef.Experiment(model, vary={"k": [1, 0, 2]}).run(1)
    assert list(runs.outcomes["final_X"]) == approx(
        [1000 / math.e, np.nan, 1000 / math.e**0.5], nan_ok=True
    )


def test_overdraws_give_one_warning():
    with pytest.warns(ef.StepSizeWarning, match="overdraws X") as caught:
        ef.Experiment(DECAY, vary={"k": np.linspace(0, 3, 500)}, solver=ef.Euler(1)).run(5)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ef.Experiment(SIR(), vary={"bta": [1]}), "Did you mean 'beta'"),
        (lambda: ef.Experiment(SIR(), vary={"beta": [1, 2], "gamma": [1]}), "ef.grid"),
        (lambda: ef.Experiment(SIR(), vary={"beta": ["high"]}), "numbers"),
        (lambda: ef.Experiment(SIR(), outcomes={"x": ef.Peak("J")}), "Outcome 'x'"),
        (
            lambda: ef.Experiment(
                MODEL, {"a": [], "b": LOCKDOWN}, outcomes={"x": ef.DaysActive("lokdown")}
            ),
            "Did you mean 'lockdown'",
        ),
        (
            lambda: ef.Experiment(SIR(), {"a": [], "b": [ef.Intervention(ef.Set("bta", 1))]}),
            "'bta'",
        ),
        (
            lambda: ef.Experiment(SIR(), {"a": [ef.Intervention(end="2019-01-01")]}),
            "Scenario 'a'.*never start",
        ),
        (lambda: ef.Experiment(SIR(), {"a": [ef.Scale("beta", 1)]}), "Scenario 'a'"),
        (lambda: ef.Experiment(SIR(), replicates=0), "replicates"),
        (lambda: ef.Experiment(SIR(), replicates=10**7).run(3650), 'keep="outcomes"'),
        (lambda: ef.Experiment(SIR()).run(5, keep="some"), "keep"),
        (lambda: ef.Experiment(SIR()).run(5).compare("baselin"), "Did you mean 'baseline'"),
        (lambda: ef.Experiment(SIR()).run(5).result("baseline", 1), "sample"),
        (
            lambda: ef.Experiment(SIR()).run(5).cost_effectiveness("peak_I", "peek_R"),
            "Did you mean 'peak_R'",
        ),
        (lambda: ef.sample(5, beta=(2, 1)), "low below high"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(ef.ModelError, match=message):
        mistake()


def test_samples():
    assert ef.grid(a=[1, 2], b=[3, 4]).to_numpy().tolist() == [[1, 3], [1, 4], [2, 3], [2, 4]]
    drawn = ef.sample(100, seed=1, a=(2, 3), b=stats.norm(5, 2))
    assert sorted((100 * (drawn["a"] - 2)).astype(int)) == list(range(100))
    assert sorted((100 * stats.norm(5, 2).cdf(drawn["b"])).astype(int)) == list(range(100))
    assert drawn.equals(ef.sample(100, seed=1, a=(2, 3), b=stats.norm(5, 2)))


def test_the_break_even_cost_of_prevention():
    halve = ef.Intervention(ef.Scale("contact_rate", 0.5))
    cost = {"cost": ef.Integral("10 * I", rule="steps") + ef.Spend()}
    runs = ef.Experiment(
        FluSeason(), {"baseline": [], "prevention": [halve]}, outcomes=cost, solver=ef.Euler(1)
    ).run(200)
    row = runs.compare("baseline").loc["prevention", "cost"]
    assert list(row[["value", "baseline", "averted"]]) == approx(
        [76_331.58, 165_663.39, 89_331.81], abs=0.005
    )
    assert row["averted_fraction"] == approx(89_331.81 / 165_663.39)


def test_comparisons_are_paired_and_quantiles_are_by_date():
    half = ef.Intervention(ef.Scale("speed", 0.5))
    runs = ef.Experiment(GROWTH, {"baseline": [], "half": half}, {"speed": np.arange(201)}).run(2)
    assert list(runs.compare().loc["half", "final_X"]) == approx([100, 200, 100, 0.5, 5, 195])
    assert list(runs.quantiles().loc[("half", pd.Timestamp("2020-01-03")), "X"]) == approx(
        [5, 100, 195]
    )
    assert runs.quantiles(0.5, of="outcomes").loc[("baseline", 0.5), "peak_X"] == approx(200)


def test_incremental_ratios_with_extended_dominance():
    # B averts 10 at 100 each, but D's further 40 come at 50, so a mix of A and D beats B.
    options = {
        "A": (0, 100),
        "E": (9000, 30),
        "B": (1000, 90),
        "C": (3500, 60),
        "D": (3000, 50),
        "F": (9000, 35),
        "G": (0, 100),
    }
    scenarios = {
        name: ef.Intervention(ef.Set("X", harm), cost_once=cost)
        for name, (cost, harm) in options.items()
    }
    runs = ef.Experiment(
        DECAY.replace(k=0), scenarios, outcomes={"cost": ef.Spend(), "cases": ef.Final("X")}
    ).run(1)
    table = runs.cost_effectiveness(cost="cost", effect="cases")
    assert table["status"].to_dict() == {
        "A": "efficient", "G": "equivalent", "B": "extendedly dominated", "D": "efficient",
        "C": "dominated", "E": "efficient", "F": "dominated",
    }  # fmt: skip
    assert table["icer"].dropna().to_dict() == approx({"D": 60, "E": 300})


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_leaves_the_finished_runs_within_reach(workers):
    is_never = ef.Intervention(when="X < 0", review_every=1e-3)
    scenarios = {"quick": [ef.Intervention(ef.Stop(), start=1)], "slow": [is_never]}
    experiment = ef.Experiment(GROWTH, scenarios, {"speed": np.arange(1.0, 201)})
    threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        experiment.run(1e6, keep="outcomes", workers=workers)
    finished = experiment.interrupted.outcomes
    assert set(finished.index.get_level_values("scenario")) == {"quick"}
    np.testing.assert_allclose(finished["final_X"], np.arange(1, 201))


def test_the_progress_bar_is_silent_unless_watched(capsys):
    ef.Experiment(SIR()).run(5)
    assert capsys.readouterr() == ("", "")
    ef.Experiment(SIR()).run(5, progress=True)
    assert "1/1" in capsys.readouterr().err


def test_a_stopped_run_stays_in_the_quantiles_as_it_ended():
    options = {"solver": ef.Gillespie(), "seed": 1, "replicates": 50}
    stop = ef.Intervention(ef.Stop(), when="I == 0")
    stopped = ef.Experiment(SIR(beta=0.2), interventions=[stop], **options).run(60, "all")
    whole = ef.Experiment(SIR(beta=0.2), **options).run(60, "all")
    assert len(stopped.states) < 0.8 * len(whole.states)
    for table in ("states", "flows"):
        pd.testing.assert_frame_equal(stopped.quantiles(of=table), whole.quantiles(of=table))
    for name in ("R", "R / N"):
        lines = [runs.plot(name).lines[0].get_ydata() for runs in (stopped, whole)]
        np.testing.assert_array_equal(*lines)


def test_an_outcome_that_one_scenario_lacks_names_that_scenario():
    with pytest.raises(ef.ModelError, match="Scenario 'plain'.*waning"):
        ef.Experiment(SIRS(), {"waning": [], "plain": SIR()}, outcomes=[ef.Total("waning")])


@pytest.mark.parametrize(
    "solver", [ef.Adaptive(), ef.LSODA(), ef.Stiff(), ef.RK4(1), ef.Euler(1)], ids=repr
)
def test_a_difference_that_is_only_the_solvers_error(solver):
    def policy(factor=0.5, **timing):
        return ef.Intervention(ef.Scale("beta", factor), cost_per_day=10, **timing)

    split = [policy(start=20, end=50.5), policy(start=50.5, end=80, cost_once=500)]
    scenarios = {"whole": [policy(start=20, end=80)], "split": split}
    scenarios["stronger"] = [policy(0.49, start=20, end=80, cost_once=900)]
    outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection")}
    for sign in (1, -1):  # whichever way the error falls
        outcomes["harm"] = sign * ef.Total("infection")
        runs = ef.Experiment(ef.models.SEIR(), scenarios, outcomes=outcomes, solver=solver).run(100)
        assert runs.cost_effectiveness("cost", "harm").loc["split", "status"] == "dominated"
    assert runs.cost_effectiveness("cost", "cases").loc["stronger", "status"] == "efficient"


def test_quantiles_take_whatever_converts_to_numbers():
    runs = ef.Experiment(ef.models.SIR(), vary={"beta": [0.3, 0.5]}).run(3)
    assert runs.quantiles(pd.Series([0.25, 0.5], dtype=object)).equals(runs.quantiles([0.25, 0.5]))
