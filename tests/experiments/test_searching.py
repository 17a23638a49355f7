"""optimize and sensitivity."""

import math

import numpy as np
import pytest
from helpers import GROWTH
from pytest import approx
from scipy import stats

import epiframe as ef
from epiframe.models import SEIRS

MODEL = SEIRS(threshold=ef.Parameter(1000), release=ef.Parameter(0.5))
LOCKDOWN = ef.Intervention(
    ef.Scale("beta", 0.15),
    when="I > threshold",
    until="I < release * threshold",
    delay=3,
    repeat=True,
    name="lockdown",
)
BURDEN = ef.DaysActive("lockdown") + 5 * ef.Activations("lockdown")
OVER = {"threshold": (100, 6000), "release": (0.02, 0.9)}
ABC = GROWTH.replace(a=ef.Parameter(0), b=ef.Parameter(0), c=ef.Parameter(0))


def search(capacity, **options):
    limit = [ef.Peak("I") <= capacity]
    return ef.optimize(
        MODEL,
        365,
        minimize=BURDEN,
        over=OVER,
        subject_to=limit,
        interventions=[LOCKDOWN],
        **options,
    )


def test_it_matches_a_fine_grid_on_a_problem_with_triggers():
    vary = ef.grid(**{name: np.linspace(*ends, 150) for name, ends in OVER.items()})
    outcomes = {"burden": BURDEN, "peak": ef.Peak("I")}
    grid = (
        ef.Experiment(MODEL, vary=vary, outcomes=outcomes, interventions=[LOCKDOWN])
        .run(365, "outcomes")
        .outcomes
    )
    best = search(8000, outcomes=outcomes)
    assert best.objective <= grid.query("peak <= 8000")["burden"].min()
    assert best.result.outcomes["peak"] <= 8000
    assert best.result.outcomes["burden"] == best.objective
    assert best.model.threshold.value == best.values["threshold"]


def test_it_is_seeded():
    assert search(8000, evaluations=500).values.equals(search(8000, evaluations=500).values)


def test_it_says_when_nothing_is_feasible():
    with pytest.raises(
        ef.SimulationError, match=r"No feasible policy.*Peak\(I\) <= 50 is missed by"
    ) as caught:
        search(50, evaluations=1000)
    assert caught.value.result.parameters["threshold"].iloc[0] == approx(100, rel=0.02)


def test_maximising_on_a_constraint_past_runs_that_fail():
    model = ABC.replace(speed="a")
    limit = (ef.Final("a * a + b * b") <= 1) & (ef.Final("b") > 0)
    best = ef.optimize(
        model, 1, maximize=ef.Final("X + b"), over={"a": (-2, 2), "b": (-2, 2)}, subject_to=limit
    )
    assert best.objective == approx(math.sqrt(2), abs=1e-5)


def test_a_stochastic_search_takes_means():
    outcome = ef.Final("(X - 20) ** 2")
    best = ef.optimize(
        GROWTH,
        1,
        minimize=outcome,
        over={"speed": (1, 60)},
        solver=ef.Gillespie(),
        replicates=300,
        evaluations=200,
    )
    assert best.values["speed"] == approx(19.5, abs=1)


def test_sobol_indices_of_the_ishigami_function():
    outcome = ef.Final("sin(a) + 7 * sin(b) ** 2 + 0.1 * c ** 4 * sin(a)")
    over = {
        "a": (-math.pi, math.pi),
        "b": (-math.pi, math.pi),
        "c": stats.uniform(-math.pi, 2 * math.pi),
    }
    table = ef.sensitivity(ABC, 1, outcome, over, seed=1)
    for kind, known in (
        ("first_order", [0.3139, 0.4424, 0]),
        ("total_order", [0.5576, 0.4424, 0.2437]),
    ):
        assert list(table[kind]) == approx(known, abs=0.015)
        assert ((table[f"{kind}_low"] < known) & (known < table[f"{kind}_high"])).all()
        assert (table[f"{kind}_high"] - table[f"{kind}_low"] < 0.15).all()
    alone = ef.sensitivity(GROWTH, 1, ef.Final("X"), {"speed": (1, 2)}, samples=200)
    assert alone.loc["speed", "first_order"] == approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: ef.optimize(ABC, 1, over={"a": (0, 1)}), ef.ModelError, "minimize"),
        (
            lambda: ef.optimize(ABC, 1, minimize=ef.Final("X"), over={"sped": (0, 1)}),
            ef.ModelError,
            "Did you mean 'speed'",
        ),
        (
            lambda: ef.optimize(
                ABC, 1, minimize=ef.Final("X"), over={"a": (0, 1)}, subject_to=[ef.Peak("X")]
            ),
            ef.ModelError,
            "comparisons",
        ),
        (
            lambda: ef.optimize(ABC, 1, minimize=ef.Final("X"), over={"speed": (-2, -1)}),
            ef.SimulationError,
            "Every run.*negative",
        ),
        (
            lambda: ef.sensitivity(ABC, 1, ef.Final("X"), {"a": (0, 1)}),
            ef.ModelError,
            "no variance",
        ),
        (
            lambda: ef.sensitivity(ABC, 1, ef.Final("X"), {"speed": (-1, 1)}),
            ef.SimulationError,
            "runs failed.*negative",
        ),
    ],
)
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_a_name_has_one_range_however_it_is_spelt():
    over = {"a": (0, 1), ABC.a: (2, 3)}
    with pytest.raises(ef.ModelError, match="over names a twice"):
        ef.sensitivity(ABC, 1, ef.Final("a"), over)
    with pytest.raises(ef.ModelError, match="over names a twice"):
        ef.optimize(ABC, 1, over=over, minimize=ef.Final("a"))


def test_sensitivity_takes_no_samples_to_average_over():
    with pytest.raises(ef.ModelError, match="unknown option 'vary'"):
        ef.sensitivity(ABC, 1, ef.Final("a"), {"a": (0, 1)}, vary={"b": [1, 2]})
