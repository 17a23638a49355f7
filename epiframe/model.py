"""The class that users subclass and compose."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self, TypeAlias

import pandas as pd

from epiframe.analysis import equilibrium, reproduction
from epiframe.errors import ModelError, unknown
from epiframe.hints import Axes, FloatSeries, Keyed, Matrix, Real
from epiframe.lowering.checks.bounds import check_definition
from epiframe.lowering.generations.roles import References
from epiframe.modeling.assembly import with_entries
from epiframe.modeling.classes import assemble
from epiframe.modeling.definition import Definition
from epiframe.modeling.equations import Equations, equations, summary
from epiframe.modeling.expressions.trees import is_number
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Compartment, Flow, Parameter, Part, Value
from epiframe.modeling.stratifying import read_axis, stratified
from epiframe.modeling.warnings import (
    warn_if_only_the_exposed_infect,
    warn_if_shares,
    warn_if_transposed,
)
from epiframe.pickling import stored

PartLike: TypeAlias = Value | Intervention | None  # None removes the part
State: TypeAlias = Literal["start"] | Keyed[Hashable, Real | Keyed[Hashable, Real]] | pd.Series


@stored("part attribute")
class _PartAttribute:
    """Stands in a class for a part, and gives the named one of that class or instance."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: "Model | None", owner: type["Model"]) -> Any:
        definition = owner._class_definition if instance is None else instance._definition
        if self.name not in definition.parts:
            raise AttributeError(unknown("name", self.name, definition.parts, definition.title))
        return definition.parts[self.name]


@stored("model")
class Model:
    """A compartmental model. Subclass it, or give it its parts as keywords.

    A part takes the name of the attribute or keyword that holds it, and parts find each other by
    name. A value in place of an inherited part changes its value, and None removes it.

    Parameters
    ----------
    **parts
        Parts to add or replace, and values for those that the class has.

    Examples
    --------
    >>> import epiframe as ef
    >>> class SI(ef.Model):
    ...     S, I = ef.Compartment(99), ef.Compartment(1)
    ...     beta = ef.Parameter(0.5)
    ...     infection = ef.Infection(S, I, rate=beta)
    >>> round(ef.simulate(SI(beta=0.3), 10)["I"].iloc[-1])
    17
    """

    _class_body: ClassVar[dict[str, object]] = {}
    _class_definition: ClassVar[Definition] = Definition("Model")
    _read_by_methods: ClassVar[frozenset[str]] = frozenset()
    _definition: Definition
    _fitted_from: str | None = None  # the date of day 0 in the fit that made this model

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._class_body = dict(vars(cls))
        bases = [base for base in reversed(cls.__mro__) if base not in Model.__mro__]
        found = assemble(cls, [vars(base).get("_class_body", vars(base)) for base in bases])
        cls._class_definition, cls._read_by_methods = found.definition, found.read
        for name in found.names:
            setattr(cls, name, _PartAttribute(name))

    def __init__(self, /, **parts: "PartLike") -> None:
        definition = self._class_definition
        for name, value in vars(type(self)).items():
            is_part = name in definition.parts or isinstance(value, (Part, Intervention))
            if is_part and not isinstance(value, _PartAttribute):
                raise ModelError(
                    f"{definition.title}.{name} was assigned after the class was made, which "
                    f"cannot change it. Subclass it, or write {definition.title}({name}=...)."
                )
        self._adopt(with_entries(definition, parts) if parts else definition)

    def _adopt(self, definition: Definition) -> Self:
        try:
            check_definition(definition)
        except ModelError as error:
            raise ModelError(f"{error}{self._hint_for(str(error))}") from None
        warn_if_only_the_exposed_infect(definition)
        self.__dict__["_definition"] = definition
        return self

    def _hint_for(self, complaint: str) -> str:
        for name in dir(type(self)):
            value = getattr(type(self), name, None)
            if f"unknown name {name!r}" in complaint and is_number(value):
                remedy = f"write {name} = ef.Parameter({value})"
                return f" A plain number is no part of a model: {remedy}."
        return ""

    def __getattr__(self, name: str) -> Any:
        if name == "_definition":
            raise ModelError(f"{type(self).__name__}.__init__ must call super().__init__().")
        if name.startswith("_"):
            raise AttributeError(name)
        return _PartAttribute(name).__get__(self, type(self))

    def __setattr__(self, name: str, value: object) -> None:
        is_part = name in self.__dict__.get("_definition", self._class_definition).parts
        if is_part or isinstance(value, (Part, Intervention)):
            raise AttributeError(f"A model cannot be changed. Use model.replace({name}=...).")
        if name in self._read_by_methods:
            raise ModelError(
                f"An @ef.expression method read {name} when the class was made, so setting it now "
                f"would change nothing. Write {name} = ef.Parameter(...), or set it in a subclass."
            )
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._definition.parts})

    def __repr__(self) -> str:
        return summary(self._definition)

    @property
    def compartments(self) -> Mapping[str, Compartment]:
        """The compartments by name, in the order of the course of the disease."""
        return MappingProxyType(self._definition.compartments)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters by name."""
        return MappingProxyType(self._definition.parameters)

    @property
    def flows(self) -> Mapping[str, Flow]:
        """The flows by name."""
        return MappingProxyType(self._definition.flows)

    @property
    def interventions(self) -> Mapping[str, Intervention]:
        """The interventions that are parts of the model, by name."""
        return MappingProxyType(self._definition.interventions)

    def replace(self, /, **parts: "PartLike") -> Self:
        """Return a new model with parts added, replaced, given other values or removed (None).

        In a stratified model a value may be a dict by label: only the groups named change.

        Examples
        --------
        >>> import epiframe as ef
        >>> round(ef.models.SIR().replace(beta=0.2).r0(), 6)
        2.0
        """
        return copy.copy(self)._adopt(with_entries(self._definition, parts))

    def stratify(
        self,
        name: str,
        population: Keyed[Hashable, Real] | pd.Series | Sequence[Hashable],
        contacts: "Matrix | Keyed[Hashable, Matrix] | None" = None,
        moves: "Matrix | None" = None,
    ) -> Self:
        """Return this model divided into groups, each starting with its initial shares.

        Parameters
        ----------
        name : str
            The axis, such as "age".
        population : dict, pandas.Series or list
            The people in each group, by label. With a list of labels, such as doses received,
            everyone starts in the first and the model keeps its size.
        contacts : matrix or dict of matrices, optional
            ``contacts[i, j]`` is the daily contacts that one person of group i has with group j.
            A dict makes layers that interventions can scale. DataFrames align by label. Without
            contacts, groups mix in proportion to their size.
        moves : matrix, optional
            ``moves[i, j]`` is the rate per person from group i to group j.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR().stratify("age", {"young": 700, "old": 300})
        >>> round(ef.simulate(model, 10).by("age").states["S", "old"].iloc[0])
        300
        """
        axis = read_axis(self._definition.strata, name, population, contacts, moves)
        warn_if_transposed(axis)
        warn_if_shares(self._definition, axis)
        return copy.copy(self)._adopt(stratified(self._definition, axis))

    def equations(self) -> Equations:
        """Return the differential equations, as text that a notebook typesets.

        Examples
        --------
        >>> import epiframe as ef
        >>> latex = ef.models.SIR().equations().latex
        """
        return equations(self._definition)

    def diagram(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the compartments as boxes and the flows as arrows. Return the Axes.

        Examples
        --------
        >>> import epiframe as ef
        >>> ax = ef.models.SIR().diagram()
        """
        from epiframe.plots.diagram import draw_diagram  # noqa: PLC0415 (slow to import)

        return draw_diagram(self._definition, ax)

    def plot_contacts(
        self, layer: Hashable | None = None, *, axis: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a contact matrix as a heat map. Return the Axes.

        Parameters
        ----------
        layer : str, optional
            The sum of all layers, by default.
        axis : str, optional
            The first that has contacts, by default.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR().stratify("age", {"a": 500, "b": 500}, [[8, 2], [2, 4]])
        >>> ax = model.plot_contacts()
        """
        from epiframe.plots.heatmaps import draw_contacts  # noqa: PLC0415 (slow to import)

        return draw_contacts(self._definition.strata.contact_table(layer, axis), layer, ax)

    def r0(
        self,
        infected: References | None = None,
        at: "State | None" = None,
    ) -> float:
        """Return the basic reproduction number: the next-generation matrix's spectral radius.

        It uses the parameters of day 0, and warns if any of those moves with time.

        Parameters
        ----------
        infected : list of compartments, optional
            By default they follow from the `Infection` flows.
        at : "start", dict or pandas.Series, optional
            By default everyone is susceptible. "start" is day 0's state, with the infected back
            among the susceptibles. A dict gives people by compartment; those left out are empty.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR(S=599, I=1, R=400)
        >>> round(model.r0(), 6), round(model.r0(at="start"), 6)
        (5.0, 3.0)
        """
        return reproduction.r0(self._definition, infected, at)

    def herd_immunity_threshold(
        self,
        infected: References | None = None,
        hosts: References | None = None,
        at: "State | None" = None,
    ) -> float:
        """Return the share of the hosts who must be immune for cases to fall.

        It is 1 - 1/T, where the type reproduction number T counts from host to host. Without
        vectors or a reservoir, T is R0.

        Parameters
        ----------
        infected : list of compartments, optional
            As for `r0`.
        hosts : compartment or list of them, optional
            Those who can be immunised: the living, by default. They may be selections.
        at : "start", dict or pandas.Series, optional
            As for `r0`.

        Examples
        --------
        >>> import epiframe as ef
        >>> round(ef.models.SIR().herd_immunity_threshold(), 6)
        0.8
        """
        return reproduction.herd_immunity_threshold(self._definition, infected, hosts, at)

    def equilibrium(self) -> FloatSeries:
        """Return the state at which nothing changes.

        It is the endemic one if there is one, and among several the one that the start leads to.

        Examples
        --------
        >>> import epiframe as ef
        >>> ef.models.SIS().equilibrium().round().to_dict()
        {'S': 200.0, 'I': 800.0}
        """
        return equilibrium.equilibrium(self._definition)


def definition_of(model: object) -> Definition:
    """Return what a model declares, or say why this is no model."""
    if isinstance(model, Model):
        return model._definition
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"{model.__name__} is a class. Make a model of it: {model.__name__}().")
    raise ModelError(f"Expected a model, such as ef.models.SIR(), not {model!r}.")


def with_definition(model: Model, definition: Definition, begins: str | None = None) -> Model:
    """Copy a model with a checked definition, and the date that it was fitted from."""
    other = copy.copy(model)
    vars(other).update(_definition=definition, **{"_fitted_from": begins} if begins else {})
    return other


def fitted_from(model: Model | None) -> str | None:
    """Return the date of day 0 in the fit that made a model, if one did."""
    return None if model is None else model._fitted_from
