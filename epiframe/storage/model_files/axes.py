"""The form of a model's axes, which are checked as the arguments of `stratify` are."""

from typing import Any

import numpy as np
import pandas as pd

from epiframe.modeling.strata import Axis, Floats, Strata
from epiframe.modeling.stratifying import read_axis
from epiframe.storage.model_files.forms import NUMBER, TEXT, Form, Place, entries, list_of, pairs_of
from epiframe.storage.model_files.labels import LABEL, LABELS

MAX_AXES = 16

_SIZES = list_of(NUMBER)


def _write_matrix(matrix: Floats, _: Place) -> list[list[float]]:
    cells = matrix.astype(object)
    is_whole = (matrix % 1 == 0) & (matrix < 2**53) & ~np.signbit(matrix)
    cells[is_whole] = matrix[is_whole].astype(np.int64)
    return list(cells.tolist())


def _read_matrix(data: Any, place: Place) -> Floats:
    place.expect(isinstance(data, list), "a list of rows", data)
    place.count(len(data))
    for k, row in enumerate(data):
        (place / k).expect(isinstance(row, list), "a row of numbers", row)
        if len(row) != len(data):
            (place / k).refuse(f"a matrix of {len(data)} rows has as many columns, not {len(row)}.")
        if not set(map(type, row)) <= {int, float}:
            _SIZES.read(row, place / k)  # which says what is wrong
    with place.blamed():
        return np.array(data, dtype=np.float64)


_MATRIX = Form(_write_matrix, _read_matrix)
_LAYERS = pairs_of(LABEL, _MATRIX)
FORMS = {
    "name": TEXT,
    "labels": LABELS,
    "relative_sizes": _SIZES,  # the people themselves are in the compartments
    "contacts": _MATRIX,
    "layers": _LAYERS,
    "moves": _MATRIX,
}


def _write_axis(axis: Axis, place: Place) -> dict[str, Any]:
    is_lone = list(axis.layers) == [None]
    given = {
        "name": axis.name,
        "labels": axis.labels,
        "relative_sizes": None if axis.begins_in_first else axis.people,
        "contacts": axis.layers[None] if is_lone else None,
        "layers": axis.layers.items() if axis.layers and not is_lone else None,
        "moves": axis.moves,
    }
    return {k: FORMS[k].write(x, place / k) for k, x in given.items() if x is not None}


def _read_axis(data: Any, earlier: Strata, place: Place) -> Axis:
    found = entries(data, place, FORMS, ["name", "labels"])
    given = {key: FORMS[key].read(entry, place / key) for key, entry in found.items()}
    population, sizes = given["labels"], given.get("relative_sizes")
    if "contacts" in given and "layers" in given:
        place.refuse("give contacts or layers, not both.")
    if sizes is not None:
        if len(sizes) != len(population):
            place.refuse(f"it has {len(population)} labels, but {len(sizes)} relative sizes.")
        population = pd.Series(sizes, pd.Index(population, dtype=object, tupleize_cols=False))
    contacts = dict(given["layers"]) if "layers" in given else given.get("contacts")
    with place.blamed():
        return read_axis(earlier, given["name"], population, contacts, given.get("moves"))


def _write_strata(strata: Strata, place: Place) -> list[dict[str, Any]]:
    return [_write_axis(axis, place / k) for k, axis in enumerate(strata.axes)]


def _read_strata(data: Any, place: Place) -> Strata:
    place.expect(isinstance(data, list), "a list", data)
    if len(data) > MAX_AXES:
        place.refuse(f"the model is too large: the limit is {MAX_AXES} axes.")
    strata = Strata()
    for k, axis in enumerate(data):
        strata = Strata((*strata.axes, _read_axis(axis, strata, place / k)))
    return strata


STRATA = Form(_write_strata, _read_strata)
