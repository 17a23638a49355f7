"""Warnings about what is allowed, but is far more often a mistake than meant."""

import numpy as np

from epiframe.errors import warn
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.parts import Infection
from epiframe.modeling.strata import Axis, Floats

_NAMES_FOR_LATENT = ("e", "exposed", "latent")
# A matrix is taken for transposed when it is this far from reciprocal (0 is exact, 1 the worst)
# and its transpose is several times closer. Surveys are commonly off by 0.1 either way.
_FAR_FROM_RECIPROCAL = 0.1
_CLOSER_BY = 3.0


def warn_if_only_the_exposed_infect(definition: Definition) -> None:
    """Warn of an infection into an empty latent stage that was given no `by`."""
    for name, flow in definition.legs.items():
        target = subject(flow.target)[0]
        is_latent = target.lower() in _NAMES_FOR_LATENT and definition.numbers.get(target) == 0
        if is_latent and isinstance(flow, Infection) and subject(flow.by)[0] == target:
            warn(
                f"Flow {name!r}: only {target} is infectious, and it starts empty. `by` is the "
                "target unless you give it, as in ef.Infection(S, E, rate=beta, by=I)."
            )
        elif is_latent and isinstance(flow, Infection) and name in definition.shares:
            legs = definition.legs_of(definition.declared_name(name))
            targets = [definition.legs[leg].target for leg in legs]
            if str(flow.by) == " + ".join(str(x) for x in targets if x is not None):
                warn(
                    f"Flow {name!r}: those infectious are {flow.by}, and {target} starts empty. "
                    "`by` is the sum of the targets unless you give it, as in by=I."
                )


def warn_if_shares(definition: Definition, axis: Axis) -> None:
    """Warn of a population that adds up to 1, for a model that counts people."""
    people = sum(definition.numbers.get(name, 0.0) for name in definition.compartments)
    if abs(axis.people.sum() - 1) < 0.02 and people >= 10 and not axis.begins_in_first:
        warn(
            f"The population by {axis.name!r} adds up to {axis.people.sum():g}, and so will the "
            f"model, which had {people:,.0f} people. Give people in each group, not shares."
        )


def warn_if_transposed(axis: Axis) -> None:
    """Warn of contacts that would be reciprocal only if rows and columns were swapped."""
    if not axis.layers:
        return
    contacts, people = np.sum(list(axis.layers.values()), axis=0), axis.people
    inhabited = np.ix_(people > 0, people > 0)

    def imbalance(matrix: Floats) -> float:
        meetings = (people[:, None] * matrix)[inhabited]
        return float(np.abs(meetings - meetings.T).sum() / max(2 * meetings.sum(), 1e-300))

    if imbalance(contacts) > max(_FAR_FROM_RECIPROCAL, _CLOSER_BY * imbalance(contacts.T)):
        warn(
            f"The contacts by {axis.name!r} look transposed: with this population they are far "
            "from reciprocal, and their transpose is not. contacts[i, j] is the daily contacts "
            "that one person of group i has with group j."
        )
