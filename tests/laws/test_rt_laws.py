"""The engine's own `rt` is the one that NumPy's eigenvalues give for the rows."""

import numpy as np
import pytest
from building import build
from generator import draw, seeds
from pytest import approx

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.ModelWarning")


def assert_read_as_rows(model, days, **options):
    result = ef.simulate(model, days, **options | {"outcomes": [ef.Final("rt"), ef.Peak("rt")]})
    assert list(result.outcomes) == approx([result.rt.iloc[-1], result.rt.max()], rel=1e-6)


@seeds(12)
def test_an_outcome_reads_the_rt_of_the_rows(seed):
    built = build(draw(seed))
    assert_read_as_rows(built.model, 15, **built.options)


@pytest.mark.parametrize("kind", ["apart", "one way", "in turn", "fading"])
def test_contacts_whose_largest_eigenvalue_is_hard_to_find(kind):
    gaps = np.subtract.outer(np.arange(30), np.arange(30))
    contacts = {
        "apart": np.diag(1 + 1e-4 * np.arange(30)),
        "one way": np.eye(30) + np.eye(30, k=-1),
        "in turn": np.roll(np.diag(1 + np.arange(30) / 30), 1, axis=0),
        "fading": np.exp(-3 * np.abs(gaps)) * (1 + np.arange(30) / 10),
    }[kind]
    assert_read_as_rows(ef.models.SEIR().stratify("x", dict.fromkeys(range(30), 1e4), contacts), 3)
