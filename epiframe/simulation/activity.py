"""Reads from a run's events which interventions were active at each row."""

from collections.abc import Iterator, Sequence

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Records
from epiframe.engine.times import just_after
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.policies.copies import selection_of
from epiframe.lowering.policies.rules import InterventionInfo


def activity_along(
    scope: ModelGraph, known: Sequence[InterventionInfo], events: Records, times: Floats
) -> Iterator[tuple[int, Floats]]:
    """Yield each slot that `active` was given in a scope, with what it holds at some times."""
    for identity, info in enumerate(known) if scope.logged_slots else ():
        if (flags := scope.logged_slots.get(info.name)) is not None:
            own = events[events["identity"] == identity]
            so_far = np.searchsorted(own["time"], just_after(times), side="right")
            is_active = np.append(0.0, own["is_start"])[so_far]
            groups = np.flatnonzero(scope.strata.mask(selection_of(info.group)))
            for group in groups.tolist() if info.group else [0]:
                yield int(flags.index) + group, is_active
