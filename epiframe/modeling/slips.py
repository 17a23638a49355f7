"""Warnings about what is allowed, but is far more often a slip than meant."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from epiframe.dates import Calendar
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Infection
from epiframe.modeling.strata import Axis, Floats

_NAMES_FOR_LATENT = ("e", "exposed", "latent")
# A matrix is taken for transposed when it is this far from reciprocal (0 is exact, 1 the worst)
# and its transpose is several times closer. Surveys are commonly off by 0.1 either way.
_FAR_FROM_RECIPROCAL = 0.1
_CLOSER_BY = 3.0


def warn_if_only_the_exposed_infect(definition: Definition) -> None:
    """Warn of an infection into an empty latent stage that was given no `by`."""
    for name, flow in definition.flows.items():
        target = subject(flow.target)[0]
        is_latent = target.lower() in _NAMES_FOR_LATENT and definition.numbers.get(target) == 0
        if is_latent and isinstance(flow, Infection) and subject(flow.by)[0] == target:
            warnings.warn(
                f"Flow {name!r}: only {target} is infectious, and it starts empty. `by` is the "
                "target unless you give it, as in ef.Infection(S, E, rate=beta, by=I).",
                UserWarning,
                stacklevel=4,
            )


def warn_if_shares(definition: Definition, axis: Axis) -> None:
    """Warn of a population that adds up to 1, for a model that counts people."""
    people = sum(definition.numbers.get(name, 0.0) for name in definition.compartments)
    if abs(axis.people.sum() - 1) < 0.02 and people >= 10:
        warnings.warn(
            f"The population by {axis.name!r} adds up to {axis.people.sum():g}, and so will the "
            f"model, which had {people:,.0f} people. Give people in each group, not shares.",
            UserWarning,
            stacklevel=3,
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
        warnings.warn(
            f"The contacts by {axis.name!r} look transposed: with this population they are far "
            "from reciprocal, and their transpose is not. contacts[i, j] is the daily contacts "
            "that one person of group i has with group j.",
            UserWarning,
            stacklevel=3,
        )


def warn_if_dated_beyond(
    interventions: Iterable[Intervention], calendar: Calendar, until: float
) -> None:
    """Warn of a date that a run never reaches because it was given no start."""
    for start in [] if calendar.is_dated else [x.start for x in interventions]:
        if isinstance(start, pd.Timestamp) and calendar.day(start, "start") > until:
            warnings.warn(
                f"An intervention starts on {start.date()}, after the run ends. The run was given "
                f"no start=, so it begins on {calendar.dates([0])[0].date()}.",
                UserWarning,
                stacklevel=3,
            )
            return


def warn_if_already_over(interventions: Iterable[Intervention], calendar: Calendar) -> None:
    """Warn of a start and a duration that lie wholly before the run, yet will apply from day 0."""
    for x in interventions:
        is_fixed = isinstance(x.duration, float) and x.when is None and x.period is None
        is_dated = is_fixed and isinstance(x.start, pd.Timestamp)
        if is_dated and calendar.day(x.start, "start") + x.duration <= 0:
            warnings.warn(
                f"An intervention from {x.start.date()} would be over before the run begins, but "
                f"its {x.duration:g} days count from day 0. Leave it out, or give it an end.",
                UserWarning,
                stacklevel=4,
            )
