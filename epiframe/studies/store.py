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
import numpy as np
import pandas as pd

from epiframe.engine.memory import dtype_of
from epiframe.engine.records import Event, Family
from epiframe.errors import DataError, ModelError, listing
from epiframe.simulation.tables import Breakdown, event_table
from epiframe.studies import identity
from epiframe.studies.chunks import Chunk, Gathered
from epiframe.studies.design import Harvest, Keep
from epiframe.studies.frames import LEVELS
from epiframe.studies.runner import jobs_for

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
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
        self.outcomes = _union([s.design.origin.setup.outcomes for s in scenarios])
        self.columns = {
            table: _union([names for s in scenarios for names in _block(s, table)[:2]])
            for table in ("states", "flows")
        }
        named = {*self.outcomes, *self.columns["states"], *self.columns["flows"]}
        if clashes := named & set(LEVELS):
            raise ModelError(
                f"A store has columns of its own named {listing(clashes)}. Rename those."
            )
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
        is_random = self.scenarios[0].design.origin.setup.scheme.family >= Family.GILLESPIE
        different += ["seed"] * (is_random and is_seeded and manifest["seed"] != found.get("seed"))
        if different or len(found.get("chunk_sizes", ())) != len(self.scenarios):
            raise self._refuse(
                f"holds a different experiment (it differs in: {listing(different)}). "
                "Give another folder."
            )
        for scenario, size in zip(self.scenarios, found["chunk_sizes"], strict=True):
            origin = attrs.evolve(scenario.design.origin, seed=found["seed"])
            scenario.design, scenario.chunk_size = (
                attrs.evolve(scenario.design, origin=origin),
                size,
            )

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
        scenario, runs = self.scenarios[chunk.scenario], np.arange(len(chunk.span))
        failed = np.array(sorted(harvest.failures), dtype=np.int64)
        reasons = pa.array([harvest.failures[job] for job in failed], pa.string())
        tables = (
            {"failures": self._keyed(chunk, failed, {"reason": reasons})} if len(failed) else {}
        )
        if chunk.design.keep:
            events = event_table(
                harvest.events, harvest.event_names, chunk.design.origin.setup.calendar
            )
            texts = {
                name: pa.array(list(events[name]), pa.string()) for name in ("intervention", "kind")
            }
            columns = {
                "date": events.index,
                **{name: events[name] for name in events.columns},
                **texts,
            }
            tables["events"] = self._keyed(chunk, harvest.events["job"], columns)
            tables["states"] = self._rows(chunk, harvest, "states")
        if chunk.design.keep == Keep.ALL:
            tables["flows"] = self._rows(chunk, harvest, "flows")
        own = dict(zip(scenario.design.origin.setup.outcomes, harvest.outcomes.T, strict=True))
        outcomes = {name: own.get(name, np.full(len(runs), np.nan)) for name in self.outcomes}
        notes = json.dumps({"failures": len(failed), "overdraw": harvest.overdraw})
        tables["outcomes"] = self._keyed(chunk, runs, outcomes).replace_schema_metadata(
            {"epiframe": notes}
        )
        for name, table in tables.items():
            write = functools.partial(pq.write_table, table, use_dictionary=LEVELS)
            self._put(self._path(name, chunk), write)

    def _keyed(self, chunk: Chunk, runs: Any, columns: dict[str, Any]) -> Any:
        jobs = jobs_for(0, chunk.replicates, chunk.span)
        name = pa.repeat(str(self.scenarios[chunk.scenario].name), len(runs))
        keys = {
            "scenario": name,
            "sample": jobs["sample"][runs],
            "replicate": jobs["replicate"][runs],
        }
        return pa.table(keys | columns)

    def _rows(self, chunk: Chunk, harvest: Harvest, table: str) -> Any:
        scenario = self.scenarios[chunk.scenario]
        names, by_group, part, skipped = _block(scenario, table)
        runs, rows = np.nonzero(np.arange(len(scenario.days)) < harvest.rows[:, None] - skipped)
        times = np.where(rows == harvest.rows[runs] - 1, harvest.ends[runs], scenario.days[rows])
        values = harvest.table[part][:, runs, rows + skipped]
        totals = values.reshape(len(names), len(values) // max(len(names), 1), len(runs)).sum(
            axis=1
        )
        own = dict(zip(by_group, values, strict=True)) | dict(zip(names, totals, strict=True))
        columns = {name: own.get(name, np.full(len(runs), np.nan)) for name in self.columns[table]}
        dates = chunk.design.origin.setup.calendar.dates(times)
        return self._keyed(chunk, runs, {"date": dates, "time": times, **columns})

    def read(self, chunk: Chunk) -> Harvest | None:
        """Return a chunk if it was finished, and can still be read."""
        try:
            return self._read(chunk)
        except (OSError, pa.ArrowException, KeyError, ValueError, IndexError, TypeError):
            return None

    def _table(self, name: str, chunk: Chunk) -> tuple[Any, Any]:
        """Read a table, and which of the chunk's runs each row belongs to."""
        with self._path(name, chunk).open("rb") as file:
            table = pq.ParquetFile(file).read()
        runs = table["sample"].to_numpy() * chunk.replicates + table["replicate"].to_numpy()
        return table, runs - chunk.span.start

    def _read(self, chunk: Chunk) -> Harvest:
        scenario, count = self.scenarios[chunk.scenario], len(chunk.span)
        table, _ = self._table("outcomes", chunk)
        notes = json.loads(table.schema.metadata[b"epiframe"])
        names = list(chunk.design.origin.setup.outcomes)
        harvest = Harvest.empty(
            count, len(names), np.empty((len(scenario.table), count, len(scenario.days)))
        )
        for place, name in enumerate(names):
            harvest.outcomes[:, place] = table[name].to_numpy()
        harvest.overdraw = notes["overdraw"]
        if notes["failures"]:
            table, runs = self._table("failures", chunk)
            harvest.failures = dict(zip(runs.tolist(), table["reason"].to_pylist(), strict=True))
        for name in ("states", "flows")[: chunk.design.keep]:
            table, runs = self._table(name, chunk)
            _, by_group, part, skipped = _block(scenario, name)
            rows = np.arange(len(runs)) - np.searchsorted(runs, runs) + skipped
            for out, column in zip(harvest.table[part], by_group, strict=True):
                out[runs, rows] = table[column].to_numpy()
            if name == "states":
                harvest.rows[:] = np.bincount(runs, minlength=count)
                np.maximum.at(harvest.ends, runs, table["time"].to_numpy())
        if chunk.design.keep:
            self._read_events(chunk, harvest)
        return harvest

    def _read_events(self, chunk: Chunk, harvest: Harvest) -> None:
        table, runs = self._table("events", chunk)
        harvest.events = events = np.zeros(len(runs), dtype_of(Event))
        events["identity"], names = pd.factorize(table["intervention"].to_numpy())
        events["job"], events["is_start"] = runs, table["kind"].to_numpy() == "start"
        events["time"], events["triggered"] = (
            table["time"].to_numpy(),
            table["triggered"].to_numpy(),
        )
        harvest.event_names = list(names)


def _union(lists: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))


def _block(scenario: Gathered, table: str) -> tuple[list[str], list[str], slice, int]:
    """Return a table's names, its columns by group, where those are kept, and its first row."""
    definition = scenario.design.origin.setup.definition
    is_flows, strata = table == "flows", definition.strata
    names = list(definition.flows if is_flows else definition.compartments)
    keys = Breakdown(strata, tuple(axis.name for axis in strata.axes)).labels
    by_group = [
        f"{name}[{', '.join(map(str, key))}]" if key else name for name in names for key in keys
    ]
    first = len(definition.compartments) * strata.count * is_flows
    return names, by_group, slice(first, first + len(by_group)), int(is_flows)
