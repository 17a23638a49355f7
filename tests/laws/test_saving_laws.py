"""Saving a model and loading it changes nothing."""

import pickle

import pandas as pd
import pytest
from building import build
from generator import DAYS, draw, seeds

import epiframe as ef
from epiframe.model import definition_of
from epiframe.modeling.declared import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::epiframe.ModelWarning")


@seeds(8)
def test_a_loaded_model_is_the_one_that_was_saved(seed, tmp_path):
    start = pd.Timestamp("2021-03-01", tz=[None, "Europe/Rome"][seed % 2]) if seed % 3 else None
    form = ["string", "object"][seed // 2 % 2]
    built = build(draw(seed), form=form, respells=True, shuffles=seed % 5 == 0, start=start)
    rules, first, second = built.options["interventions"], tmp_path / "a.json", tmp_path / "b.json"
    ef.save(built.model, first, rules)
    loaded = pickle.loads(pickle.dumps(ef.load(first)))
    ef.save(loaded, second)
    assert first.read_bytes() == second.read_bytes()

    before, after = definition_of(built.model), definition_of(loaded)
    assert list(after.parts)[: len(before.parts)] == list(before.parts)
    for name, part in before.parts.items():
        if not isinstance(getattr(part, "value", None), pd.Series):  # whose dtype may differ
            assert fingerprint(after.parts[name]) == fingerprint(part), part
    assert fingerprint(after.strata) == fingerprint(before.strata)

    expected, found = (
        built.run(),
        ef.simulate(loaded, DAYS, **built.options | {"interventions": []}),
    )
    assert found.to_frame().equals(expected.to_frame())
    assert found.outcomes.equals(expected.outcomes)
    assert found.events.equals(expected.events)
