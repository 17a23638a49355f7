"""Divides a model into groups, from what a user passed to `stratify`."""

import functools
import math
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epiframe.errors import ModelError, blaming, listing
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression, is_number
from epiframe.modeling.parts import ByGroup, Infection
from epiframe.modeling.strata import Axis, Floats, Strata

MAX_GROUPS = 5_000


def stratified(base: Definition, axis: Axis) -> Definition:
    """Divide a model along an axis, scaling it to that axis's population."""
    if axis.begins_in_first:
        return changed(base, strata=Strata((*base.strata.axes, axis)))
    living = [part.initial for part in base.compartments.values() if part.alive]
    before = functools.reduce(operator.add, [_headcount(x, base.strata) for x in living], 0.0)
    if isinstance(before, float) and before <= 0:
        raise ModelError(f"{base.title} starts with nobody, so it has no shares to give groups.")
    people = float(axis.people.sum())

    def scaled(value: Any) -> Any:
        if isinstance(value, ByGroup):
            entries = tuple((key, labels, scaled(entry)) for key, labels, entry in value.entries)
            return ByGroup(scaled(value.others), entries)
        return value * (people / before)

    resized = {n: changed(c, initial=scaled(c.initial)) for n, c in base.compartments.items()}
    strata = Strata((*base.strata.axes, axis))
    parts = {**base.parts, **resized}
    # A further axis over the same people changes no size, so the first one's is what matters.
    is_resized = not base.strata.axes or not math.isclose(people, base.strata.axes[-1].people.sum())
    history = base.unscaled, base.untouched
    if is_resized and _has_numbers_of_a_size(base):
        history = base, tuple(parts)
    return Definition(base.title, parts, strata, base.aliases, *history)


def _has_numbers_of_a_size(definition: Definition) -> bool:
    """Tell whether a model has anything that a change in its size could make a user misread."""
    compartments, flows = definition.compartments.values(), definition.flows.values()
    return (
        "N" in definition.parts
        or any(isinstance(x.initial, Expression) or not x.alive for x in compartments)
        or any(isinstance(x, Infection) and str(x.population) != "N" for x in flows)
    )


def _headcount(initial: Any, strata: Strata) -> Any:
    """Add up an initial value over all groups."""
    if not isinstance(initial, ByGroup):
        return initial
    total, unclaimed = 0.0, strata.mask(())
    for _, labels, value in reversed(initial.entries):
        mask = strata.mask(labels)
        total += value * float(strata.shares_within(mask)[unclaimed].sum())
        unclaimed = unclaimed & ~mask
    return total + initial.others * float(strata.shares[unclaimed].sum())


def read_axis(
    earlier: Strata, name: str, population: object, contacts: object, moves: object
) -> Axis:
    """Check the arguments of `stratify`, for a model that may have some axes already."""
    if not (isinstance(name, str) and name.isidentifier()):
        raise ModelError(f"An axis needs a name such as 'age', not {name!r}.")
    if name in [axis.name for axis in earlier.axes]:
        raise ModelError(f"The model is already stratified by {name!r}.")
    with blaming(f"Stratifying by {name!r}"):
        is_listed = isinstance(population, (list, tuple, range))
        if isinstance(population, (list, tuple, range)):
            population = _all_in_first(population, earlier)
        labels, people = _read_population(population, MAX_GROUPS // earlier.count)
        layers = _read_layers(contacts, labels)
        rates = None
        if moves is not None:
            rates = _read_matrix(moves, labels, "moves") * (1 - np.eye(len(labels)))
    return Axis(name, labels, people, layers, rates, is_listed)


def _all_in_first(labels: Sequence[object], earlier: Strata) -> dict[object, float]:
    if not all(isinstance(label, Hashable) for label in labels):
        raise ModelError("a list holds labels, as in ['none', 'one', 'two'].")
    if repeated := _repeated(labels):
        raise ModelError(f"the list repeats the labels {listing(repeated)}.")
    if any(is_number(x) for x in labels) and list(labels) != list(range(len(labels))):
        raise ModelError(
            f"{list(labels)} could be labels or people. Give labels as text or as 0, 1, 2 and so "
            "on, or give people by label, as {'young': 700, 'old': 300}."
        )
    everyone = float(earlier.axes[-1].people.sum()) if earlier.axes else 1.0
    return {label: everyone * (place == 0) for place, label in enumerate(labels)}


def _read_population(population: object, most: int) -> tuple[tuple[Hashable, ...], Floats]:
    if not isinstance(population, (Mapping, pd.Series)) or len(population) == 0:
        raise ModelError(
            "population maps each label to its people, as {'young': 700, 'old': 300}, or is a list "
            "of labels, with everyone in the first."
        )
    if len(population) > most:
        raise ModelError(f"a model can have at most {MAX_GROUPS:,} groups.")
    labels = tuple(x.item() if isinstance(x, np.generic) else x for x, _ in population.items())
    if repeated := _repeated(labels):
        raise ModelError(f"population repeats the labels {listing(repeated)}.")
    for label, people in population.items():
        if not (is_number(people) and 0 <= people < np.inf):
            raise ModelError(f"the population of {label!r} must be 0 or more, not {people!r}.")
    sizes = np.array([people for _, people in population.items()], dtype=np.float64)
    if sizes.sum() == 0:
        raise ModelError("the population is 0 in every group.")
    return labels, sizes


def _repeated(labels: Iterable[Hashable]) -> list[Hashable]:
    index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
    return list(index[index.duplicated()])


def _read_layers(contacts: object, labels: tuple[Hashable, ...]) -> dict[Hashable, Floats]:
    if contacts is None:
        return {}
    if not isinstance(contacts, Mapping):
        return {None: _read_matrix(contacts, labels, "contacts")}
    if not contacts:
        raise ModelError("contacts holds no layers. Leave it out to mix in proportion to size.")
    return {
        layer: _read_matrix(matrix, labels, f"contacts layer {layer!r}")
        for layer, matrix in contacts.items()
    }


def _read_matrix(matrix: object, labels: tuple[Hashable, ...], role: str) -> Floats:
    if isinstance(matrix, pd.DataFrame):
        rows = _positions(matrix.index, labels, f"the rows of {role}")
        columns = _positions(matrix.columns, labels, f"the columns of {role}")
        matrix = matrix.iloc[rows, columns].to_numpy(dtype=object, na_value=np.nan)
    try:
        values = np.array(matrix, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{role} must be a square table of numbers ({error}).") from None
    if values.shape != (len(labels),) * 2:
        raise ModelError(
            f"{role} has shape {values.shape}, but {len(labels)} groups need {(len(labels),) * 2}."
        )
    for problem, found in (("missing or infinite", ~np.isfinite(values)), ("negative", values < 0)):
        if found.any():
            cells = [f"[{labels[i]!r}, {labels[j]!r}]" for i, j in np.argwhere(found)]
            raise ModelError(f"{role} has {problem} entries at {listing(cells)}.")
    return values


def _positions(index: "pd.Index[Any]", labels: tuple[Hashable, ...], role: str) -> list[int]:
    """Find each label in an index. A table that was never given labels is read in order."""
    if repeated := _repeated(index):
        raise ModelError(f"{role} repeat the labels {listing(repeated)}.")
    # Files know only text, so the label 3 matches the heading "3".
    found, wanted = {str(label): place for place, label in enumerate(index)}, list(map(str, labels))
    if found.keys() == set(wanted):
        return [found[label] for label in wanted]
    if isinstance(index, pd.RangeIndex) and index.start == 0:
        return list(range(len(index)))
    strange = [repr(label) for label in found if label not in wanted]
    lacking = [repr(label) for label in wanted if label not in found]
    raise ModelError(
        f"{role} do not match the population. Unknown labels: {listing(strange)}. "
        f"Missing labels: {listing(lacking)}."
    )
