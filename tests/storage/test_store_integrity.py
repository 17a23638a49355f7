"""Nothing comes out of a store but what this experiment, with this seed, put in."""

import errno
import json
import os
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import assert_same, contents, python

import epiframe as ef
from epiframe import atomic

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")

TABLES = ["outcomes", "states", "flows", "events", "failures"]
MODEL = ef.models.SIR(I=10).stratify("age", {"young": 300, "old": 700})


def experiment(seed=1, model=MODEL):
    """Two scenarios of two chunks, each with events and a failed run."""
    cut = ef.Intervention(ef.Scale("beta", 0.5), when="I > 12")
    return ef.Experiment(
        model,
        {"one": [cut], "other": [cut, ef.Intervention(ef.Scale("gamma", 2), start=1)]},
        vary={"beta": [0.9, -1, 0.8]},
        solver=ef.ChainBinomial(1),
        replicates=2,
        seed=seed,
    )


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("epiframe.batches.chunks._chunk_size", lambda *_: 3)


def run(store, **options):
    return experiment(**options).run(4, "all", workers=1, store=store)


def swap(one, other):
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second)
    other.write_bytes(first)


def test_no_flipped_bit_or_zeroed_block_comes_back_as_data(tmp_path):
    study, chance = experiment(), random.Random(1)
    first = study.run(4, "all", workers=1, store=tmp_path)
    written = contents(tmp_path)
    kinds = {}
    for path in sorted(written):
        kinds.setdefault(path.relative_to(tmp_path).parts[0], []).append(path)
    assert len(kinds) == len(TABLES) + 2
    for trial in range(200):
        path = chance.choice(list(kinds.values())[trial % len(kinds)])
        content = bytearray(written[path])
        at = chance.choice([place for place, byte in enumerate(content) if byte])
        if trial % 2:
            content[at] ^= 1 << chance.randrange(8)
        else:
            block = slice(at, at + chance.choice([1, 8, 64, 512]))
            content[block] = bytes(len(content[block]))
        path.write_bytes(content)
        if path.name == "manifest.json":
            with pytest.raises(ef.DataError, match="left as it is"):
                study.run(4, "all", store=tmp_path)
            assert contents(tmp_path) == written | {path: content}
            path.write_bytes(written[path])
        else:
            again = study.run(4, "all", workers=1, store=tmp_path)
            assert contents(tmp_path) == written
            assert_same(again, first)


@pytest.mark.parametrize(("key", "value"), [("seed", 2), ("chunk_sizes", [2, 3]), ("format", 1)])
def test_a_manifest_that_was_changed_is_refused(tmp_path, key, value):
    run(tmp_path)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: value}))
    with pytest.raises(ef.DataError, match="manifest.json that is damaged"):
        run(tmp_path, seed=None)


def as_format_1(folder):
    """Take the checksums out of a store, which leaves what format 1 held."""
    manifest = json.loads((folder / "manifest.json").read_text()) | {"format": 1}
    del manifest["checksum"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    for path in folder.rglob("*.parquet"):
        table = read(path)
        kept = {k: v for k, v in (table.schema.metadata or {}).items() if b"checksum" not in k}
        pq.write_table(table.replace_schema_metadata(kept), path)


def read(path):
    return pq.read_table(pa.BufferReader(path.read_bytes()))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("other", [1, 2], ids=["other runs", "another scenario"])
@pytest.mark.parametrize("tables", [TABLES, *([table] for table in TABLES)], ids=" ".join)
def test_swapped_chunks_are_redone(tmp_path, computed, tables, other, is_old):
    first = run(tmp_path)
    if is_old:
        as_format_1(tmp_path)
    for table in tables:
        paths = sorted((tmp_path / table).iterdir())
        swap(paths[0], paths[other])
    computed.clear()
    assert_same(run(tmp_path), first)
    assert 1 <= len(computed) <= 2


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"model": MODEL.replace(gamma=0.3)}], ids=["seed", "model"]
)
@pytest.mark.parametrize("tables", [TABLES, ["states"], ["outcomes"]], ids=" ".join)
def test_chunks_from_another_seed_or_experiment_are_redone(tmp_path, tables, other):
    first, _ = run(tmp_path / "ours"), run(tmp_path / "theirs", **other)
    written = contents(tmp_path / "ours")
    for table in tables:
        for path in (tmp_path / "theirs" / table).iterdir():
            shutil.copyfile(path, tmp_path / "ours" / table / path.name)
    assert_same(run(tmp_path / "ours"), first)
    assert contents(tmp_path / "ours") == written


def test_failures_that_belong_to_no_chunk_are_removed(tmp_path):
    ef.Experiment(MODEL).run(4, store=tmp_path)
    (tmp_path / "failures").mkdir()
    (stray := tmp_path / "failures" / "0000-000000000000.parquet").write_bytes(b"another's")
    ef.Experiment(MODEL).run(4, store=tmp_path)
    assert not stray.exists()


def test_a_store_of_format_1_is_read_untouched_and_resumed_with_checksums(tmp_path, computed):
    first = run(tmp_path)
    as_format_1(tmp_path)
    written = contents(tmp_path)
    computed.clear()
    assert_same(run(tmp_path, seed=None), first)
    assert (contents(tmp_path), computed) == (written, [])

    (path := min((tmp_path / "outcomes").iterdir())).unlink()
    assert_same(run(tmp_path, seed=None), first)
    add_one(path, "peak_I")
    assert_same(run(tmp_path, seed=None), first)
    assert len(computed) == 2


def add_one(path, name):
    table = read(path)
    place = table.column_names.index(name)
    pq.write_table(table.set_column(place, name, pa.array(table[name].to_numpy() + 1)), path)


@pytest.mark.parametrize(
    ("file", "column"),
    [("states/*", "I[old]"), ("flows/*", "time"), ("events/*", "time"), ("samples.*", "beta")],
)
def test_what_format_1_says_twice_must_agree(tmp_path, file, column):
    first = run(tmp_path)
    as_format_1(tmp_path)
    before = pd.read_parquet(path := min(tmp_path.glob(file)))
    add_one(path, column)
    assert_same(run(tmp_path), first)
    pd.testing.assert_frame_equal(pd.read_parquet(path), before)


def test_unseeded_processes_that_begin_one_store_agree(tmp_path):
    program = f"""
        import os, pathlib, time, epiframe as ef
        folder, fsync = pathlib.Path({str(tmp_path)!r}), os.fsync
        def once_both_have_found_it_empty(file):
            (folder / f"ready-{{os.getpid()}}").touch()
            while len(list(folder.glob("ready-*"))) < 2:
                time.sleep(0.001)
            fsync(file)
        os.fsync = once_both_have_found_it_empty
        experiment = ef.Experiment(ef.models.SIR(I=10), replicates=9, solver=ef.ChainBinomial(1))
        print(experiment.run(20, store=folder / "store").outcomes.to_numpy().tolist())
    """
    with ThreadPoolExecutor(2) as pool:
        printed = [process.stdout.strip() for process in pool.map(python, [program] * 2)]
    seed = json.loads((tmp_path / "store" / "manifest.json").read_text())["seed"]
    alone = ef.Experiment(ef.models.SIR(I=10), replicates=9, solver=ef.ChainBinomial(1), seed=seed)
    assert printed == [str(alone.run(20).outcomes.to_numpy().tolist())] * 2
    assert not list(tmp_path.rglob(".*"))


def refuse(*_):
    raise PermissionError(errno.EACCES, "Access is denied")


def test_one_of_many_writers_has_its_way_without_hard_links(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", refuse)
    together = threading.Barrier(6)

    def write(path, writer):
        together.wait()
        atomic.write_once(path, bytes([writer]) * 1000)
        return atomic.read(path)

    with ThreadPoolExecutor(6) as pool:
        for trial in range(30):
            seen = set(pool.map(write, [tmp_path / str(trial)] * 6, range(6)))
            assert seen == {(tmp_path / str(trial)).read_bytes()}


def test_a_writer_that_died_with_the_claim_holds_nobody_up(tmp_path, monkeypatch):
    write = atomic.write
    with monkeypatch.context() as patch:
        patch.setattr(
            atomic, "write", lambda p, c: refuse() if p.parent == tmp_path else write(p, c)
        )
        with pytest.raises(PermissionError):
            atomic.write_once(tmp_path / "file", b"first")
    atomic.write_once(tmp_path / "file", b"second")
    assert contents(tmp_path) == {tmp_path / "file": b"first"}


def test_a_file_that_another_process_has_open_as_on_windows(tmp_path, monkeypatch):
    replace, refusals = Path.replace, iter([True, True, False, *[True] * 99])
    monkeypatch.setattr(Path, "replace", lambda *a: refuse() if next(refusals) else replace(*a))
    monkeypatch.setattr(atomic.time, "sleep", lambda _: None)
    atomic.write(tmp_path / "file", b"soon let go")
    atomic.write(tmp_path / "file", b"soon let go")
    with pytest.raises(PermissionError):
        atomic.write(tmp_path / "file", b"never let go")
    assert contents(tmp_path) == {tmp_path / "file": b"soon let go"}
