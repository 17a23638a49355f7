"""Changes of group: which axes people cross between two selections, and where they arrive."""

from collections.abc import Hashable

import attrs
import numpy as np

from epiframe.errors import ModelError
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.expressions.syntax import Labels
from epiframe.modeling.parts import Flow
from epiframe.modeling.strata import Floats, Mask, Places, Strata


def labels_on(axis: str, labels: Labels, strata: Strata) -> tuple[Hashable, ...]:
    """List the labels that a selection covers on one axis."""
    places = np.unique(strata.places_on([axis])[strata.mask(labels)])
    return tuple(strata.axis(axis).labels[place] for place in places)


def crossed_between(source: Labels, target: Labels, strata: Strata) -> Labels:
    """Return the target's labels on the axes along which people change group.

    If the source has no selection, the target's says who goes, and nobody changes group.
    """
    named = [axis.name for axis in strata.axes if source and axis.name in dict(target)]
    ends = [(axis, labels_on(axis, target, strata)) for axis in named]
    return tuple((axis, end) for axis, end in ends if end != labels_on(axis, source, strata))


@attrs.frozen(eq=False)
class Crossing:
    """People are pooled over the axes that they cross, and shared among the target's labels."""

    labels: Labels  # the target's, on the axes crossed
    kept: frozenset[str]  # the other axes
    pools: Places  # each group's
    shares: Floats  # each group's, of those who leave its pool

    def reached_from(self, origins: Mask) -> Mask:
        """Mark the groups that people from some groups arrive in."""
        return np.isin(self.pools, self.pools[origins]) & (self.shares > 0)


def crossing_of(flow: Flow, strata: Strata) -> Crossing | None:
    """Say how a flow with one target changes people's group, if it does."""
    return crossing_between(subject(flow.source)[1], subject(flow.target)[1], strata)


def crossing_between(source: Labels, target: Labels, strata: Strata) -> Crossing | None:
    """Say how going from one selection to another changes people's group, if it does."""
    if not (crossed := crossed_between(source, target, strata)):
        return None
    kept = frozenset(axis.name for axis in strata.axes).difference(dict(crossed))
    shares = strata.shares_within(strata.mask(crossed), kept)
    return Crossing(crossed, kept, strata.places_on(kept), shares)


def keeps_stage(flow: Flow, definition: Definition) -> bool:
    """Tell whether a flow changes only the group of people whose wait in stages then goes on."""
    (source, labels), strata = subject(flow.source), definition.strata
    if flow.stages > 1 or source != subject(flow.target)[0]:
        return False
    waits = [x for x in definition.legs.values() if x.stages > 1 and subject(x.source)[0] == source]
    if not waits or (crossing := crossing_of(flow, strata)) is None:
        return False
    is_waiting = strata.mask(subject(waits[0].source)[1] or subject(waits[0].target)[1])
    goes_on = is_waiting[crossing.reached_from(strata.mask(labels) & is_waiting)]
    if goes_on.any() and not goes_on.all():
        raise ModelError(
            f"it takes people both to groups where the stages of {waits[0].name!r} go on, and to "
            "groups where they do not. Write a flow for each."
        )
    return bool(goes_on.any())
