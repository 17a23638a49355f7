"""Takes a run's steps with SciPy's LSODA, and hands them to the engine as pieces."""

import warnings
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from epiframe.engine.core.pieces import fail, is_due
from epiframe.engine.core.runge_kutta import count_step
from epiframe.engine.evaluation import Floats
from epiframe.engine.memory import Block, address_of, point
from epiframe.engine.primitives import call
from epiframe.engine.records import MAX_BENDS, PieceIs, Run, Status, Stepper
from epiframe.engine.schemes import sampling

# Any smaller, and LSODA's choice of a first step overflows.
_SMALLEST_ATOL = 1e-130
# An empty cell has no size for an error to be relative to. Until it has filled to this share of
# the smallest other cell, that share stands in.
_NEWLY_FILLED = 1e-9
_AS_GOOD_AS_EMPTY = 1e-200
_DRY = 1e-14  # of the population
_MOST_INNER_STEPS = 10_000


class _NotFiniteError(Exception):
    """Stops LSODA, which would otherwise carry on with a NaN."""


class Lsoda:
    """LSODA for one run. It starts afresh after every instant at which something happened."""

    def __init__(self, block: Block[Run], stepper: Block[Stepper]) -> None:
        self.run, self.stepper = block.record, stepper.record
        self.state, self.change = block["state"], block["piece.change"]
        self.bends, self.bending = np.zeros((len(self.state), MAX_BENDS)), block["piece.bending"]
        point(self.run.piece, "bends", address_of(self.bends))
        self.run.piece.entry_stride, self.run.piece.bend_stride = MAX_BENDS, 1
        self.stage_state = stepper["stage_state"][: len(self.state)]
        self.slopes = stepper["slopes"][: len(self.state)]
        self.solver: Any = None
        self.origin = self.reached = self.stop = self.filled = 0.0
        self.filling = np.zeros(0, dtype=bool)

    def propose(self) -> None:
        """Propose the run's next piece, or mark the run as failed."""
        run = self.run
        stop = run.next_due if is_due(run.next_due, run.pause) else run.pause
        is_stale = run.slots_changed or (self.reached, self.stop) != (run.time, stop)
        run.status = Status.RUNNING
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # SciPy warns of the failures that it also returns
                if is_stale or self.solver is None or self._has_filled():
                    self._restart(stop)
                self._step()
        except _NotFiniteError:
            fail(run, Status.STALLED, -1)
        if run.status != Status.RUNNING:
            self.solver = None

    def _has_filled(self) -> bool:
        return bool((self.state[: len(self.filling)][self.filling] > self.filled).any())

    def _restart(self, stop: float) -> None:
        run, method = self.run, self.run.method
        cells = self.state[: run.plan.cells]
        is_empty = cells < _AS_GOOD_AS_EMPTY
        self.filling = is_empty & (method.atol == 0)
        self.filled = _NEWLY_FILLED * np.min(cells[~is_empty], initial=1.0)
        # The running totals of flows follow from the cells, so they need no care of their own.
        atol = np.full(len(self.state), method.rtol * max(cells.sum(), 1.0))
        atol[: len(cells)] = np.where(self.filling, method.rtol * self.filled, method.atol)
        # Running dry is a corner, which no purely relative tolerance can get round.
        is_drainable = [run.plan.drainable[cell] for cell in range(len(cells))]
        atol[np.flatnonzero(is_drainable)] = max(method.atol, _DRY * max(cells.sum(), 1.0))
        # Time counts from here, so that a very short first step is not lost in rounding.
        self.origin, self.stop, run.slots_changed = run.time, stop, False
        self.solver = LSODA(
            self._slope,
            0.0,
            self.state.copy(),
            stop - run.time,
            rtol=max(method.rtol, 3e-14),
            atol=np.maximum(atol, _SMALLEST_ATOL),
            max_step=run.longest_step,
        )

    def _slope(self, elapsed: float, state: Floats) -> Floats:
        stepper = self.stepper
        stepper.stage_time[0], self.stage_state[:] = self.origin + elapsed, state
        call(
            stepper.derivative,
            stepper.stage_time,
            stepper.stage_state,
            stepper.slopes,
            self.run.context,
        )
        self.run.course.evaluations += 1
        if not np.isfinite(self.slopes.sum()):
            raise _NotFiniteError
        return self.slopes.copy()

    def _step(self) -> None:
        run, solver, steps = self.run, self.solver, 0
        while steps == 0 or (
            solver.status == "running" and is_due(self.origin + solver.t, run.time)
        ):
            solver.step()
            steps += 1
            if solver.status == "failed" or steps > _MOST_INNER_STEPS:
                fail(run, Status.STALLED, -1)
                return
        count_step(run)
        if is_due(self.stop, self.origin + solver.t):
            self.reached, self.solver = self.stop, None
        else:
            self.reached = self.origin + solver.t
        self.change[:] = solver.y - self.state
        piece = run.piece
        piece.bend_count = MAX_BENDS if steps == 1 else 0
        if steps == 1:
            points = sampling()
            path = solver.dense_output()(solver.t_old + points.nodes * (solver.t - solver.t_old))
            straight = path[:, :1] + np.outer(path[:, -1] - path[:, 0], points.nodes)
            self.bends[:] = (path - straight)[:, 1:-1] @ points.to_bends.T
            self.bending[:] = np.abs(self.bends).sum(axis=1)
        piece.reach, piece.is_still, piece.phase = self.reached, False, PieceIs.PROPOSED
