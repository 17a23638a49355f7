"""A folder that keeps an experiment's finished chunks as Parquet, so that it can resume.

A chunk's outcomes are written last, with the checksums of its other files, and are sealed for this
experiment, seed and span of runs. So a chunk counts only if all of it is there, as it was written.
"""

import contextlib
import errno
import functools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from epiframe import atomic
from epiframe.batches.batch import BatchResult
from epiframe.batches.chunks import LEVELS, Chunk, ScenarioRuns
from epiframe.errors import ModelError
from epiframe.storage import checksums, manifest
from epiframe.storage.format_1 import agree

try:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from epiframe.storage.schema import Schema
except ImportError as missing:
    raise ModelError(
        "store= writes Parquet, which needs pyarrow: pip install pyarrow."
    ) from missing

_UNREADABLE = (OSError, pa.ArrowException, LookupError, ValueError, TypeError, OverflowError)
_OTHER_FILES = b"checksums"


class Store:
    """An experiment's folder. Opening it gives the scenarios its seed and its chunk sizes."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        scenarios: Sequence[ScenarioRuns],
        samples: pd.DataFrame,
        *,
        is_seeded: bool,
    ) -> None:
        self.folder, self.schema = Path(folder), Schema(scenarios)
        wanted = manifest.describe(scenarios)
        with self._writing():
            manifest.begin(self.folder, wanted)
        self.manifest = found = manifest.read(self.folder)
        is_random = any(scenario.batch.scenario.is_random for scenario in scenarios)
        manifest.check_same(self.folder, wanted, found, seed_matters=is_random and is_seeded)
        for scenario, size in zip(scenarios, found["chunk_sizes"], strict=True):
            seeded = attrs.evolve(scenario.batch.scenario, seed=found["seed"])
            scenario.batch = attrs.evolve(scenario.batch, scenario=seeded)
            scenario.chunk_size = size
        # What is added to a store of format 1 is sealed, and so is known to be of this revision.
        finished = self.folder.glob("outcomes/*.parquet")
        if any(found["format"] > 1 or not checksums.has_seal(x.read_bytes()) for x in finished):
            manifest.warn_if_corrected(self.folder, found, scenarios)
        self._keep_samples(samples)

    def write(self, chunk: Chunk, output: BatchResult) -> None:
        """Keep a finished chunk."""
        tables = self.schema.tables_of(chunk, output)
        outcomes, others = tables.pop("outcomes"), {}
        with self._writing():
            if "failures" not in tables:
                self._path("failures", chunk).unlink(missing_ok=True)
            for name, table in tables.items():
                atomic.write(self._path(name, chunk), content := _as_parquet(table))
                others[name] = checksums.of_bytes(content)
            outcomes = _with_metadata(outcomes, {_OTHER_FILES: json.dumps(others).encode()})
            atomic.write(self._path("outcomes", chunk), _sealed(outcomes, self._place(chunk)))

    def read(self, chunk: Chunk) -> BatchResult | None:
        """Return a chunk if it was finished, belongs here and is undamaged."""
        with contextlib.suppress(*_UNREADABLE):
            content = self._path("outcomes", chunk).read_bytes()
            is_old = self._predates_checksums(content)
            output = self._read_unsealed(chunk) if is_old else self._read_sealed(chunk, content)
            # A stray file would mislead those who read the folder as Parquet.
            if output.failures or not self._path("failures", chunk).exists():
                return output
        return None

    def _read_sealed(self, chunk: Chunk, content: bytes) -> BatchResult:
        _require(checksums.is_intact(content, self._place(chunk)))
        tables = {"outcomes": _as_table(content)}
        for name, checksum in json.loads(tables["outcomes"].schema.metadata[_OTHER_FILES]).items():
            other = self._path(name, chunk).read_bytes()
            _require(checksums.of_bytes(other) == checksum)
            tables[name] = _as_table(other)
        return self.schema.output_of(chunk, tables.__getitem__)

    def _read_unsealed(self, chunk: Chunk) -> BatchResult:
        """Check what format 1 allows: that the labels, dates and totals are those of these runs."""
        load = functools.cache(lambda name: _as_table(self._path(name, chunk).read_bytes()))
        output = self.schema.output_of(chunk, load)
        expected = self.schema.tables_of(chunk, output)
        _require(all(agree(load(name), table) for name, table in expected.items()))
        return output

    def _keep_samples(self, samples: pd.DataFrame) -> None:
        """Write the samples, unless they are there. Only users read them, so they can be mended."""
        path, place = self.folder / manifest.SAMPLES, self._place(None)
        table = pa.Table.from_pandas(samples.rename(columns=str), preserve_index=True)
        with contextlib.suppress(*_UNREADABLE):
            content = path.read_bytes()
            if self._predates_checksums(content):
                _require(agree(_as_table(content), table))
            else:
                _require(checksums.is_intact(content, place))
            return
        with self._writing():
            atomic.write(path, _sealed(table, place))

    def _predates_checksums(self, content: bytes) -> bool:
        return self.manifest["format"] == 1 and not checksums.has_seal(content)

    def _place(self, chunk: Chunk | None) -> list[object]:
        runs = None if chunk is None else [chunk.scenario, chunk.span.start, chunk.span.stop]
        return [self.manifest["experiment"], self.manifest["seed"], runs]

    def _path(self, table: str, chunk: Chunk) -> Path:
        return self.folder / table / f"{chunk.scenario:04d}-{chunk.span.start:012d}.parquet"

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            remedy = "Make room on the disk" if is_full else "Put that right"
            raise OSError(
                error.errno,
                f"Cannot write to the store {str(self.folder)!r}: {error.strerror or error}. The "
                f"chunks already there are safe. {remedy}, and the same call resumes",
            ) from error


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise ValueError("The file is damaged, or belongs elsewhere.")


def _with_metadata(table: Any, more: dict[bytes, bytes]) -> Any:
    return table.replace_schema_metadata(table.schema.metadata | more)


def _sealed(table: Any, place: object) -> bytes:
    return checksums.sealed(_as_parquet(_with_metadata(table, checksums.BLANK_SEAL)), place)


def _as_parquet(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=LEVELS)
    return bytes(sink.getvalue())


def _as_table(content: bytes) -> Any:
    return pq.ParquetFile(pa.BufferReader(content)).read()
