"""Which of a run's memory a particle holds: all that the run could not work out again."""

import ctypes
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiframe.batches.lanes import Starts
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Block, Record, Template, array_of, offset_of
from epiframe.engine.records import Bundle, Run, Span
from epiframe.limits import check_memory
from epiframe.lowering.code.bundles import bundle_template
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.program import Program

_WORD = 8
_SAME_FOR_ALL = ("plan", "method", "context", "rows")  # among a run's fields
_ARRAYS = ("context.slots", "state", "progress", "effects", "tallies", "carried")
_FIRST_STRETCHES = 8
_MOST_JUMPS = 10**9


class ParticleLayout:
    """Some spans of a run's block, its last days of counts, and the past of each delay."""

    def __init__(self, program: Program, until: float) -> None:
        self.program, self._block = program, Block(program.blank)
        self._block.record.course.jump_limit = _MOST_JUMPS
        places, layout = program.blank.places, program.layout
        is_kept = np.zeros(len(self._block.words), dtype=bool)
        is_kept[list(_numbers_in(Run))] = True
        for first, dtype, count in (places[path] for path in _ARRAYS):
            is_kept[first : first + count * dtype.itemsize // _WORD] = True
        self._words = np.flatnonzero(is_kept)
        edges = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)).reshape(-1, 2)
        self.spans = array_of(Span, [Span(first, end - first) for first, end in edges.tolist()])
        self._first_slot, self._first_cell = (self._word(places[path][0]) for path in _ARRAYS[:2])
        first_channel = self._first_cell + layout.cells
        self.channels = slice(first_channel, first_channel + layout.channels)
        self._days = int(until) + 3 if program.scope.recents else 0
        self.days_kept, self.daily_size = 0, self._days * layout.channels
        self.room = [_FIRST_STRETCHES] * len(program.scope.delays)

    def _word(self, in_block: int) -> int:
        return int(self._words.searchsorted(in_block))

    @functools.cached_property
    def bundle(self) -> Template[Bundle]:
        """Room for the particles that take their steps together."""
        bundle = Bundle(slot_word=self._first_slot, state_word=self._first_cell)
        bundle.time_word, bundle.cursor_word, bundle.quiet_word = (
            self._word(offset_of(Run, path) // _WORD)
            for path in ("time", "course.cursor", "quiet_until")
        )
        plan = self._block.record.plan
        template, self._code = bundle_template(bundle, plan, self.program.step_rates)
        return template

    @property
    def width(self) -> int:
        """The words in a particle."""
        delays = self._block.record.plan.delays
        pasts = sum(2 + room * int(delays[k].stride) for k, room in enumerate(self.room))
        return len(self._words) + self.days_kept * self.program.layout.channels + pasts

    def fit_windows(self, starts: Starts) -> None:
        """Keep as many days of counts as any `recent` could read in the runs from some starts."""
        if scope := self.program.scope if self._days else None:
            overrides = dict(zip(starts.slots.tolist(), starts.values.T, strict=True))
            values = evaluator(scope, overrides=overrides)
            days = [np.inf if scope.can_change(x.days) else values(x.days) for x in scope.recents]
            longest = max(np.nan_to_num(x, nan=0).max(initial=0) for x in map(np.asarray, days))
            self.days_kept = int(min(longest + 1, self._days))

    def first_particles(self, starts: Starts) -> Floats:
        """Return a particle on day 0 for each start."""
        self.fit_windows(starts)
        particles = np.zeros((len(starts.cells), self.width))
        particles.view(np.int64)[:, : len(self._words)] = self._block.words[self._words]
        particles[:, self._first_slot + starts.slots] = starts.values
        particles[:, self._first_cell : self.channels.start] = starts.cells
        return particles

    def widen(self, is_wanting: NDArray[np.bool_], particles: int) -> None:
        """Double the room of some delays. A particle that is padded at its end stays good."""
        self.room = [room * (1 + bool(x)) for room, x in zip(self.room, is_wanting, strict=True)]
        remedy = "Use fewer particles, a shorter delay, or a solver that takes fewer steps."
        check_memory(1.5 * particles * self.width, "The past that the particles keep", remedy)


def _numbers_in(kind: Any, start: int = 0) -> Iterator[int]:
    """Yield the words of a record that hold numbers, and not addresses."""
    for name, field_type in kind._fields_:
        offset = start + getattr(kind, name).offset
        if issubclass(field_type, Record):
            yield from () if name in _SAME_FOR_ALL else _numbers_in(field_type, offset)
        elif not issubclass(field_type, ctypes._Pointer):
            yield offset // _WORD
