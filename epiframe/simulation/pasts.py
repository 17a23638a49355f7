"""The memory for the past that a run's delays need. It grows with them, and not with the run."""

import ctypes
from typing import TypeAlias

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import address_of, point
from epiframe.engine.records import Past, Run
from epiframe.limits import check_memory
from epiframe.lowering.dynamics.delays import DelayKey
from epiframe.lowering.program import Program

_FIRST_STRETCHES = 32

SavedPasts: TypeAlias = dict[DelayKey, tuple[float, Floats]]  # roughness, and stretches


class Pasts:
    """The stretches of each delay of one run."""

    def __init__(self, program: Program, run: Run) -> None:
        self.keys = [delay.key for delay in program.scope.delays]
        self.records = (Past * len(self.keys))()
        self.stretches = [np.empty((0, run.plan.delays[k].stride)) for k in range(len(self.keys))]
        for index, stretches in enumerate(self.stretches):
            self._keep(index, stretches)
        point(run, "pasts", ctypes.addressof(self.records))

    def _keep(self, index: int, stretches: Floats, capacity: int = _FIRST_STRETCHES) -> None:
        past, shape = self.records[index], (capacity, stretches.shape[1])
        remedy = "Shorten the delay, or use a solver that takes fewer steps."
        check_memory(shape[0] * shape[1], "The past that a delay needs", remedy)
        self.stretches[index] = roomier = np.empty(shape)
        roomier[: len(stretches)] = stretches
        past.first, past.end, past.capacity, past.wants_room = 0, len(stretches), capacity, False
        point(past, "stretches", address_of(roomier))

    def _in_use(self, index: int) -> Floats:
        return self.stretches[index][self.records[index].first : self.records[index].end]

    def grow(self) -> bool:
        """Double the room of each delay that asks for more. Return whether any did."""
        wanting = [index for index, past in enumerate(self.records) if past.wants_room]
        for index in wanting:
            self._keep(index, self._in_use(index), 2 * self.records[index].capacity)
        return bool(wanting)

    def empty_with_room(self, room: list[int]) -> None:
        """Forget the past, and have room for exactly so many stretches of each delay."""
        for index, capacity in enumerate(room):
            self._keep(index, self.stretches[index][:0], capacity)

    def saved(self) -> SavedPasts:
        """Copy what is still needed."""
        return {
            key: (self.records[index].roughness, self._in_use(index).copy())
            for index, key in enumerate(self.keys)
        }

    def restore(self, saved: SavedPasts) -> None:
        """Go on from what was saved."""
        for index, key in enumerate(self.keys):
            if key in saved and saved[key][1].shape[1] == self.stretches[index].shape[1]:
                self.records[index].roughness, stretches = saved[key]
                self._keep(index, stretches, 2 * len(stretches) + _FIRST_STRETCHES)
