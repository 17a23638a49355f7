"""Reads the options that a simulator and every study share, as a scenario."""

import hashlib
import inspect
import numbers
import secrets
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias, TypedDict

import pandas as pd

from epiframe.dates import Calendar, to_positive_days
from epiframe.errors import ModelError, unknown, warn
from epiframe.hints import Date, Keyed, Length, Whole
from epiframe.lowering.policies.rules import Policy, policies_of
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model, definition_of, fitted_from
from epiframe.modeling.declared import changed, fingerprint
from epiframe.modeling.definition import Definition, map_expressions
from epiframe.modeling.expressions.trees import Expression, is_number
from epiframe.modeling.interventions import Intervention, check_initialised, default_name
from epiframe.simulation.solvers import Adaptive, Solver, scheme_of

Interventions: TypeAlias = Intervention | Iterable[Intervention] | Keyed[Hashable, Intervention]
Outcomes: TypeAlias = Mapping[str, Expression] | Sequence[Expression] | Expression

_DEFAULT_SOLVER = Adaptive()
_SEED_BITS = 63


# A function's `**simulator_options` cannot hold a keyword that it has as an argument of its own.
class _CommonOptions(TypedDict, total=False):
    solver: Solver | None
    start: Date | None
    record_every: Length


class SimulateOptions(_CommonOptions, total=False):
    """The keywords of `Simulator`, but for `interventions`."""

    outcomes: Outcomes | None
    seed: Whole | None


class ExperimentOptions(_CommonOptions, total=False):
    """The keywords of `Simulator`, but for `outcomes`."""

    interventions: Interventions | None
    seed: Whole | None


class SearchOptions(_CommonOptions, total=False):
    """The keywords of `Simulator`, but for `seed`."""

    interventions: Interventions | None
    outcomes: Outcomes | None


class SimulatorOptions(SimulateOptions, SearchOptions):
    """All the keywords of `Simulator`."""


def scenario_of(  # noqa: PLR0913
    model: Model,
    interventions: object = (),
    solver: object = None,
    start: object = None,
    record_every: object = 1,
    outcomes: object = None,
    seed: object = None,
    **unexpected: object,
) -> Scenario:
    """Check a model and the keywords of `Simulator`. A run that is random is given a seed."""
    for name in unexpected:
        known = ["interventions", "solver", "start", "record_every", "outcomes", "seed"]
        advice = f"A model's values are changed with model.replace({name}=...)."
        if name in ("dt", "rtol", "atol"):
            advice = "It belongs to a solver, as in solver=ef.Euler(dt=0.1)."
        raise ModelError(f"There is an {unknown('option', name, known, 'A simulator')} {advice}")
    scheme, given = scheme_of(as_solver(solver)), as_interventions(interventions)
    definition, policies = definition_of(model), list[Policy]()
    everyone = [*definition.interventions.values(), *given]
    taken = {intervention.name for intervention in everyone}
    names: set[str] = set()
    for intervention in everyone:
        names.add(name := name_for(intervention, definition, names, taken))
        policies += policies_of(intervention, name, len(policies), definition.strata)
    return Scenario(
        definition,
        tuple(policies),
        {} if outcomes is None else as_outcomes(outcomes),
        scheme,
        Calendar.starting(start),
        model=model,
        record_every=to_positive_days(record_every, "record_every"),
        seed=as_seed(seed, draw=scheme.is_stochastic or bool(definition.walks)),
    )


def warn_if_undated(scenarios: Sequence[Scenario], end: float) -> None:
    """Warn of a date that seems out of place in a run that was given no start."""
    calendar = scenarios[0].calendar
    policies = [] if calendar.is_dated else [x for one in scenarios for x in one.policies]
    for start in [policy.intervention.start for policy in policies]:
        if isinstance(start, pd.Timestamp):
            day, begins = calendar.day(start, "start"), fitted_from(scenarios[0].model)
            if day > end or day < 0 or begins is not None:
                where = "after the run ends" if day > end else f"which is day {day:g}"
                warn(
                    f"An intervention starts on {start.date()}, {where}. "
                    + calendar.no_start(begins)
                )
                return


def name_for(
    intervention: Intervention,
    definition: Definition,
    used: Collection[str],
    reserved: Collection[str | None] = (),
) -> str:
    """Return an intervention's own name, or make it one that is not in use."""
    if intervention.name is not None:
        if intervention.name in used:
            raise ModelError(
                f"Two interventions clash: both are named {intervention.name!r}. Rename one, or "
                "reset() a simulator that was given it before."
            )
        return intervention.name
    stem = default_name(intervention)
    if "<unnamed" in stem:
        stem = default_name(map_expressions(intervention, definition.by_name))
    if stem not in used and stem not in reserved:
        return stem
    number = len(used) + 1
    while f"{stem} #{number}" in used or f"{stem} #{number}" in reserved:
        number += 1
    return f"{stem} #{number}"


def as_solver(solver: object) -> Solver:
    """Check a solver. None is the default one."""
    if solver is None:
        return _DEFAULT_SOLVER
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, type) and issubclass(solver, Solver):
        arguments = "dt=0.1" if "dt" in inspect.signature(solver).parameters else ""
        raise ModelError(f"solver is a class. Write ef.{solver.__name__}({arguments}).")
    raise ModelError(f"solver must be one such as ef.Euler(dt=0.1), not {solver!r}.")


def as_interventions(given: object) -> tuple[Intervention, ...]:
    """Read one intervention, a list of them, or a dict of them by name."""
    if isinstance(given, (list, tuple)):
        interventions = tuple(given)
    elif isinstance(given, Mapping):
        named = zip(given, as_interventions(list(given.values())), strict=True)
        interventions = tuple(changed(intervention, name=str(name)) for name, intervention in named)
    elif isinstance(given, Iterable) and not isinstance(given, str):
        interventions = tuple(given)
    else:
        interventions = () if given is None else (given,)
    for intervention in interventions:
        if not isinstance(intervention, Intervention):
            advice = "An action goes inside one: ef.Intervention(ef.Scale('beta', 0.5), start=30)."
            if is_number(intervention):
                advice = "For other values, give a variant of the model: model.replace(beta=0.2)."
            elif callable(intervention):
                advice = "If it makes one, call it."
            raise ModelError(f"{intervention!r} is not an intervention. {advice}")
        check_initialised(intervention)
    return interventions


def as_outcomes(given: object) -> dict[str, Expression]:
    """Read a dict of outcomes by name. Outcomes given without names are named as written."""
    if isinstance(given, (list, tuple, Expression)):
        named: dict[str, object] = {}
        for place, outcome in enumerate([given] if isinstance(given, Expression) else given, 1):
            # Two integrals that differ only in their discount are written alike.
            is_taken = fingerprint(named.get(str(outcome), outcome)) != fingerprint(outcome)
            named[f"{outcome} #{place}" if is_taken else str(outcome)] = outcome
        given = named
    if not isinstance(given, Mapping):
        raise ModelError(f"outcomes is a dict, as {{'peak': ef.Peak('I')}}, not {given!r}.")
    for name, outcome in given.items():
        if not isinstance(name, str) or not isinstance(outcome, Expression):
            advice = " Is it lacking its brackets?" if isinstance(outcome, type) else ""
            raise ModelError(
                f"Outcome {name!r}: expected a name and an outcome such as ef.Peak('I'), "
                f"ef.Final('R') or ef.Total('infection'), not {outcome!r}.{advice}"
            )
    return dict(given)


def as_seed(seed: object, *, draw: bool) -> int | None:
    """Check a seed, or draw one if there is none and one is needed."""
    if seed is None:
        return secrets.randbits(_SEED_BITS - 10) if draw else None  # small enough for a float
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ModelError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


def engine_seed(seed: int | None) -> int:
    """Reduce a seed of any size to one that the engine can hold."""
    if seed is None or seed < 2**_SEED_BITS:
        return seed or 0
    return int.from_bytes(hashlib.blake2b(hex(seed).encode(), digest_size=8).digest()) >> 1
