"""Saves and loads a model, in the format that the file's suffix names."""

import importlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol, TypeAlias

from epiframe import atomic
from epiframe.errors import ModelError, listing
from epiframe.model import Model, definition_of
from epiframe.modeling.interventions import Intervention

MAX_BYTES = 32 * 10**6
# Each is imported on first use.
FORMATS = {".xml": "epiframe.storage.sbml", ".sbml": "epiframe.storage.sbml"}

FilePath: TypeAlias = str | os.PathLike[str]


class _Format(Protocol):
    def read(self, data: bytes, name: str) -> Model: ...
    def write(self, model: Model, interventions: tuple[Intervention, ...]) -> bytes: ...


def save(
    model: Model, path: FilePath, interventions: Intervention | Iterable[Intervention] = ()
) -> None:
    """Write a model to a file. If that fails, a file that was there is left as it was."""
    file = _as_path(path)
    definition_of(model)
    given = (interventions,) if isinstance(interventions, Intervention) else tuple(interventions)
    content = _format_of(file).write(model, given)
    _check_size(len(content), file)
    atomic.overwrite(file, content)


def load(path: FilePath) -> Model:
    """Read a model from a file."""
    file = _as_path(path)
    reader = _format_of(file)
    _check_size(file.stat().st_size, file)
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)  # a pipe states no size
    _check_size(len(data), file)
    return reader.read(data, file.name)


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _format_of(file: Path) -> _Format:
    if file.suffix.lower() not in FORMATS:
        raise ModelError(
            f"{file.name}: the name of a model file ends in one of {listing(FORMATS)}."
        )
    return importlib.import_module(FORMATS[file.suffix.lower()])


def _check_size(size: int, file: Path) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{file.name} is too large: the limit for a model file is {MAX_BYTES // 10**6} MB."
        )
