"""Quantities: values that carry what they are."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import attrs

from epiframe.modeling.strata import Floats, Mask

V = TypeVar("V")  # a node of a graph, or an array with an entry for each group
W = TypeVar("W")


class Arithmetic(Protocol[V]):
    """What the rules need of their numbers."""

    def apply(self, op: str, *operands: V) -> V:
        """Apply an operation to each group alike."""

    def constant(self, value: float) -> V:
        """Make a number that is the same for all groups."""

    def by_group(self, values: Floats | Mask) -> V:
        """Make a number for each group, which is not negative."""

    def add_up(self, value: V, kept: frozenset[str]) -> V:
        """Add up over every axis but some."""

    def is_grouped(self, value: V) -> bool:
        """Tell whether a value has an entry for each group."""


@attrs.frozen(eq=False)
class Ambiguity(Generic[V]):
    """Two readings of what a user wrote. The message says which is taken, and how to write each."""

    kind: str  # a part warns once of each kind
    message: str
    evidence: V | None = None  # above 0 where the readings differ. None if they may at any time


@attrs.frozen(eq=False)
class Differing(Generic[V]):
    """A parameter that can differ between the groups that are added up."""

    name: str
    evidence: V | None


@attrs.frozen(eq=False)
class Labelled(Generic[V]):
    """A parameter with values given by label. As a number of people, those are not shared out."""

    name: str
    value: V
    is_named: V  # 1 for the groups that were given a value
    axes: frozenset[str]  # that its labels name; none if only interventions give it any


@attrs.define(eq=False)
class Quantity(Generic[V]):
    """An expression's value in some view, and what the rules need to know to go on from there."""

    value: V
    literal: float | None = None  # its number, if that was written out
    reads_people: bool = False
    compartments: int = 0  # how many, if it is just their sum: dividing by nobody gives 0
    ambiguities: tuple[Ambiguity[V], ...] = ()

    # Where groups are added up.
    each: V | None = None  # each group's part of the value if it is people, or else its own value
    is_people: bool = False
    differing: tuple[Differing[V], ...] = ()  # the parameters in `each`
    is_mean: bool = False  # whether the value is the mean of `each`
    multiplies_people: bool = False  # by other people

    # Where groups are kept apart.
    degree: float = 0  # the power of a group's size that it grows with
    labelled_axes: frozenset[str] = frozenset()  # along which any parameter in it has labels
    labelled: tuple[Labelled[V], ...] = ()  # those that it grows in proportion to
    as_count: "Quantity[V] | None" = None  # with the plain numbers in it shared among groups

    @property
    def is_parameter(self) -> bool:
        """Whether it is made of parameters that differ, and has not yet met any people."""
        return self.each is not None and not self.is_people

    def with_ambiguities(self, *ambiguities: Ambiguity[V]) -> "Quantity[V]":
        """Add ambiguities."""
        return (
            attrs.evolve(self, ambiguities=(*self.ambiguities, *ambiguities))
            if ambiguities
            else self
        )

    def converted(self, convert: Callable[[V], W]) -> "Quantity[W]":
        """Return a quantity that is each group's own, in other numbers."""

        def ambiguity(x: Ambiguity[V]) -> Ambiguity[W]:
            return Ambiguity(x.kind, x.message, None if x.evidence is None else convert(x.evidence))

        return Quantity(
            convert(self.value),
            reads_people=self.reads_people,
            compartments=self.compartments,
            ambiguities=tuple(map(ambiguity, self.ambiguities)),
            degree=self.degree,
            labelled_axes=self.labelled_axes,
            labelled=tuple(
                Labelled(x.name, convert(x.value), convert(x.is_named), x.axes)
                for x in self.labelled
            ),
            as_count=self.as_count.converted(convert) if self.as_count else None,
        )
