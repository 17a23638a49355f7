"""Pickles of every kind of object, in every format, open whole. Stored ones are never remade."""

import functools
import io
import pickle
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import stored_cases
import stored_studies
from helpers import ROOT, python
from numpy.testing import assert_allclose
from stored_cases import DAYS

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
today = functools.cache(stored_cases.everything)
FORMATS = ["format_1", "format_2"]


@functools.cache
def stored(source, what="everything"):
    if source == "now":
        made = today() if what == "everything" else stored_cases.from_a_notebook()
        return pickle.loads(cloudpickle.dumps(made))
    if int(pd.__version__.split(".")[0]) < 3 and what != "notebook":
        pytest.skip("these hold tables of pandas 3, which pandas 2 cannot open")
    return pickle.loads((ROOT / "tests" / "stored" / f"{source}_{what}.pickle").read_bytes())


sources = pytest.mark.parametrize("source", [*FORMATS, "now"])


def assert_same_run(found, expected):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-6)
    pd.testing.assert_frame_equal(found.events, expected.events, rtol=1e-6)
    assert_allclose(found.outcomes, expected.outcomes, rtol=1e-6)
    assert found.seed == expected.seed


@sources
def test_declarations(source):
    old, new = stored(source), today()
    for name in ("built-in models", "model", "parts", "expressions", "solvers", "observations"):
        assert repr(old[name]) == repr(new[name])
    assert (old["equations"], old["equations"].latex) == (new["equations"], new["equations"].latex)
    assert old["classes and functions"] == new["classes and functions"]
    assert_same_run(ef.simulate(old["model"], DAYS, **old["options"]), new["result"])
    for solver in old["solvers"].values():
        assert len(ef.simulate(old["built-in models"][1], 2, solver=solver).time) == 3


@sources
@pytest.mark.parametrize(
    "name", [*[f"paused {x}" for x in stored_cases.SOLVERS], "fresh simulator", "own code"]
)
def test_simulators_go_on_as_they_would_have(source, name):
    old, new = stored(source)[name].fork(), today()[name].fork()
    assert (old.time, old.active, repr(old.model)) == (new.time, new.active, repr(new.model))
    assert_same_run(old.run(DAYS), new.run(DAYS))
    old.reset(), new.reset()
    assert_same_run(old.run(3), new.run(3))
    assert stored(source)["own code"].model.note == "mine"


@sources
def test_results_and_experiments(source):
    old, new = stored(source), today()
    for name in ("result", "result by age"):
        assert_same_run(old[name], new[name])
    assert_same_run(old["error"].result, new["error"].result)
    for runs, name in [
        (old["runs by age"], "runs by age"),
        (old["experiment"].run(DAYS, "all"), "runs"),
    ]:
        for table in ("outcomes", "samples", "states", "flows", "events", "failures"):
            pd.testing.assert_frame_equal(getattr(runs, table), getattr(new[name], table))
        assert_same_run(runs.result("more", 0, 1), new[name].result("more", 0, 1))
    assert old["experiment"].interrupted is None


@sources
def test_studies(source):
    old, new = stored(source), today()
    assert_allclose(old["fit"].values, new["fit"].values, rtol=1e-3)
    assert_allclose(old["fit"].intervals(), new["fit"].intervals(), rtol=1e-2)
    assert old["fit"].draws(5).shape == (5, 2) and len(old["fit"].plot()) == 2
    assert old["fit"].model.beta.value == old["fit"].values["beta"]
    assert_same_run(old["optimum"].result, new["optimum"].result)
    pd.testing.assert_frame_equal(old["sensitivity"], new["sensitivity"])
    assert old["sensitivity"].plot() is not None
    assert old["step sizes"].recommend(0.01) == new["step sizes"].recommend(0.01)
    assert_allclose(old["step sizes"].table["error"], new["step sizes"].table["error"])


def test_delays_posteriors_and_forecasts():
    for name, (opened, answers) in stored("format_2", "studies").items():
        for found, expected in zip(stored_studies.answers(opened), answers, strict=True):
            assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)


@sources
def test_a_class_from_a_notebook(source):
    if source.startswith("format") and sys.version_info[:2] != (3, 11):
        pytest.skip("cloudpickle stores bytecode, which only the Python that wrote it can run")
    old, new = stored(source, "notebook"), stored_cases.from_a_notebook()
    assert_same_run(old["result"], new["result"])
    assert_same_run(ef.simulate(old["class"](beta=0.6), DAYS), new["result"])


@pytest.mark.parametrize("source", FORMATS)
def test_a_new_process_needs_no_import_first(source):
    stored(source)
    path = ROOT / "tests" / "stored" / f"{source}_everything.pickle"
    program = f"""
        import pickle, sys
        sys.path.append({str(ROOT / "tests")!r})
        print(pickle.load(open({str(path)!r}, "rb"))["fit"].converged)
    """
    assert python(program).stdout.strip() == "True"


def test_new_pickles_name_nothing_internal():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    following = ef.Intervention(ef.Scale("beta", "1 - I / N", follow=True))
    more = [ef.simulate(ef.models.SIR(), 2, [following]), stored_cases.from_a_notebook()]
    more += [stored_studies.paused(ef.Stiff()), stored_studies.decision()]
    Noting(io.BytesIO(cloudpickle.dumps([today(), *more]))).load()
    ours = {(module, name) for module, name in named if module.startswith("epiframe")}
    public = {("epiframe", name) for name in ef.__all__}
    public |= {("epiframe.models", name) for name in ef.models.__all__}
    assert ours - public == {("epiframe", "_restore")}


def test_a_later_format_is_refused():
    content = pickle.dumps(ef.Gillespie(), protocol=2)
    with pytest.raises(ef.ModelError, match="later epiframe"):
        pickle.loads(content.replace(b"K\x02", b"K\x03"))


def test_numbers_of_the_first_release():
    """Stored runs hold the release's own numbers, so this shows that a seed gives the same runs."""
    old, new = stored("format_1")["runs"], today()["runs"]
    np.testing.assert_array_equal(old.states, new.states)
