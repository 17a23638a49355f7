"""Helpers for libSBML's elements, whose shapes differ from level to level."""

import collections
import re
from typing import Any

from epiframe.errors import ModelError

_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


def refuse_unsupported(model: Any) -> None:
    """Refuse the kinds of equation that a model has no part for."""
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            raise ModelError(
                f"the algebraic rule on line {rule.getLine()} cannot be carried over. Solve it "
                "for its unknown, as an assignment rule."
            )
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            raise ModelError(
                f"the constraint on line {constraint.getLine()} cannot be carried over. Remove "
                "it, and check it on the result."
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(
                f"reaction {reaction.getId()!r} is fast, which cannot be carried over. Give it a "
                "large rate."
            )
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            raise ModelError(f"reaction {reaction.getId()!r} has no kinetic law.")


def references(reaction: Any) -> list[Any]:
    """List a reaction's reactants, and then its products."""
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def locals_of(reaction: Any) -> list[Any]:
    """List a reaction's own parameters."""
    law = reaction.getKineticLaw()
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def own_value(element: Any) -> float | None:
    """Return the number that an element gives itself. That of a species is read apart."""
    kind, is_old = element.getElementName(), element.getLevel() < 3
    if kind == "compartment":
        is_set = element.isSetSize() or element.getLevel() == 1
        return float(element.getSize()) if is_set else None
    if kind.endswith("Reference") and (is_old or element.isSetStoichiometry()):
        return float(element.getStoichiometry() / (element.getDenominator() or float("nan")))
    is_parameter = kind in ("parameter", "localParameter")
    return float(element.getValue()) if is_parameter and element.isSetValue() else None


def repeated(ids: list[str]) -> list[str]:
    """List the ids that come more than once."""
    return [id_ for id_, count in collections.Counter(ids).items() if count > 1]


def checked_ids(elements: list[Any]) -> list[str]:
    """List the ids of some elements, which must be valid and must differ."""
    ids = [element.getId() for element in elements]
    for id_, element in zip(ids, elements, strict=True):
        if not _ID.fullmatch(id_):
            raise ModelError(f"line {element.getLine()} has no valid id: {id_!r}.")
    for id_ in repeated(ids):
        raise ModelError(f"it gives the id {id_!r} to two things.")
    return ids


def by_id(elements: list[Any]) -> dict[str, Any]:
    """Look up some elements by their ids."""
    return dict(zip(checked_ids(elements), elements, strict=True))
