"""The cells that people leave after a fixed stay, and the groups that they can move among there."""

import attrs
import numpy as np
from numpy.typing import NDArray

from epiframe.errors import ModelError
from epiframe.modeling.network import connected
from epiframe.modeling.strata import Mask

_LARGEST_CIRCUIT = 40


@attrs.frozen(eq=False)
class Queue:
    """A compartment, or some of its groups, with a timed flow out."""

    flow: str
    block: int
    mask: Mask
    circuits: NDArray[np.int64]  # a row of groups for each, padded with -1
    first_tracer: int  # a block

    @property
    def series(self) -> int:
        """The most groups in a circuit."""
        return int(self.circuits.shape[1])

    def at_place(self, place: int) -> Mask:
        """Mark the groups that have a place in their circuit."""
        return np.isin(np.arange(len(self.mask)), self.circuits[:, place])


def circuits_of(flow: str, mask: Mask, links: list[tuple[int, int]]) -> NDArray[np.int64]:
    """Sort the marked groups into those that some links join."""
    inside = [(str(a), str(b)) for a, b in links if mask[a] and mask[b] and a != b]
    linked, found, seen = {x for link in inside for x in link}, list[list[int]](), set[str]()
    for group in map(str, np.flatnonzero(mask)):
        if group not in seen:
            seen |= (own := connected([group], inside) if group in linked else {group})
            found.append(sorted(map(int, own)))
    if (size := max(map(len, found))) > _LARGEST_CIRCUIT:
        raise ModelError(
            f"Flow {flow!r}: during a fixed stay, people can move among at most {_LARGEST_CIRCUIT} "
            f"groups, and here they move among {size}. Give it a rate and stages instead."
        )
    return np.array([own + [-1] * (size - len(own)) for own in found], dtype=np.int64)
