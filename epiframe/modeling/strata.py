"""Groups: the axes that a model is stratified along, their contacts and their movements."""

import functools
import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import attr
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import ModelError, listing, unknown
from epiframe.modeling.declared import Declared
from epiframe.modeling.expressions import is_number
from epiframe.modeling.syntax import Labels

MAX_GROUPS = 5_000

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# A matrix is taken for transposed when it is this far from reciprocal (0 is exact, 1 the worst)
# and its transpose is several times closer. Surveys are commonly off by 0.1 either way.
_FAR_FROM_RECIPROCAL = 0.1
_CLOSER_BY = 3.0


@attr.s(auto_attribs=True, eq=False)
class Axis(Declared):
    """One way of dividing the population. A lone contact matrix is the layer named None."""

    name: str
    labels: tuple[Hashable, ...]
    people: Floats
    layers: Mapping[Hashable, Floats]
    moves: Floats | None


@attr.s(auto_attribs=True, eq=False)
class Strata(Declared):
    """All axes of a model. A group is one label on each, the first axis varying slowest."""

    axes: tuple[Axis, ...] = ()

    @functools.cached_property
    def shares(self) -> Floats:
        """Each group's share of the population on day 0."""
        by_axis = [axis.people / axis.people.sum() for axis in self.axes]
        return _product(by_axis)

    @property
    def count(self) -> int:
        """The number of groups. An unstratified model has one."""
        return len(self.shares)

    @property
    def layer_names(self) -> list[Hashable]:
        """The names of all layers of contacts."""
        return list(dict.fromkeys(name for axis in self.axes for name in axis.layers))

    def axis(self, name: str) -> Axis:
        """Find an axis by name."""
        by_name = {axis.name: axis for axis in self.axes}
        if not by_name:
            raise ModelError(f"there is no axis {name!r}: the model is not stratified.")
        if name not in by_name:
            raise ModelError(unknown("axis", name, by_name))
        return by_name[name]

    def describe(self, group: int) -> str:
        """Name a group in a message."""
        labels = list(itertools.product(*[axis.labels for axis in self.axes]))[group]
        return ", ".join(f"{a.name}={label!r}" for a, label in zip(self.axes, labels, strict=True))

    def mask(self, labels: Labels) -> Mask:
        """Mark the groups that a selection covers. The array is shared, and read-only."""
        try:
            return self._masks[labels]
        except KeyError:
            mask = self._masks[labels] = self._find_mask(labels)
        except TypeError:
            raise ModelError("a selection takes a label, or a flat list of labels.") from None
        mask.flags.writeable = False
        return mask

    @functools.cached_property
    def _masks(self) -> dict[Labels, Mask]:
        return {}

    def _find_mask(self, labels: Labels) -> Mask:
        chosen = {axis.name: np.ones(len(axis.labels), dtype=bool) for axis in self.axes}
        for name, wanted in labels:
            known = self.axis(name).labels
            for label in wanted:
                if label not in known:
                    raise ModelError(unknown("label", label, known, owner=f"Axis {name!r}"))
            if not wanted:
                raise ModelError(f"the selection on {name!r} holds no label.")
            chosen[name] &= np.array([label in wanted for label in known])
        return _product(chosen.values()).astype(bool)

    def shares_within(self, mask: Mask) -> Floats:
        """Divide one whole among the marked groups by size, or equally if all are empty."""
        weights = self.shares * mask
        if weights.sum() == 0:
            weights = mask.astype(np.float64)
        return np.asarray(weights / max(weights.sum(), np.finfo(float).tiny))

    def labels_of(self, key: Hashable) -> Labels:
        """Read a dict key as a selection: a label on any one axis, or a label on each."""
        if not self.axes:
            raise ModelError("values by group need a stratified model. Call stratify() first.")
        holders = [axis.name for axis in self.axes if key in axis.labels]
        if len(holders) == 1:
            return ((holders[0], (key,)),)
        if isinstance(key, tuple) and len(key) == len(self.axes):
            return tuple((axis.name, (label,)) for axis, label in zip(self.axes, key, strict=True))
        if holders:
            raise ModelError(
                f"label {key!r} is on several axes ({listing(holders)}). "
                "Give a tuple with a label for each axis."
            )
        raise ModelError(unknown("label", key, [x for axis in self.axes for x in axis.labels]))

    def contact_matrices(self) -> list[tuple[tuple[Hashable, ...], Floats]]:
        """List the matrices between all groups, each with the layers whose product it is."""
        choices = [
            list(axis.layers.items()) or [(_NO_LAYER, np.ones((len(axis.labels),) * 2))]
            for axis in self.axes
        ]
        return [
            (
                tuple(name for name, _ in layers if name is not _NO_LAYER),
                _product([matrix for _, matrix in layers]),
            )
            for layers in itertools.product(*choices)
        ]

    def contact_table(self, layer: Hashable | None, axis: str | None) -> pd.DataFrame:
        """Return one layer of an axis's contacts, or the sum of them all, with its labels."""
        axes = [a for a in (self.axes if axis is None else [self.axis(axis)]) if a.layers]
        if not axes:
            raise ModelError("The model has no contacts here. Give some to stratify().")
        found = next((a for a in axes if layer is None or layer in a.layers), None)
        if found is None:
            raise ModelError(unknown("layer", layer, [name for a in axes for name in a.layers]))
        matrices = list(found.layers.values()) if layer is None else [found.layers[layer]]
        labels = pd.Index(found.labels, name=found.name, tupleize_cols=False)
        return pd.DataFrame(np.sum(matrices, axis=0), labels, labels)

    def pooling_matrix(self) -> Floats | None:
        """Mark the groups that differ only on axes without contacts, and so mix as one."""
        if all(axis.layers for axis in self.axes):
            return None
        sizes = [(len(axis.labels), bool(axis.layers)) for axis in self.axes]
        blocks = [np.eye(size) if distinct else np.ones((size, size)) for size, distinct in sizes]
        return _product(blocks)

    def move_matrix(self) -> Floats | None:
        """Return the rates of moving between all groups, which change one label at a time."""
        terms = [
            _product([axis.moves if a is axis else np.eye(len(a.labels)) for a in self.axes])
            for axis in self.axes
            if axis.moves is not None
        ]
        return np.sum(terms, axis=0) if terms else None

    def with_axis(self, name: str, population: Any, contacts: Any, moves: Any) -> "Strata":
        """Add an axis from what a user passed to `stratify`."""
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"An axis needs a name such as 'age', not {name!r}.")
        if name in [axis.name for axis in self.axes]:
            raise ModelError(f"The model is already stratified by {name!r}.")
        try:
            labels, people = _read_population(population, MAX_GROUPS // self.count)
            layers = _read_layers(contacts, labels)
            if moves is not None:
                moves = _read_matrix(moves, labels, "moves") * (1 - np.eye(len(labels)))
        except ModelError as error:
            raise ModelError(f"Stratifying by {name!r}: {error}") from None
        if layers:
            _warn_if_transposed(name, np.sum(list(layers.values()), axis=0), people)
        return Strata((*self.axes, Axis(name, labels, people, layers, moves)))


_NO_LAYER = object()


def _product(by_axis: Iterable[Any]) -> Floats:
    """Combine a vector or matrix for each axis into one for all groups."""
    product: Any = np.ones(1)
    for factor in by_axis:
        product = np.kron(product, factor)
    return np.asarray(product, dtype=np.float64)


def _read_population(population: Any, most: int) -> tuple[tuple[Hashable, ...], Floats]:
    if not isinstance(population, (Mapping, pd.Series)) or len(population) == 0:
        raise ModelError("population maps each label to its people, as {'young': 700, 'old': 300}.")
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


def _repeated(labels: Any) -> list[Hashable]:
    index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
    return list(index[index.duplicated()])


def _read_layers(contacts: Any, labels: tuple[Hashable, ...]) -> dict[Hashable, Floats]:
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


def _read_matrix(matrix: Any, labels: tuple[Hashable, ...], role: str) -> Floats:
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


def _warn_if_transposed(axis: str, contacts: Floats, people: Floats) -> None:
    inhabited = np.ix_(people > 0, people > 0)

    def imbalance(matrix: Floats) -> float:
        meetings = (people[:, None] * matrix)[inhabited]
        return float(np.abs(meetings - meetings.T).sum() / max(2 * meetings.sum(), 1e-300))

    if imbalance(contacts) > max(_FAR_FROM_RECIPROCAL, _CLOSER_BY * imbalance(contacts.T)):
        warnings.warn(
            f"The contacts by {axis!r} look transposed: with this population they are far from "
            "reciprocal, and their transpose is not. contacts[i, j] is the daily contacts that "
            "one person of group i has with group j.",
            UserWarning,
            stacklevel=4,
        )
