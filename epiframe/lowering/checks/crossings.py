"""Ambiguities about flows whose two ends select different groups."""

from collections.abc import Iterator

from epiframe.lowering.checks.ambiguities import Ambiguities
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.modeling.assembly import describe
from epiframe.modeling.crossing import crossed_between, labels_on
from epiframe.modeling.definition import subject
from epiframe.modeling.parts import Flow
from epiframe.modeling.strata import Strata


def of_crossings(scope: ModelGraph) -> Ambiguities:
    """Question each flow of which it is unclear who goes where."""
    for flow in scope.definition.legs.values():
        for message in _doubts(flow, scope.strata) if subject(flow.target)[1] else ():
            yield describe(flow), Ambiguity("lists", message)


def _doubts(flow: Flow, strata: Strata) -> Iterator[str]:
    (source, start), (_, end) = subject(flow.source), subject(flow.target)
    for name, labels in crossed_between(start, end, strata):
        axis = strata.axis(name)
        people = [axis.people[axis.labels.index(label)] for label in labels]
        is_pooled = len(labels_on(name, start, strata)) > 1
        if len(labels) > 1 and (is_pooled or not all(people)):
            yield (
                f"it pools people over {name}, and shares them among the target's labels by their "
                "size on day 0. To send each label on to its own, write a Flow for each. To choose "
                "the shares, give a dict of targets."
            )
    for axis in strata.axes if source and not start else ():
        if axis.begins_in_first and axis.labels[0] not in labels_on(axis.name, end, strata):
            yield (
                f"only its target has a selection, so it takes just those of {source} who are "
                f"already in those groups. If that is meant, select them in {source} too. To "
                f"change their group, make the source {source}.sel({axis.name}={axis.labels[0]!r})."
            )
