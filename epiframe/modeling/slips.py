"""Warnings about what is allowed, but is far more often a slip than meant."""

import warnings
from collections.abc import Iterable

import pandas as pd

from epiframe.dates import Calendar
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Infection
from epiframe.modeling.strata import Axis

_NAMES_FOR_LATENT = ("e", "exposed", "latent")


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
