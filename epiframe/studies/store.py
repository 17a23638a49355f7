"""A folder that keeps an experiment's finished chunks as Parquet, so that it can resume.

Each file is written under a hidden name and then renamed. A chunk's outcomes are written last, so a
chunk counts as finished only if all of it is there.
"""

import contextlib
import functools
import json
import os
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import attrs
import pandas as pd

from epiframe.errors import DataError, ModelError, listing
from epiframe.studies import identity
from epiframe.studies.chunks import Chunk, Gathered
from epiframe.studies.design import Harvest
from epiframe.studies.frames import LEVELS

try:
    import pyarrow as pa
    import pyarrow.parquet as pq

    from epiframe.studies.schema import Schema
except ImportError as missing:
    raise ModelError(
        "store= writes Parquet, which needs pyarrow: pip install pyarrow."
    ) from missing

FORMAT = 1
_MANIFEST, _KIND, _DRAFT = "manifest.json", "epiframe experiment", ".epiframe-draft-"


class Store:
    """An experiment's folder. Opening it gives the scenarios its seed and its chunk sizes."""

    def __init__(
        self, folder: Any, scenarios: Sequence[Gathered], samples: pd.DataFrame, *, is_seeded: bool
    ) -> None:
        self.folder, self.scenarios = Path(folder), scenarios
        self.schema = Schema(scenarios)
        manifest, found = self._manifest(), self._read_manifest()
        if found is None:
            self._put(
                self.folder / _MANIFEST,
                lambda file: file.write(json.dumps(manifest, indent=1).encode()),
            )
        else:
            self._resume(manifest, found, is_seeded=is_seeded)
        if not (path := self.folder / "samples.parquet").exists():
            table = pa.Table.from_pandas(samples.rename(columns=str), preserve_index=True)
            self._put(path, lambda file: pq.write_table(table, file))

    def _manifest(self) -> dict[str, Any]:
        first = self.scenarios[0]
        facets = [identity.facets(scenario.design) for scenario in self.scenarios]
        hashed = {name: identity.digest([own[name] for own in facets]) for name in facets[0]}
        hashed["samples"] = identity.digest([scenario.values for scenario in self.scenarios])
        names = [str(scenario.name) for scenario in self.scenarios]
        return {
            "kind": _KIND,
            "format": FORMAT,
            "experiment": {"scenarios": names, "replicates": first.replicates, **hashed},
            "seed": first.design.origin.seed,
            "chunk_sizes": [scenario.chunk_size for scenario in self.scenarios],
        }

    def _refuse(self, reason: str) -> DataError:
        return DataError(f"The store {str(self.folder)!r} {reason} It was left as it is.")

    def _read_manifest(self) -> dict[str, Any] | None:
        if not self.folder.exists():
            return None
        if not self.folder.is_dir():
            raise self._refuse("is a file, not a folder.")
        if all(path.name.startswith(_DRAFT) for path in self.folder.iterdir()):
            return None
        try:
            found = json.loads((self.folder / _MANIFEST).read_bytes())
            is_ours = found["kind"] == _KIND and found["format"] >= 1
        except (OSError, ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours:
            raise self._refuse("holds something other than an experiment. Give an empty folder.")
        if found["format"] > FORMAT:
            raise self._refuse(f"has format {found['format']}, of a later epiframe. Upgrade.")
        return dict(found)

    def _resume(self, manifest: dict[str, Any], found: dict[str, Any], *, is_seeded: bool) -> None:
        wanted, held = manifest["experiment"], found.get("experiment", {})
        different = [name for name in wanted if wanted[name] != held.get(name)]
        is_random = self.scenarios[0].design.origin.setup.scheme.is_stochastic
        if is_random and is_seeded and manifest["seed"] != found.get("seed"):
            different.append("seed")
        if different or len(found.get("chunk_sizes", ())) != len(self.scenarios):
            raise self._refuse(
                f"holds a different experiment (it differs in: {listing(different)}). "
                "Give another folder."
            )
        for scenario, size in zip(self.scenarios, found["chunk_sizes"], strict=True):
            origin = attrs.evolve(scenario.design.origin, seed=found["seed"])
            scenario.design = attrs.evolve(scenario.design, origin=origin)
            scenario.chunk_size = size

    def _path(self, table: str, chunk: Chunk) -> Path:
        return self.folder / table / f"{chunk.scenario:04d}-{chunk.span.start:012d}.parquet"

    def _put(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        draft = path.with_name(f"{_DRAFT}{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the store {str(self.folder)!r}: {error.strerror or error}. The "
                "chunks already there are safe. Make room on the disk, and the same call resumes",
            ) from error
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def write(self, chunk: Chunk, harvest: Harvest) -> None:
        """Keep a finished chunk."""
        for name, table in self.schema.tables_of(chunk, harvest).items():
            write = functools.partial(pq.write_table, table, use_dictionary=LEVELS)
            self._put(self._path(name, chunk), write)

    def read(self, chunk: Chunk) -> Harvest | None:
        """Return a chunk if it was finished, and can still be read."""

        def load(name: str) -> Any:
            with self._path(name, chunk).open("rb") as file:
                return pq.ParquetFile(file).read()

        try:
            return self.schema.harvest_of(chunk, load)
        except (OSError, pa.ArrowException, KeyError, ValueError, IndexError, TypeError):
            return None
