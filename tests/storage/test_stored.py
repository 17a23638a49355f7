"""What was stored in each released format still opens. The files in stored/ are never remade."""

import contextlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import epiframe as ef
from epiframe.batches.chunks import Chunk

STORED = Path(__file__).parents[1] / "stored"
MODEL = (
    ef.models.SEIR(
        beta="0.5 + 0.1 * cos(t)",
        onset=ef.Flow("E", "I", rate="sigma", stages=2),
        weekly="recent(onset, 7)",
    )
    .stratify("age", {"young": 4e5, "old": 6e5}, [[0.6, 0.6], [0.4, 0.6]])
    .replace(gamma={"old": 0.1})
)
OPTIONS = {
    "interventions": [
        ef.Intervention(ef.Scale("beta", 0.5), when="I > 12", ramp=4, name="cut"),
        ef.Intervention(ef.Move("S", "R", fraction=0.1), start="2021-03-03", period=4, cost_once=1),
    ],
    "outcomes": {"peak": ef.Peak("I"), "cost": ef.Integral("I") + ef.Spend(0.03)},
    "solver": ef.RK4(0.5),
    "start": "2021-03-01",
}


def experiment():
    return ef.Experiment(MODEL, vary={"sigma": [0.2, -1]}, **OPTIONS)


def test_pickles_of_format_1():
    stored = pickle.loads((STORED / "format_1.pickle").read_bytes())
    whole = ef.simulate(MODEL, 20, **OPTIONS)
    np.testing.assert_allclose(
        stored["result"].to_frame(), ef.simulate(MODEL, 7.2, **OPTIONS).to_frame()
    )
    for result in (stored["simulator"].run(20), ef.simulate(stored["model"], 20, **OPTIONS)):
        np.testing.assert_allclose(result.to_frame(), whole.to_frame())
        np.testing.assert_allclose(result.outcomes, whole.outcomes)
        assert list(result.events["intervention"]) == list(whole.events["intervention"])


@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_a_released_store(folder, tmp_path, monkeypatch):
    fresh = experiment().run(8, "all")
    monkeypatch.delattr(Chunk, "compute")
    copy = shutil.copytree(STORED / folder, tmp_path / "store", copy_function=shutil.copyfile)
    stored = experiment().run(8, "all", store=copy)
    for table in ("outcomes", "states", "flows", "failures"):
        pd.testing.assert_frame_equal(getattr(stored, table), getattr(fresh, table))
    np.testing.assert_allclose(stored.events["time"], fresh.events["time"])


def fitted():
    data = pd.Series([3.0, 9, 20, 35], [2, 4, 6, 8])
    return ef.fit(ef.models.SIR(), data, {"ill": ef.Poisson("I")}, {"beta": (0.1, 2)})


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_pickled_runs_and_fits_of_format_1():
    stored = pickle.loads((STORED / "format_1_studies.pickle").read_bytes())
    np.testing.assert_allclose(stored["runs"].states, experiment().run(8).states)
    np.testing.assert_allclose(stored["runs"].result().states, stored["runs"].states)
    np.testing.assert_allclose(stored["fit"].intervals(), fitted().intervals(), rtol=1e-4)


def as_of_format_1(folder):
    """Rewrite a store as the first release wrote it: no revision, and no checksums."""
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    kept = {key: manifest[key] for key in ("kind", "experiment", "seed", "chunk_sizes")}
    (folder / "manifest.json").write_text(json.dumps(kept | {"format": 1}), "utf-8")
    for path in folder.rglob("*.parquet"):
        table = pq.read_table(path)
        notes = {
            k: v for k, v in (table.schema.metadata or {}).items() if k in (b"epiframe", b"pandas")
        }
        pq.write_table(table.replace_schema_metadata(notes), path)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("timing", "feature"),
    [
        ({"when": "recent(onset, 7) > 20"}, "recent"),
        ({"start": -3, "duration": 9}, "dated before the run"),
        ({"when": "I > 12"}, None),
    ],
)
def test_resuming_a_store_that_a_correction_may_have_changed(tmp_path, timing, feature):
    rule = ef.Intervention(ef.Scale("beta", 0.5), **timing)
    study = ef.Experiment(ef.models.SEIR(), interventions=[rule])
    fresh = study.run(20, store=tmp_path)
    study.run(20, store=tmp_path)
    as_of_format_1(tmp_path)
    expected = pytest.warns(ef.DataWarning, match=f"{feature}.*may be wrong.*To redo them")
    with expected if feature else contextlib.nullcontext():
        assert study.run(20, store=tmp_path).states.equals(fresh.states)
