"""Writes a stratified case out as a plain model, with each group's parts made by a simple loop."""

import math
import re

import pandas as pd
from building import BUILT_IN, NAME, Built
from generator import PEOPLE, WALK, ByLabel, Formula

import epiframe as ef


class WrittenOut:
    def __init__(self, case):
        self.case, self.groups = case, case.groups
        self.everyone = range(len(self.groups))
        self.living = [name for name, (_, alive) in case.compartments.items() if alive]
        self.copy = {}  # the axis and label of the copy of a rule that is being written

    def having(self, labels):
        return [g for g in self.everyone if labels.items() <= self.groups[g].items()]

    @property
    def selected(self):
        return self.having(self.copy | self.case.selection)

    def share(self, g, axes=None):
        return math.prod(x.people[self.groups[g][x.name]] / PEOPLE for x in axes or self.case.axes)

    def alike(self, g, axes):
        """List the groups that have the labels of one on some axes."""
        return self.having({axis.name: self.groups[g][axis.name] for axis in axes})

    def text(self, meaning, g=None):
        if isinstance(meaning, Formula):
            meaning = meaning.meaning
        if not isinstance(meaning, str):
            return meaning
        written = ""
        for place, piece in enumerate(re.split(r"([A-Z]+\[.*?\])", meaning)):
            written += self.added_up(piece, g) if place % 2 else self.for_group(piece, g)
        return written

    def added_up(self, piece, g):
        kind, term = piece[:-1].split("[")
        among = {"ALL": self.having(self.copy), "SEL": self.selected}.get(kind)
        among = self.alike(g, self.case.axes[1:]) if among is None else among
        return "(" + " + ".join(self.for_group(term, h) for h in among) + ")"

    def for_group(self, text, g):
        def own(name):
            if name[0] == "SHARE":
                return repr(self.share(g))
            return name[0] if name[0] in {"drift", *BUILT_IN} - {"N"} else f"{name[0]}_{g}"

        return NAME.sub(own, text)

    def entry(self, matrix, axis, g, h):
        labels = list(axis.people)
        return float(matrix[tuple(labels.index(self.groups[k][axis.name]) for k in (g, h))])

    def met(self, by, g):
        mixing = [axis for axis in self.case.axes if axis.contacts is not None]
        terms = []
        for h in self.everyone:
            contacts = math.prod(self.entry(axis.contacts, axis, g, h) for axis in mixing)
            people = " + ".join(f"N_{k}" for k in self.alike(h, mixing))
            terms.append(f"{contacts} * ({self.text(by, h)}) / ({people})")
        return f"open_{g} * ({' + '.join(terms)})"

    def allocated(self, flow, supply, g):
        """Write out a group's part of a supply whose quotas are met before any source is empty."""

        def waiting(h):
            quota = flow.uptake * PEOPLE * self.share(h)
            return f"where(cumulative(rollout_{h}) < {quota!r}, {flow.source}_{h}, 0)"

        tier = self.alike(g, self.case.axes[:1])
        ahead, own = (" + ".join(map(waiting, x)) or "0" for x in (range(tier[0]), tier))
        return f"where({ahead} > 0, 0, {supply} * {waiting(g)} / ({own} + 1e-30))"

    def flow(self, flow, g):
        ends = [end and f"{end}_{g}" for end in (flow.source, flow.target)]
        amount = self.text(flow.formula, g) if g in self.selected or not flow.is_selected else 0
        if flow.branches:
            ends[1] = {f"{name}_{g}": self.text(x, g) for name, x in flow.branches.items()}
        if flow.regroups and g in self.selected:
            ends[1] = f"{flow.target}_{self.alike(g, self.case.axes[1:])[1]}"
        elif flow.regroups:
            ends[1] = None
        if flow.uptake:
            amount = self.allocated(flow, amount, g)
        if flow.kind == "infection":
            return ef.Infection(*ends, rate=amount, by=self.met(flow.by, g), population=1)
        return ef.Flow(*ends, **{flow.kind: amount}, stages=flow.stages)

    def parts(self, g):
        case = self.case
        for name, (people, alive) in case.compartments.items():
            yield name, ef.Compartment(people * self.share(g), alive=alive)
        for name, value in case.parameters.items():
            is_labelled = isinstance(value, ByLabel)
            own = value.values[self.groups[g][value.axis]] if is_labelled else self.text(value, g)
            yield name, ef.Parameter(own)
        yield "travel", ef.Parameter(1)
        yield "open", ef.Parameter(1)
        for name, (change, _) in case.variables.items():
            yield name, ef.Variable(-0.1, change=self.text(change, g))
        for name, text in (case.derived | {"N": " + ".join(self.living)}).items():
            yield name, self.text(text, g)
        for name, flow in case.flows.items():
            yield name, self.flow(flow, g)
        for axis in [axis for axis in case.axes if axis.moves is not None]:
            for h in set(self.alike(g, [other for other in case.axes if other is not axis])) - {g}:
                rate = self.entry(axis.moves, axis, g, h)
                for name in self.living:
                    yield (
                        f"{name}_to_{h}",
                        ef.Flow(f"{name}_{g}", f"{name}_{h}", rate=f"{rate!r} * travel_{g}"),
                    )

    def actions(self, action):
        within = self.having(self.copy)
        for g in self.selected if action.is_selected or action.kind == "Regroup" else within[::-1]:
            subject, amount = f"{action.subject}_{g}", self.text(action.amount, g)
            if action.kind == "Ban":
                yield ef.Scale(f"travel_{g}", amount)
            elif action.kind == "Contacts":
                yield ef.Scale(f"open_{g}", amount)
            elif action.kind == "Age":  # the oldest go first, so that nobody moves twice
                for h in [h for h in self.alike(g, self.case.axes[1:]) if h > g][:1]:
                    for name in self.living:
                        yield ef.Move(f"{name}_{g}", f"{name}_{h}", fraction=amount)
            elif action.kind == "Move":
                yield ef.Move(subject, f"R_{g}", fraction=amount)
            elif action.kind == "Import":
                yield ef.Move(
                    None, subject, count=amount * self.share(g) / sum(map(self.share, within))
                )
            elif action.kind == "Regroup":
                onward = self.alike(g, self.case.axes[1:])[1]
                yield ef.Move(subject, f"{action.subject}_{onward}", fraction=amount)
            else:
                follows = {"follow": True} if action.follows else {}
                yield getattr(ef, action.kind)(subject, amount, **follows)

    def outcome(self, outcome):
        kind = getattr(ef, outcome.kind)
        if "[" in outcome.formula.meaning:
            return kind(self.text(outcome.formula))
        among = self.selected if outcome.is_selected else self.everyone
        weighted = [
            (self.text(outcome.formula, g), self.text(outcome.weight or 1, g)) for g in among
        ]
        return sum(kind(text) * weight for text, weight in weighted)

    def copies(self, name):
        """Give the title of each copy of a rule, with its axis and label."""
        axes = [axis for axis in self.case.axes if axis.name == self.case.rules[name].each]
        return {f"{name} {x}": {axis.name: x} for axis in axes for x in axis.people} or {name: {}}

    def is_active(self, asked):
        """Write out that a rule is on, in any group of the copy that asks."""
        mine = set(self.having(self.copy))
        titles = [x for x, copy in self.copies(asked[1]).items() if mine & set(self.having(copy))]
        return "(" + " | ".join(f"active({title!r})" for title in titles) + ")"

    def rules(self, name, rule):
        timing, start = dict(rule.timing), self.case.start
        if isinstance(timing.get("period"), pd.DateOffset):  # both of the run's months have 31 days
            timing["period"] = (start + timing["period"] - start).days
        for title, self.copy in self.copies(name).items():  # noqa: B020
            actions = [written for action in rule.actions for written in self.actions(action)]
            when = rule.when and re.sub(r"active\('(\w+)'\)", self.is_active, self.text(rule.when))
            yield ef.Intervention(*actions, when=when, name=title, **timing)
        self.copy = {}

    def built(self):
        parts = {f"{name}_{g}": part for g in self.everyone for name, part in self.parts(g)}
        parts |= {"drift": ef.Parameter(WALK)} if self.case.has_walk else {}
        rules = [written for item in self.case.rules.items() for written in self.rules(*item)]
        outcomes = {name: self.outcome(x) for name, x in self.case.outcomes.items()}
        options = {"interventions": rules, "outcomes": outcomes, "solver": self.case.solver}
        return Built(ef.Model(**parts), options | {"seed": self.case.seed})
