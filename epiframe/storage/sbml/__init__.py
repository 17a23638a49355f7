"""Models as SBML files. What cannot be carried over exactly, either way, is a `ModelError`."""

from collections.abc import Iterable

from epiframe.errors import ModelError, blaming
from epiframe.model import Model
from epiframe.modeling.interventions import Intervention
from epiframe.storage.sbml.library import libsbml
from epiframe.storage.sbml.reading.assembly import model_of
from epiframe.storage.sbml.reading.contents import system_in
from epiframe.storage.sbml.writing.document import document_of


def read(data: bytes, name: str) -> Model:
    """Make a model of the contents of the file with some name."""
    libsbml()
    with blaming(name, always=True):
        try:
            return model_of(system_in(data, name))
        except RecursionError:
            raise ModelError("its formulas are nested too deeply.") from None


def write(model: Model, interventions: Iterable[Intervention] = ()) -> bytes:
    """Write a model and some interventions as SBML Level 3 Version 2."""
    libsbml()
    return document_of(model, interventions)
