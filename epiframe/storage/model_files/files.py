"""Saves and loads a model, in the format that the file's suffix names."""

import importlib
import os
import re
from pathlib import Path
from typing import Protocol, TypeAlias

from epiframe import atomic
from epiframe.errors import ModelError, listing
from epiframe.model import Model, definition_of
from epiframe.modeling.interventions import Intervention
from epiframe.simulation.options import Interventions, as_interventions

MAX_BYTES = 32 * 10**6
# Each is imported on first use.
_MODULES = {
    ".json": "epiframe.storage.model_files.document",
    ".xml": "epiframe.storage.sbml",
    ".sbml": "epiframe.storage.sbml",
}

FilePath: TypeAlias = str | os.PathLike[str]


class _Format(Protocol):
    def read(self, data: bytes, name: str) -> Model: ...
    def write(self, model: Model, interventions: tuple[Intervention, ...]) -> bytes: ...


def save(model: Model, path: FilePath, interventions: Interventions | None = ()) -> None:
    """Write a model to a file. If that fails, a file that was there is left as it was.

    Parameters
    ----------
    model : Model
        It cannot hold a Python function, since opening a file runs no code.
    path : str or path
        ``.json`` is epiframe's own format, which is complete. ``.xml`` and ``.sbml`` are SBML.
    interventions : list or dict of Intervention, optional
        Saved with the model's own, under the names that a run would give them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), name="masks", when="I > 100")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sir.json")
    ...     ef.save(ef.models.SIR(), path, [masks])
    ...     list(ef.load(path).interventions)
    ['masks']
    """
    file, given = _as_path(path), as_interventions(interventions)
    definition_of(model)  # refuses what is no model
    content = _format(_module_for(file)).write(model, given)
    _check_size(len(content), file)
    atomic.overwrite(file, content)


def load(path: FilePath) -> Model:
    """Read a model from a file, with its interventions among its parts. No code is run.

    Parameters
    ----------
    path : str or path
        A ``.json`` file as `save` writes it, or SBML as ``.xml`` or ``.sbml``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epiframe as ef
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sir.json")
    ...     ef.save(ef.models.SIR(beta=0.3), path)
    ...     round(ef.load(path).r0(), 6)
    3.0
    """
    file = _as_path(path)
    module = _module_for(file)
    _check_size(file.stat().st_size, file)
    with file.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)  # a pipe states no size
    _check_size(len(data), file)
    return _format(module).read(data, file.name)


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise ModelError(f"path must be the name of a file, not a {type(path).__name__}.")
    if re.match(r"(https?|ftp)://", str(path)):
        raise ModelError(f"{path} is a web address. Give the path of a file on this computer.")
    return Path(path).expanduser()


def _module_for(file: Path) -> str:
    if file.suffix.lower() not in _MODULES:
        raise ModelError(
            f"{file.name}: the name of a model file ends in one of {listing(_MODULES)}."
        )
    return _MODULES[file.suffix.lower()]


def _format(module: str) -> _Format:
    return importlib.import_module(module)


def _check_size(size: int, file: Path) -> None:
    if size > MAX_BYTES:
        raise ModelError(
            f"{file.name} is too large: the limit for a model file is {MAX_BYTES // 10**6} MB."
        )
