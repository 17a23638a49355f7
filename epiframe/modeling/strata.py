"""Groups: the axes that a model is stratified along, their contacts and their movements."""

import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import attr
import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiframe.errors import ModelError, listing, unknown
from epiframe.modeling.declared import ADDED_LATER, Declared
from epiframe.modeling.expressions.syntax import Labels
from epiframe.pickling import stored

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Places = NDArray[np.int64]


@stored("axis")
@attr.s(auto_attribs=True, eq=False)
class Axis(Declared):
    """One way of dividing the population. A lone contact matrix is the layer named None."""

    name: str
    labels: tuple[Hashable, ...]
    people: Floats
    layers: Mapping[Hashable, Floats]
    moves: Floats | None
    # Whether it was given as a list of labels, which people reach from the first.
    begins_in_first: bool = attrs.field(default=False, metadata=ADDED_LATER)

    @property
    def shares(self) -> Floats:
        """Each label's share of the population on day 0."""
        return np.asarray(self.people / self.people.sum())


@stored("strata")
@attr.s(auto_attribs=True, eq=False)
class Strata(Declared):
    """All axes of a model. A group is one label on each, the first axis varying slowest."""

    axes: tuple[Axis, ...] = ()

    @functools.cached_property
    def shares(self) -> Floats:
        """Each group's share of the population on day 0."""
        return _product([axis.shares for axis in self.axes])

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
            if wanted == (...,):
                continue
            for label in wanted:
                if label not in known:
                    raise ModelError(unknown("label", label, known, owner=f"Axis {name!r}"))
            if not wanted:
                raise ModelError(f"the selection on {name!r} holds no label.")
            chosen[name] &= np.array([label in wanted for label in known])
        return _product(chosen.values()).astype(bool)

    @property
    def everyone(self) -> str:
        """The keywords that select every group, for a message."""
        return ", ".join(f"{axis.name}=..." for axis in self.axes)

    def added_up(self, values: Floats, kept: Collection[str]) -> Floats:
        """Give each group the sum over the groups that have its labels on some axes."""
        by_axis = values.reshape([len(axis.labels) for axis in self.axes])
        others = tuple(place for place, axis in enumerate(self.axes) if axis.name not in kept)
        return np.broadcast_to(by_axis.sum(axis=others, keepdims=True), by_axis.shape).ravel()

    def places_on(self, axes: Collection[str]) -> Places:
        """Give each group a number, the same for those with the same labels on some axes."""
        places = np.zeros(1, dtype=np.int64)
        for axis in self.axes:
            size, counts = len(axis.labels), axis.name in axes
            places = np.add.outer(places * size**counts, np.arange(size) * counts).ravel()
        return places

    def shares_within(self, mask: Mask, kept: Collection[str] = ()) -> Floats:
        """Divide one whole among the marked groups by size, or equally if all are empty.

        With some axes kept, there is a whole for each of their labels.
        """
        weights = self.shares * mask
        if kept:  # a label with nobody in it still has a mix of the other axes
            weights = _product([x.shares ** (x.name not in kept) for x in self.axes]) * mask
        if any(x.begins_in_first for x in self.axes):  # and so has one that people reach later
            mix = _product(
                [x.shares ** (not x.begins_in_first and x.name not in kept) for x in self.axes]
            )
            weights = np.where(self.added_up(weights, kept) > 0, weights, mix * mask)
        weights = np.where(self.added_up(weights, kept) > 0, weights, mask)
        return np.asarray(weights / np.maximum(self.added_up(weights, kept), np.finfo(float).tiny))

    def labels_of(self, key: Hashable) -> Labels:
        """Read a dict key as a selection: a label on any one axis, or a label on each."""
        if not self.axes:
            raise ModelError(
                "values by group need a stratified model. Call stratify() first. For values by "
                "time, give a pandas Series for steps, or ef.interpolate({...}) for straight lines."
            )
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


_NO_LAYER = object()


def _product(by_axis: Iterable[Any]) -> Floats:
    """Combine a vector or matrix for each axis into one for all groups."""
    product: Any = np.ones(1)
    for factor in by_axis:
        product = np.kron(product, factor)
    return np.asarray(product, dtype=np.float64)
