"""A store's manifest: which experiment it holds, with which seed, and in chunks of what size."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from epiframe import atomic
from epiframe.batches.chunks import ScenarioRuns
from epiframe.errors import DataError, DataWarning, listing, warn
from epiframe.storage import checksums, format_1, identity, revisions

Manifest = dict[str, Any]

FORMAT = 2  # format 1 had no checksums
SAMPLES = "samples.parquet"
_NAME, _KIND = "manifest.json", "epiframe experiment"


def describe(scenarios: Sequence[ScenarioRuns]) -> Manifest:
    """Return the manifest that a new store of these scenarios would have."""
    first = scenarios[0]
    facets = [identity.facets(scenario.batch) for scenario in scenarios]
    hashed = {name: identity.digest([own[name] for own in facets]) for name in facets[0]}
    hashed["samples"] = identity.digest([scenario.values for scenario in scenarios])
    names = [str(scenario.name) for scenario in scenarios]
    manifest = {
        "kind": _KIND,
        "format": FORMAT,
        "revision": revisions.REVISION,
        "experiment": {"scenarios": names, "replicates": first.replicates, **hashed},
        "seed": first.batch.scenario.seed,
        "chunk_sizes": [scenario.chunk_size for scenario in scenarios],
    }
    return manifest | {"checksum": _checksum(manifest)}


def begin(folder: Path, manifest: Manifest) -> None:
    """Make a store of a folder that is absent or empty, unless another process does so first."""
    if folder.exists() and not folder.is_dir():
        raise _refusal(folder, "is a file, not a folder.")
    if not folder.exists() or all(x.name.startswith(atomic.DRAFT) for x in folder.iterdir()):
        atomic.write_once(folder / _NAME, json.dumps(manifest, indent=1).encode())


def read(folder: Path) -> Manifest:
    """Return a store's manifest, and refuse any other folder."""
    try:
        found = json.loads(atomic.read(folder / _NAME))
        is_ours = found["kind"] == _KIND and found["format"] >= 1
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours and not all((folder / name).exists() for name in (_NAME, SAMPLES)):
        raise _refusal(folder, "holds something other than an experiment. Give an empty folder.")
    if is_ours and found["format"] > FORMAT:
        raise _refusal(folder, f"has format {found['format']}, of a later epiframe. Upgrade.")
    if not is_ours or not _is_sound(found):
        raise _refusal(
            folder,
            f"has a {_NAME} that is damaged or cannot be read, so its runs cannot be trusted. "
            "Restore that file from a copy, or give another folder.",
        )
    return dict(found)


def check_same(folder: Path, wanted: Manifest, found: Manifest, *, seed_matters: bool) -> None:
    """Refuse the store of a different experiment."""
    held = found["experiment"]
    different = [name for name, value in wanted["experiment"].items() if value != held.get(name)]
    if seed_matters and wanted["seed"] != found["seed"]:
        different.append("seed")
    if different:
        raise _refusal(
            folder,
            f"holds a different experiment (it differs in: {listing(different)}). "
            "Give another folder.",
        )


def warn_if_corrected(folder: Path, found: Manifest, scenarios: Sequence[ScenarioRuns]) -> None:
    """Warn if a store holds finished runs that this release would work out differently."""
    revision = found.get("revision", 0)
    if revision > revisions.REVISION:
        raise _refusal(folder, "holds the results of a later epiframe. Upgrade.")
    if features := revisions.corrected_since(revision, scenarios):
        warn(
            f"The store {str(folder)!r} was written before a correction to {listing(features)}, "
            "which this experiment uses, so its runs may be wrong. They are used as they are. To "
            "redo them, give another folder as the store, or delete this one.",
            DataWarning,
        )


def _checksum(manifest: Manifest) -> str:
    return checksums.of_json({key: value for key, value in manifest.items() if key != "checksum"})


def _is_sound(found: Manifest) -> bool:
    if found["format"] > 1 or "checksum" in found:
        return bool(found.get("checksum") == _checksum(found))
    return format_1.is_sound(found)


def _refusal(folder: Path, reason: str) -> DataError:
    return DataError(f"The store {str(folder)!r} {reason} It was left as it is.")
