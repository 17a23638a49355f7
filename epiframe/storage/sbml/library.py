"""Reaches python-libsbml, which only the `sbml` extra installs."""

import importlib
from typing import Any

from epiframe.errors import ModelError

MATHML = "http://www.w3.org/1998/Math/MathML"


def libsbml() -> Any:
    """Import the library, or say how to install it."""
    try:
        return importlib.import_module("libsbml")
    except ImportError as missing:
        raise ModelError(
            'SBML files need python-libsbml. In a clone of epiframe, run pip install ".[sbml]"; '
            "or anywhere, pip install python-libsbml."
        ) from missing


def parsed(text: str) -> Any:
    """Return the document that some XML stands for, or refuse it with libSBML's first error."""
    library = libsbml()
    document = library.readSBMLFromString(text)
    for place in range(document.getNumErrors()):
        error = document.getError(place)
        if error.getSeverity() >= library.LIBSBML_SEV_ERROR:
            # A message states the general rule, its reference, and then what this file did.
            lines = [line.strip() for line in error.getMessage().splitlines() if line.strip()]
            detail = next((x for x in reversed(lines) if not x.startswith("Reference:")), "")
            summary = error.getShortMessage().rstrip(".")
            raise ModelError(f"it is not valid SBML (line {error.getLine()}): {summary}. {detail}")
    return document
