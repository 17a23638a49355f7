"""The order in which the sources of total flows are worked out, each after those that feed it.

Total flows between groups can lead from a compartment to itself. So groups are sorted into classes
that all such flows treat alike, and a source is a compartment in one class. Most models have one.
"""

from typing import TypeAlias

import numpy as np

from epiframe.errors import ModelError
from epiframe.lowering.dynamics.layout import Layout
from epiframe.modeling.allocation import allocation_in
from epiframe.modeling.network import loops
from epiframe.modeling.strata import Mask

Place: TypeAlias = tuple[str, int]  # a compartment, and a class of groups


class Draining:
    """The network of a model's total flows."""

    def __init__(self, layout: Layout) -> None:
        self.layout, legs = layout, layout.definition.legs
        self.allocated = {name for name in layout.totals if allocation_in(legs[name].total)}
        marks = [layout.definition.strata.mask(())]
        for name in layout.totals:
            if crossing := layout.ends[name].crossing:
                marks += [layout.origins(name), crossing.reached_from(layout.origins(name))]
        kinds = np.unique(marks, axis=1, return_inverse=True)[1].ravel() if marks[1:] else ~marks[0]
        self.classes: list[Mask] = [kinds == kind for kind in range(int(kinds.max()) + 1)]
        every = range(len(self.classes))
        links = [
            (name, (ends.source, start), (ends.target, end))
            for name in layout.totals
            if (ends := layout.ends[name]).source and ends.target
            for end in every
            for start in self.feeding(name, end)
        ]
        places = [(name, kind) for name in layout.stages for kind in every if layout.totals]
        # Each place, with any others that total flows join it to in both directions.
        self.loops = {x: loop for loop in loops(places, [x[1:] for x in links]) for x in loop}
        for name, start, end in links:
            if end in self.loops[start]:
                self._check_in_loop(name)
        for name in [name for name in layout.totals if name in self.allocated]:
            self._check_alone(name)

    def drawn_on(self, flow: str) -> list[int]:
        """List the classes that a flow takes people from."""
        origins = self.layout.origins(flow)
        is_lone = len(self.classes) == 1
        return [k for k, mask in enumerate(self.classes) if is_lone or (mask & origins).any()]

    def feeding(self, flow: str, kind: int) -> list[int]:
        """List the classes from which a flow brings people to one class."""
        crossing, origins = self.layout.ends[flow].crossing, self.layout.origins(flow)
        if crossing is None:
            return [kind] if kind in self.drawn_on(flow) else []
        reached = {k: crossing.reached_from(self.classes[k] & origins) for k in self.drawn_on(flow)}
        return [k for k, mask in reached.items() if (mask & self.classes[kind]).any()]

    def _check_in_loop(self, name: str) -> None:
        if name in self.allocated or self.layout.ends[name].crossing:
            raise ModelError(
                f"Flow {name!r} is in a loop of total flows, where it can neither change people's "
                "group nor allocate: what an empty source passes on would depend on itself. Give "
                "one flow of the loop a rate, and keep the target's groups out of the source's."
            )

    def _check_alone(self, name: str) -> None:
        layout, declared = self.layout, self.layout.definition.declared_name
        if (source := layout.ends[name].source) is None:
            raise ModelError(
                f"Flow {declared(name)!r}: allocate goes by who is in the source, and the outside "
                "has nobody. Give a plain total."
            )
        for other in layout.exits[source]:
            is_rival = other in layout.totals and declared(other) != declared(name)
            if is_rival and (layout.origins(name) & layout.origins(other)).any():
                raise ModelError(
                    f"Flows {declared(name)!r} and {declared(other)!r} both take a total from the "
                    f"same groups of {source}, and one allocates, so neither can tell who is left "
                    "for it. Give the other a rate, or make them branches of one flow."
                )
