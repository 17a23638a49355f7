"""A forecast's scenarios: the fitted one, with interventions that are added where the data end."""

from collections.abc import Hashable, Mapping

import attrs
import numpy as np

from epiframe.batches.runner import Runner
from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.engine.records import Family
from epiframe.errors import ModelError, blaming
from epiframe.experiments.experiment import peaks_and_finals
from epiframe.inference.forecasting.rows import SAME_DAY
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.policies.rules import policies_of
from epiframe.lowering.program import Program
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model
from epiframe.modeling.declared import changed
from epiframe.modeling.definition import Definition
from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Spend, Total
from epiframe.simulation.options import as_interventions, name_for


def moment(day: float, calendar: Calendar) -> str:
    """Word a day, with its date if the run has dates."""
    date = str(calendar.dates([day])[0].tz_localize(None)).removesuffix(" 00:00:00")
    return f"{date} (day {day:g})" if calendar.is_dated else f"day {day:g}"


def default_outcomes(definition: Definition) -> dict[str, Expression]:
    """Return an experiment's usual outcomes, and the totals and the cost that a decision needs."""
    totals = {f"total_{name}": Total(name) for name in definition.flows}
    return {**peaks_and_finals(definition), **totals, "cost": Spend()}


def scenarios_after(fitted: Scenario, given: object, end: float) -> dict[Hashable, Scenario]:
    """Read a forecast's scenarios. Their own interventions can act only from some day on."""
    given = {"baseline": []} if given is None else given
    if not isinstance(given, Mapping) or not given:
        raise ModelError("scenarios is a dict by name, as {'as now': [], 'masks': [masks]}.")
    found = {}
    for name, own in given.items():
        with blaming(f"Scenario {name!r}"):
            found[name] = _extended(fitted, _interventions_in(own), end)
    names = frozenset(policy.name for scenario in found.values() for policy in scenario.policies)
    return {name: attrs.evolve(scenario, absent=names) for name, scenario in found.items()}


def _interventions_in(given: object) -> list[Intervention]:
    items = list(given) if isinstance(given, (list, tuple)) else [given]
    if any(isinstance(item, (Model, type)) for item in items):
        raise ModelError(
            "another model would not have the fitted past. To change a value from where the data "
            "end, give an intervention, as ef.Intervention(ef.Set('gamma', 0.2))."
        )
    return [intervention for item in items for intervention in as_interventions(item)]


def _extended(fitted: Scenario, interventions: list[Intervention], end: float) -> Scenario:
    policies, definition = list(fitted.policies), fitted.definition
    reserved = {intervention.name for intervention in interventions}
    for given in interventions:
        if any(given is x.intervention or given.name == x.name for x in fitted.policies):
            raise ModelError(
                f"the fit has the intervention {given.name or given!r} already, and it goes on in "
                "every scenario. List only what is added, under names of its own."
            )
        name = name_for(given, definition, {policy.name for policy in policies}, reserved)
        # With no start, a clock would tick from day 0.
        has_clock = given.period is not None and given.start is None and given.when is None
        intervention = changed(given, start=end) if has_clock else given
        policies += policies_of(intervention, name, len(policies), definition.strata, end)
    return attrs.evolve(fitted, policies=tuple(policies))


def check_scenario(runner: Runner, values: Floats, fitted: Program, end: float) -> None:
    """Refuse a scenario that reaches into the past, or that no draw can run."""
    program, calendar = runner.program, fitted.scenario.calendar
    at = evaluator(program.scope, np.zeros(len(values)), overrides=runner.overrides(values))
    timings = list(zip(program.scenario.policies, program.policies.numbers, strict=True))
    for policy, numbers in timings[len(fitted.scenario.policies) :]:
        for role in [role for role in ("start", "end") if role in numbers]:
            if (day := float(at(numbers[role]).min())) < end - SAME_DAY:
                raise ModelError(
                    f"{policy.title} has its {role} on {moment(day, calendar)}, but the data cover "
                    f"the time up to {moment(end, calendar)}, and a scenario cannot change the "
                    "past. Give a later date, or count from there with delay= and duration=. If it "
                    "did happen, give it to the fit, among its interventions."
                )
    if len(problems := runner.problems(values)) == len(values):
        raise ModelError(problems[0])
    if cuts_steps(program) and not cuts_steps(fitted):
        raise ModelError(
            "an intervention that reads recent() or rt ends a step at every midnight, which would "
            "change the fitted past. Fit with a dt that divides a day, or with the default solver."
        )


def cuts_steps(program: Program) -> bool:
    """Tell whether a fixed step is cut short at midnights."""
    scheme, scope = program.scenario.scheme, program.scope
    if scheme.family not in (Family.FIXED, Family.CHAIN_BINOMIAL):
        return False
    steps = np.array([1.0, program.scenario.calendar.first_midnight]) / scheme.dt
    return bool((scope.recents or scope.rt) and np.abs(steps - steps.round()).max() > SAME_DAY)
