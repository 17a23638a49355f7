"""Executors and stores: the answer is the local one, whatever happens on the way."""

import errno
import json
import multiprocessing
import os
import sys
import tomllib
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same, contents, python

import epiframe as ef
from epiframe.models import SIR


def experiment(**options):
    class Local(SIR):
        """Defined where no worker could import it."""

        I = 10
        recovery = ef.Flow("I", "R", rate="gamma", stages=2)

    model = Local().stratify("age", {"young": 300, "old": 700})
    rules = [
        ef.Intervention(ef.Scale("beta", 0.5), when="I > 50"),
        ef.Intervention(ef.Stop(), when="R > 100"),
    ]
    scenarios = {"baseline": [], "cut": rules, "function": model.replace(gamma=lambda s: 0.2)}
    settings = {
        "vary": {"beta": [0.4, -1, 0.6]},
        "replicates": 2,
        "solver": ef.ChainBinomial(1),
        "seed": 1,
    }
    return ef.Experiment(model, scenarios, **settings | options)


pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
)
def test_standard_executors(pool):
    with pool(2) as executor:
        assert_same(experiment().run(20, "all", executor=executor), experiment().run(20, "all"))


def test_a_class_from_a_notebook_reaches_a_spawned_pool_with_the_plain_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert any(needed.startswith("cloudpickle") for needed in project["dependencies"])
    program = """
        import multiprocessing, concurrent.futures, epiframe as ef
        class Mine(ef.models.SIR):
            gamma = ef.Parameter(lambda s: 0.2)
        experiment, spawn = ef.Experiment(Mine()), multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
            print(experiment.run(3, executor=pool).states.equals(experiment.run(3).states))
    """
    assert python(program).stdout == "True\n"


def test_what_cannot_reach_a_worker_is_named(monkeypatch):
    module = types.ModuleType("only_here")
    exec("def rate(s): return 0.1", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    lock, spawn = multiprocessing.Lock(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool:
        with pytest.raises(ef.ModelError, match="cannot load.*only_here"):
            ef.Experiment(SIR(gamma=module.rate)).run(1, executor=pool)
        with pytest.raises(ef.ModelError, match="cannot be sent.*Lock"):
            ef.Experiment(SIR(gamma=lambda s: lock and 0.1)).run(1, executor=pool)


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, home = tmp_path / "killed", os.getpid()

    def die_once(_):
        if os.getpid() != home and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)

    doomed = experiment(interventions=[ef.Intervention(die_once, start=5)])
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        runs = doomed.run(20, "all", executor=client, store=tmp_path / "store")
    assert marker.exists()
    assert_same(runs, doomed.run(20, "all"))


def test_a_store_is_plain_parquet_and_redoes_only_what_is_missing(tmp_path, computed):
    first = experiment(seed=None).run(20, "all", store=tmp_path)
    keys = ["scenario", "sample", "replicate"]
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "outcomes").set_index(keys),
        first.outcomes,
        check_index_type=False,
    )
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "states")[list("SIR")], first.states)
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 2

    sorted((tmp_path / "outcomes").iterdir())[1].unlink()
    sorted((tmp_path / "states").iterdir())[6].write_bytes(b"cut short")
    computed.clear()
    assert_same(experiment(seed=None).run(20, "all", store=tmp_path), first)
    assert len(computed) == 2


def test_resuming_after_kill_9(tmp_path):
    program = f"""
        import os, epiframe as ef
        from epiframe.batches.chunks import Chunk
        compute, done = Chunk.compute, []
        def counted(chunk, *arguments):
            if len(done) == int(os.environ["LIMIT"]):
                os.kill(os.getpid(), 9)
            done.append(chunk)
            return compute(chunk, *arguments)
        Chunk.compute = counted
        model = ef.models.SIR(I=10, gamma=lambda s: 0.1)
        experiment = ef.Experiment(model, replicates=9, solver=ef.ChainBinomial(1), seed=1)
        runs = experiment.run(9, store={str(tmp_path)!r})
        print(len(done), runs.states.equals(experiment.run(9).states))
    """
    assert python(program, LIMIT="4").returncode == (9 if sys.platform == "win32" else -9)
    assert python(program, LIMIT="99").stdout.split() == ["5", "True"]


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda store: experiment().run(21, store=store), "end"),
        (lambda store: experiment().run(20, "all", store=store), "keep"),
        (lambda store: experiment(seed=2).run(20, store=store), "seed"),
        (
            lambda store: experiment(vary={"beta": [0.4, -1, 0.6000000000000001]}).run(
                20, store=store
            ),
            "samples",
        ),
        (lambda store: experiment(solver=ef.ChainBinomial(0.5)).run(20, store=store), "solver"),
        (
            lambda store: experiment(interventions=[ef.Intervention()]).run(20, store=store),
            "interventions",
        ),
    ],
)
def test_a_different_experiment_is_refused(tmp_path, other, difference):
    experiment().run(20, store=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ef.DataError, match=f"different experiment.*{difference}"):
        other(tmp_path)
    assert contents(tmp_path) == before


def test_functions_differ_by_their_code_and_by_what_they_enclose(tmp_path):
    def with_rate(rate):
        return ef.Experiment(SIR(gamma=lambda s: rate))

    with_rate(0.1).run(2, store=tmp_path)
    with_rate(0.1).run(2, store=tmp_path)
    for other in (with_rate(0.2), ef.Experiment(SIR(gamma=lambda s: 0.1 + s.t))):
        with pytest.raises(ef.DataError, match="model"):
            other.run(2, store=tmp_path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("thesis.txt", "mine"),
        ("manifest.json", "[]"),
        ("manifest.json", '{"kind": "epiframe experiment", "format": 99}'),
    ],
)
def test_any_other_folder_is_left_untouched(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    for store in (tmp_path, tmp_path / name):
        with pytest.raises(ef.DataError, match="left as it is"):
            experiment().run(5, store=store)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_full_disk_loses_no_finished_chunk(tmp_path, monkeypatch, computed):
    def fill_up(_):
        if len(list(tmp_path.glob("outcomes/*.parquet"))) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match="No space left.*resumes"):
            experiment().run(20, "all", store=tmp_path)
    assert not list(tmp_path.rglob(".*"))
    computed.clear()
    resumed = experiment().run(20, "all", store=tmp_path)
    assert len(computed) == 18 - 5
    assert_same(resumed, experiment().run(20, "all"))


def test_a_setting_that_a_function_reads_from_a_class_is_part_of_the_experiment(tmp_path):
    class Settings:
        beta = 0.3

    experiment = ef.Experiment(SIR(beta=lambda s: Settings.beta))
    assert experiment.run(2, store=tmp_path).states.equals(experiment.run(2, store=tmp_path).states)
    Settings.beta = 0.6
    with pytest.raises(ef.DataError, match="differs in: model"):
        experiment.run(2, store=tmp_path)
