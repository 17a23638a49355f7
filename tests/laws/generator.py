"""One generator of models, policies and observations, which knows every feature.

A case is plain data, drawn from a seed. `building` turns it into epiframe's objects, and
`writing_out` into the same model without groups. A new feature is added to all three.
"""

import itertools
import os
import random
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiframe as ef

PEOPLE, DAYS = 20_000, 40
WALK = ef.RandomWalk(1, sd=0.3, every=6.5)
MONDAY = pd.Timestamp("2024-12-23")  # day 9 follows the end of a leap year


def seeds(count):
    """Run a law on some cases. LAW_CASES=1000, or 1000:2000, runs it on those instead."""
    wanted = [int(end) for end in os.environ.get("LAW_CASES", str(count)).split(":")]
    return pytest.mark.parametrize("seed", range(*wanted))


@dataclass
class Formula:
    """Spellings of one quantity, and what it comes to group by group.

    In a spelling, @ is the case's selection, and $5 is day 5, or its date if the run has dates. In
    `meaning`, ALL[x] adds x up over all groups, SEL[x] over the selected ones, and AREA[x] over
    those that differ from this one on the first axis only.
    """

    spellings: list
    meaning: str = ""

    def __post_init__(self):
        self.meaning = self.meaning or self.spellings[0]


def own(*spellings):
    return Formula(list(spellings))


def pooled(meaning, *spellings):
    return Formula(list(spellings), meaning)


@dataclass
class ByLabel:
    axis: str
    values: dict


@dataclass
class Axis:
    name: str
    people: dict
    contacts: np.ndarray | None = None
    moves: np.ndarray | None = None


@dataclass
class Flow:
    source: str | None
    target: str | None
    kind: str  # "rate", "total", "after" or "infection"
    formula: Formula
    stages: int = 1
    by: Formula | None = None
    is_selected: bool = False  # its source, or for births its target
    branches: dict | None = None  # shares by target, in place of the target
    regroups: bool = False  # from the selection to the first axis's second label
    uptake: float | None = None  # makes its total an allocation, to the first axis's labels in turn


@dataclass
class Action:
    kind: str  # "Scale", "Set", "Move", "Regroup", "Age", "Import", "Contacts" or "Ban"
    subject: str
    amount: object
    is_selected: bool = False
    follows: bool = False


@dataclass
class Rule:
    actions: list
    timing: dict
    when: Formula | None = None
    each: str | None = None


@dataclass
class Outcome:
    kind: str
    formula: Formula
    weight: str | None = None  # a parameter that multiplies it
    is_selected: bool = False


@dataclass
class Case:
    seed: int
    compartments: dict = field(default_factory=dict)  # name: (people, alive)
    parameters: dict = field(default_factory=dict)
    derived: dict = field(default_factory=dict)
    variables: dict = field(default_factory=dict)  # name: (change, shared)
    flows: dict = field(default_factory=dict)
    axes: list = field(default_factory=list)
    rules: dict = field(default_factory=dict)
    outcomes: dict = field(default_factory=dict)
    solver: object = None
    start: pd.Timestamp | None = None  # MONDAY, if anything in it reads the calendar
    has_walk: bool = False  # the parameter `drift`, whose name decides its steps, is a random walk
    noise: float | None = None  # in its infections, under the one solver that has noise
    has_methods: bool = False  # its rates and named expressions are `@ef.expression` methods

    def has_action(self, kind):
        return any(x.kind == kind for rule in self.rules.values() for x in rule.actions)

    @property
    def selection(self):
        """The first label of the first axis."""
        return {axis.name: next(iter(axis.people)) for axis in self.axes[:1]}

    @property
    def groups(self):
        names = [axis.name for axis in self.axes]
        labels = itertools.product(*[axis.people for axis in self.axes])
        return [dict(zip(names, group, strict=True)) for group in labels]


QUANTITIES = [
    pooled("ALL[I]", "I", "-(-I)", "0 - (0 - I)", "I + 0"),
    pooled("ALL[cost * I]", "cost * I", "I * cost", "burden", "-cost * -I", "cost * (0 - -I)"),
    pooled("ALL[cost * I] / ALL[N]", "cost * I / N", "I / N * cost", "cost / N * I", "burden / N"),
    pooled("ALL[cost * (I + R)]", "cost * (I + R)", "burden + R * cost", "(R + I) * cost"),
    pooled("ALL[I / cost]", "I / cost", "1 / cost * I", "cost ** -1 * I"),
    pooled("ALL[exp(-cost) * I]", "exp(-cost) * I", "I / exp(cost)"),
    pooled("(ALL[I] > 70) * ALL[cost * I]", "(I > 70) * cost * I", "where(I > 70, cost, 0) * I"),
    pooled("SEL[I]", "I.sel(@)", "-(-I).sel(@)"),
    pooled("SEL[cost * I]", "cost * I.sel(@)", "(I * cost).sel(@)", "burden.sel(@)"),
    pooled("SEL[I] / SEL[N]", "(I / N).sel(@)", "I.sel(@) / N.sel(@)"),
    pooled("SEL[cost * I] + ALL[cost * R]", "cost * (I.sel(@) + R)", "burden.sel(@) + cost * R"),
    pooled("ALL[cost * infection]", "cost * infection", "infection * cost"),
    pooled("ALL[cost * weekly]", "cost * weekly", "weekly * cost"),
    pooled("ALL[log(1 + cost) * I]", "log1p(cost) * I", "I * log(1 + cost)"),
    pooled("ALL[(cost // 1) * I]", "floor(cost) * I", "-ceil(-cost) * I"),
]
CONDITIONS = [
    pooled("ALL[I] > 301.7", "I > 301.7", "301.7 < I"),
    pooled("ALL[weekly] > 211.3", "weekly > 211.3", "0 - weekly < -211.3"),
    pooled("SEL[weekly] > 63.1", "weekly.sel(@) > 63.1"),
    pooled("ALL[ever] > 402.9", "ever > 402.9"),
    pooled("ALL[cost * I] > 513.1", "cost * I > 513.1", "burden > 513.1"),
    pooled("SEL[I] / SEL[N] > 0.0171", "(I / N).sel(@) > 0.0171", "I.sel(@) > 0.0171 * N.sel(@)"),
]
ON_RT = [own("rt > 1.13", "1.13 < rt"), own("rt < 1.71")]
FLOWS_COUNTED = [
    pooled("ALL[infection]", "infection"),
    pooled("SEL[infection]", "infection.sel(@)"),
    pooled("ALL[infection + recovery]", "infection + recovery", "recovery + infection", "both"),
]
# Rates that change when people are divided into groups, so that a run must warn of them.
DEPENDING_ON_SIZE = [
    own("where(I > 150, 0.05, 0.002)"),
    own("I / 5000"),
    own("0.02 * exp(-I / 300)"),
    own("0.05 * I / (I + 200)"),
    own("minimum(0.05, sqrt(R) / 1000)"),
]
ELEMENTARY = [
    pooled("0.1 - 0.2 / (exp(2 * gamma + 2 * I / N) + 1)", "0.1 * tanh(gamma + I / N)"),
    pooled("minimum(maximum(log(1 + I / N), 0.01), 0.05)", "clip(log1p(I / N), 0.01, 0.05)"),
    pooled("sqrt(0.0009 + (I / N) ** 2)", "hypot(0.03, I / N)", "sqrt(0.03 ** 2 + square(I / N))"),
    pooled("0.1 * (exp(gamma) - 1)", "0.1 * expm1(gamma)", "0.1 * (sinh(gamma) + cosh(gamma) - 1)"),
]
# Factors that move with time. The meanings of the calendar's hold from MONDAY.
OF_TIME = [
    pooled(
        "0.6 + (cover - 0.6) * minimum(maximum((t - 3.5) / 6.5, 0), 1)",
        "interpolate({3.5: 0.6, $10: cover})",
        "0.6 + (cover - 0.6) * interpolate({3.5: 0, 10: 1})",
    ),
    pooled(
        "1 - 0.4 * minimum(t / 11, 1)",
        "interpolate({$0: 1, $11: 0.6})",
        "clip(1 - t / 27.5, 0.6, 1)",
    ),
    pooled("where(t % 14 >= 7, 0.5, 1)", "1 - 0.5 * (floor(t / week) % 2)"),
]
OF_CALENDAR = [
    pooled("where(t % 7 >= 5, 0.5, 1)", "where(weekday >= 5, 0.5, 1)", "1 - 0.5 * (weekday > 4)"),
    pooled("where(t >= 9, 0.6, 1)", "where(day_of_year < 300, 0.6, 1)"),
]


def draw(seed, *, axes=None, is_steady=False, rules=None, may_walk=True):
    """Draw a case. A steady one has nothing that moves with time. A fit can have no walk."""
    chance, case = random.Random(seed), Case(seed)
    _draw_disease(case, chance)
    _draw_extras(case, chance, is_steady)
    for name in ["age", "area"][: chance.choice([0, 1, 1, 2]) if axes is None else axes]:
        case.axes.append(_axis(name, chance))
    _draw_differences(case, chance)
    for number in range(chance.randint(0, 3) if rules is None else rules):
        case.rules[f"rule{number}"] = draw_rule(case, chance)
    _draw_outcomes(case, chance)
    solvers = [ef.Adaptive(), ef.RK4(0.5), ef.Euler(0.25), ef.Heun(0.3), ef.ChainBinomial(0.7)]
    case.solver = chance.choice([*solvers, ef.Adaptive(), ef.Gillespie(), ef.LSODA()])
    _draw_routes(case, random.Random(f"routes {seed}"), is_steady)
    if not is_steady:
        _draw_delays(case, random.Random(f"delays {seed}"))
    _draw_expressions(case, random.Random(f"expressions {seed}"), is_steady)
    _draw_policies(case, random.Random(f"policies {seed}"))
    if not is_steady:
        _draw_randomness(case, random.Random(f"randomness {seed}"), may_walk)
    return case


def _draw_randomness(case, chance, may_walk):
    """Add the implicit and positive solvers, noise in transmission and a random walk."""
    solvers = [ef.Stiff(), ef.BackwardEuler(0.4), ef.Trapezoid(0.6), ef.Patankar(0.75)]
    case.solver = chance.choice(solvers + 9 * [case.solver])
    case.noise = chance.choice([None, 0.2])
    if chance.random() < 0.25 and may_walk:
        case.has_walk = True
        case.flows["drifting"] = Flow("I", "R", "rate", own("0.03 * drift", "drift * 0.03"))


def _draw_expressions(case, chance, is_steady):
    """Add methods, the elementary functions, lines through points and the calendar."""
    case.has_methods, rates = chance.random() < 0.3, []
    if chance.random() < 0.3:
        rates.append(chance.choice(ELEMENTARY))
    if not is_steady and chance.random() < 0.3:
        case.start = MONDAY
        for rule in case.rules.values():
            rule.timing = on_the_calendar(rule.timing, chance)
    if case.start or (not is_steady and chance.random() < 0.3):
        factor = chance.choice(OF_TIME + 2 * OF_CALENDAR if case.start else OF_TIME)
        if chance.random() < 0.5:
            case.parameters["mobility"] = factor
            case.flows["infection"].formula = own("beta * mobility", "mobility * beta")
        else:
            rates.append(pooled(*[f"0.05 * ({x})" for x in (factor.meaning, *factor.spellings)]))
    for number, rate in enumerate(rates):
        case.flows[f"cure{number}"] = Flow("I", "R", "rate", rate)


def on_the_calendar(timing, chance):
    """Give a timing that has a period one that the calendar keeps."""
    offsets = [pd.DateOffset(months=1), pd.DateOffset(weeks=1), pd.DateOffset(days=10)]
    return timing | {"period": chance.choice(offsets)} if "period" in timing else timing


def _draw_policies(case, chance):
    """Add a copy for each group, tiers, and triggers on `rt`."""
    for place, rule in enumerate(case.rules.values()):
        if case.axes and chance.random() < 0.4:
            axis = chance.choice(case.axes)
            # A copy cannot reach another label of its axis.
            reaches = [x.is_selected or x.kind in ("Regroup", "Age") for x in rule.actions]
            rule.each = None if axis is case.axes[0] and any(reaches) else axis.name
        if place and chance.random() < 0.3:
            leader = f"active('{chance.choice(list(case.rules)[:place])}')"
            later = own(f"{leader} & (t > 8.3)", f"(8.3 < t) & {leader}")
            rule.when = chance.choice([own(leader), later])
        elif rule.each is None and chance.random() < 0.08:  # no group has its own
            rule.when = chance.choice(ON_RT)


def _draw_delays(case, chance):
    """Add a fixed stay, and a variable that follows a lag and drives a flow."""
    flows = case.flows
    if chance.random() < 0.3:
        case.compartments["Q"], case.parameters["stay"] = (0, True), chance.choice([3.0, 4.37])
        if case.axes and chance.random() < 0.5:
            axis = chance.choice(case.axes)
            case.parameters["stay"] = ByLabel(
                axis.name, {x: chance.uniform(2, 6) for x in axis.people}
            )
        flows["tracing"] = Flow("I", "Q", "rate", own("0.03"))
        flows["release"] = Flow("Q", "R", "after", own("stay", "stay + 0"))
        if chance.random() < 0.5:
            flows["release"].branches = {"R": own("0.75"), "S": own("0.25")}
        if chance.random() < 0.5:
            flows["discharge"] = Flow("Q", "R", "rate", own("0.1"))
    if chance.random() < 0.3:
        case.derived["felt"] = chance.choice(["lag(I / N, 3.3)", "lag(recovery, 2) / N"])
        is_shared = case.derived["felt"].endswith("3.3)") and chance.random() < 0.5
        change = own("felt - fear / 9", "-fear / 9 + felt")
        change.meaning = "lag(ALL[I] / ALL[N], 3.3) - fear / 9" if is_shared else change.meaning
        case.variables["fear"] = change, is_shared
        flows["hiding"] = Flow("S", "R", "rate", own("0.02 * fear ** 2", "fear * fear * 0.02"))


def _draw_routes(case, chance, is_steady):
    """Add branches, flows between groups, a roll-out and a travel ban."""
    flows = case.flows
    if "onset" in flows and chance.random() < 0.5:
        flows["onset"].branches = {"I": own("1 - cover", "-cover + 1"), "R": own("cover")}
    # With no way back the first group empties, and then `equilibrium` refuses.
    can_settle = not is_steady or any(axis.moves is not None for axis in case.axes[:1])
    if case.axes and chance.random() < 0.4 and can_settle:
        kind, formula = chance.choice([("rate", own("0.01")), ("total", own("0.01 * R"))])
        flows["passing"] = Flow("R", "R", kind, formula, is_selected=True, regroups=True)
    if case.axes and not is_steady and "doses" not in flows and chance.random() < 0.4:
        flows["rollout"] = Flow("S", "R", "total", own("90"), uptake=0.05)
    if sum(axis.moves is not None for axis in case.axes) == 1:
        for rule in list(case.rules.values())[:1]:
            rule.actions.append(Action("Ban", "", 0.2, chance.random() < 0.5))


def _draw_disease(case, chance):
    ill, immune = chance.choice([40, 100]), chance.choice([0, 0, 3000])
    case.compartments = {"S": (PEOPLE - ill - immune, True), "I": (ill, True), "R": (immune, True)}
    case.parameters = {"beta": chance.uniform(0.1, 0.7), "gamma": chance.uniform(0.1, 0.25)}
    case.parameters |= {"cost": chance.uniform(1, 3), "cover": chance.uniform(0.1, 0.4)}
    case.derived = {"burden": "cost * I", "both": "infection + recovery"}
    case.derived |= {"weekly": "recent(infection, 7)", "ever": "cumulative(infection)"}
    entry, by = chance.choice(["I", "E"]), own("I")
    if entry == "E":
        case.compartments["E"] = (0, True)
        case.flows["onset"] = Flow("E", "I", "rate", own("0.3"), stages=chance.choice([1, 3]))
        by = chance.choice([by, own("I + 0.25 * E", "E * 0.25 + I")])
    case.flows["infection"] = Flow("S", entry, "infection", own("beta"), by=by)
    case.flows["recovery"] = chance.choice(
        [
            Flow("I", "R", "rate", own("gamma", "-(0 - gamma)")),
            Flow("I", "R", "total", own("gamma * I", "I * gamma")),
            Flow("I", "R", "rate", own("gamma * (1 + R / N)", "gamma + R * gamma / N")),
        ]
    )


def _take(case, name, people):
    case.compartments["S"] = (case.compartments["S"][0] - people, True)
    case.compartments[name] = (people, True)


def _draw_extras(case, chance, is_steady):
    flows, parameters, infection = case.flows, case.parameters, case.flows["infection"]
    if chance.random() < 0.6:
        flows["waning"] = Flow("R", "S", "rate", own("0.02"))
    if chance.random() < 0.3:
        case.compartments["D"] = (0, False)
        flows["death"] = Flow("I", "D", "rate", own("0.002"))
    if chance.random() < 0.3:  # a second class of susceptibles
        _take(case, "V", chance.choice([0, 4000]))
        flows["breakthrough"] = Flow(
            "V", infection.target, "infection", own("0.3 * beta", "beta * 0.3"), by=infection.by
        )
        if chance.random() < 0.5:
            flows["fading"] = Flow("V", "S", "rate", own("1e-4"))
    if chance.random() < 0.25:  # a second strain
        _take(case, "J", chance.choice([0, 30]))
        parameters["beta2"] = chance.uniform(0.1, 0.7)
        flows["infection2"] = Flow("S", "J", "infection", own("beta2"), by=own("J"))
        flows["recovery2"] = Flow("J", "R", "rate", own("0.15"))
    if chance.random() < 0.2:  # vectors
        case.compartments |= {"Sv": (30_000, False), "Iv": (0, False)}
        flows["feeding"] = Flow("Sv", "Iv", "infection", own("0.1"), by=own("I"))
        flows["biting"] = Flow("S", infection.target, "infection", own("0.1"), by=own("Iv"))
        flows["turnover"] = Flow("Iv", "Sv", "rate", own("0.2"))
    if chance.random() < 0.4:
        parameters["mu"] = chance.uniform(0.001, 0.01)
        flows["births"] = Flow(None, "S", "total", own("mu * N", "N * mu"))
        living = [name for name, (_, alive) in case.compartments.items() if alive]
        flows |= {f"exit_{name}": Flow(name, None, "rate", own("mu")) for name in living}
    if "death" in flows and (is_steady or chance.random() < 0.5):  # or all would die in the end
        flows["replacement"] = Flow(None, "S", "total", own("death", "0.002 * I"))
    if is_steady:
        return
    if chance.random() < 0.3:
        parameters["pace"] = chance.uniform(0.5, 3)
        flows["imports"] = Flow(None, "R", "total", chance.choice(_SHARED))
    if chance.random() < 0.3:
        flows["doses"] = Flow("S", "R", "total", own("0.003 * S", "S * 0.003"))
    parameters["mobility"] = chance.choice(
        [pd.Series([1, 0.6, 0.9], [0, 11, 23.5]), own("1 + 0.3 * cos(t / 4)")]
    )
    if chance.random() < 0.3:
        infection.formula = own("beta * mobility", "mobility * beta")


# SHARE is a group's share of the population.
_SHARED = [
    pooled("pace * SHARE", "pace", "0 - -pace"),
    pooled("pace * SHARE + 1e-4 * N", "pace + 1e-4 * N", "N * 1e-4 + pace"),
    pooled("pace * SHARE * I / N", "pace * I / N", "I / N * pace"),
    pooled("pace * SHARE * (t >= 9)", "pace * (t >= 9)", "where(t >= 9, pace, 0)"),
]


def _axis(name, chance):
    size = chance.choice([2, 2, 3]) if name == "age" else 2
    shares = np.array([chance.randint(1, 4) for _ in range(size)])
    people = PEOPLE * shares / shares.sum()
    axis = Axis(name, {f"{name}{place}": float(x) for place, x in enumerate(people)})
    if chance.random() < 0.6:
        met = np.array([[chance.uniform(0.1, 1) for _ in people] for _ in people])
        axis.contacts = (met + met.T) * people / PEOPLE
    if chance.random() < 0.25:
        axis.moves = np.array([[chance.uniform(0, 0.01) for _ in people] for _ in people])
    return axis


def _draw_differences(case, chance):
    if not case.axes:
        return
    for name in ("beta", "gamma", "cost", "cost", "cover", "mu"):
        if isinstance(value := case.parameters.get(name), float) and chance.random() < 0.6:
            axis = chance.choice(case.axes)
            case.parameters[name] = ByLabel(
                axis.name, {label: value * chance.uniform(0.5, 1.5) for label in axis.people}
            )
    if "births" in case.flows and "imports" in case.flows:
        case.flows["births"].formula = pooled("AREA[mu * N]", "mu * N", "N * mu")
        case.flows["births"].is_selected = True
    if "doses" in case.flows and chance.random() < 0.5:
        case.flows["doses"].is_selected = True


def draw_action(case, chance):
    is_selected = bool(case.axes) and chance.random() < 0.4
    actions = [
        Action("Scale", "beta", chance.uniform(0.2, 0.9), is_selected),
        Action("Scale", "beta", own("1 - cover"), is_selected),
        Action("Scale", "infection", chance.uniform(0.2, 0.9), is_selected),
        Action("Set", "gamma", chance.uniform(0.1, 0.4), is_selected),
        Action("Move", "S", chance.choice([0.05, own("cover / 4", "0.25 * cover")]), is_selected),
        Action("Import", "I", 30.0),
    ]
    if "mobility" in case.parameters:
        actions.append(Action("Scale", "beta", own("mobility"), is_selected, follows=True))
    if case.axes:
        actions += [Action("Regroup", "S", 0.2), Action("Age", "", 0.3)]
    if any(axis.contacts is not None for axis in case.axes):
        actions.append(Action("Contacts", "", 0.5))
    return chance.choice(actions)


def draw_timing(chance):
    options = {
        "duration": chance.uniform(2, 12),
        "delay": chance.uniform(0, 3),
        "ramp": chance.uniform(1, 6),
        "period": chance.uniform(7, 16),
    }
    timing = {role: value for role, value in options.items() if chance.random() < 0.45}
    if "duration" in timing and "period" not in timing and chance.random() < 0.5:
        timing |= {"repeat": True, "cooldown": chance.uniform(1, 4)}
    if ("period" in timing or "repeat" in timing) and chance.random() < 0.3:
        timing["max_times"] = chance.randint(1, 4)
    return timing | {"start": float(chance.randint(0, 15))}


def draw_rule(case, chance):
    actions = [draw_action(case, chance) for _ in range(chance.randint(1, 2))]
    rule = Rule(actions, draw_timing(chance))
    if chance.random() < 0.6:
        rule.when = chance.choice(CONDITIONS)
        if chance.random() < 0.3:
            rule.timing["review_every"] = chance.choice([1, 3.5])
    return rule


def _draw_outcomes(case, chance):
    is_stratified = bool(case.axes)
    for kind in ("Final", "Peak", "Integral"):
        case.outcomes[kind.lower()] = Outcome(kind, chance.choice(QUANTITIES))
    case.outcomes["long"] = Outcome("Duration", chance.choice(CONDITIONS))
    case.outcomes["passed"] = Outcome("Total", chance.choice(FLOWS_COUNTED))
    for kind, name in (("Total", "infection"), ("Final", "R"), ("Integral", "I")):
        weight, is_selected = chance.choice([None, "cost"]), is_stratified and chance.random() < 0.5
        case.outcomes[f"of_{name}"] = Outcome(kind, own(name), weight, is_selected)


class Wide(ef.Observation):
    """A user's own noise."""

    def log_density(self, y, mean):
        return -np.abs(y - mean) / 100 - np.log(200)

    def draw(self, mean, rng):
        return rng.laplace(mean, 100)


NOISES = [
    (ef.Normal, {"sd": 100}, lambda y, mean: stats.norm.logpdf(y, mean, 100)),
    (ef.Poisson, {}, stats.poisson.logpmf),
    (ef.NegativeBinomial, {"dispersion": 3}, lambda y, m: stats.nbinom.logpmf(y, 3, 3 / (3 + m))),
    (ef.LogNormal, {"sd": 2}, lambda y, median: stats.lognorm.logpdf(y, 2, scale=median)),
    (Wide, {}, lambda y, mean: stats.laplace.logpdf(y, mean, 100)),
]


@dataclass
class Survey:
    """How a case is observed: what, in which periods, and the share that is reported."""

    formula: Formula
    period: object
    label: str
    reporting: object
    absent: list


def draw_survey(case):
    chance = random.Random(case.seed)
    counted = [*FLOWS_COUNTED, pooled("ALL[cover * infection]", "cover * infection")]
    reporting = [0.4, pd.Series([0.1, 0.5], [0, chance.choice([14, 17.5])]), own("0.2 + t / 200")]
    if case.axes:
        axis = case.axes[-1]
        reporting.append(ByLabel(axis.name, {x: chance.uniform(0.1, 1) for x in axis.people}))
    return Survey(
        chance.choice(counted),
        chance.choice([1, 3, 7, pd.Timedelta(days=2), pd.DateOffset(weeks=1)]),
        chance.choice(["start", "end"]),
        chance.choice(reporting),
        chance.choice([[], [1], [2, 3]]),
    )
