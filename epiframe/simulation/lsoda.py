"""Takes a run's steps with SciPy's LSODA, and hands them to the engine as pieces."""

from typing import Any

import numpy as np

from epiframe.engine import odepack
from epiframe.engine.core.pieces import fail, is_due, slack
from epiframe.engine.core.step_lengths import count_step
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
_MOST_HOPS = 20  # over jumps, in about one place
_SLIGHT = 1e-6  # of the population


class _NotFiniteError(Exception):
    """Stops LSODA, which would otherwise carry on with a NaN."""


class Lsoda:
    """LSODA for one run. It starts afresh after every instant at which something happened."""

    exclusively = staticmethod(odepack.exclusively)

    def __init__(self, block: Block[Run], stepper: Block[Stepper]) -> None:
        self.run, self.stepper = block.record, stepper.record
        self.state, self.change = block["state"], block["piece.change"]
        self.bends, self.bending = np.zeros((len(self.state), MAX_BENDS)), block["piece.bending"]
        point(self.run.piece, "bends", address_of(self.bends))
        self.run.piece.entry_stride, self.run.piece.bend_stride = MAX_BENDS, 1
        self.stage_state = stepper["stage_state"][: len(self.state)]
        self.slopes = stepper["slopes"][: len(self.state)]
        self.integration: Any = None
        self.origin = self.reached = self.stop = self.filled = 0.0
        self.hopped_to = self.hops_began = -1.0
        self.hops = 0
        self.filling = np.zeros(0, dtype=bool)

    def propose(self) -> None:
        """Propose the run's next piece, or mark the run as failed."""
        run = self.run
        stop = run.next_due if is_due(run.next_due, run.pause) else run.pause
        is_stale = run.slots_changed or (self.reached, self.stop) != (run.time, stop)
        run.status = Status.RUNNING
        try:
            with np.errstate(all="ignore"):
                if is_stale or not self._can_go_on():
                    self._restart(stop)
                if not (self._step() or self._step_over_jump()):
                    fail(run, Status.STALLED, -1)
        except _NotFiniteError:
            fail(run, Status.STALLED, -1)
        if run.status != Status.RUNNING:
            self.integration = None

    def _can_go_on(self) -> bool:
        has_filled = (self.state[: len(self.filling)][self.filling] > self.filled).any()
        return not (self.integration is None or self.integration.is_displaced or has_filled)

    def _restart(self, stop: float) -> None:
        run, method = self.run, self.run.method
        cells = self.state[: run.plan.people]
        is_empty = cells < _AS_GOOD_AS_EMPTY
        self.filling = is_empty & (method.atol == 0)
        self.filled = _NEWLY_FILLED * np.min(cells[~is_empty], initial=1.0)
        # The running totals of flows follow from the cells, so they need no care of their own.
        atol = np.full(len(self.state), method.rtol * max(cells.sum(), 1.0))
        atol[: len(cells)] = np.where(self.filling, method.rtol * self.filled, method.atol)
        others = slice(run.plan.people, run.plan.cells)  # which may pass through 0
        atol[others] = method.atol + 1e-6 * method.rtol * np.maximum(
            np.abs(self.state[others]), 1e-3
        )
        for delay in [run.plan.delays[index] for index in range(run.plan.delay_count)]:
            tracers, size = atol[delay.first_tracer :], delay.series * delay.width * delay.is_queue
            tracers[:size], tracers[size : 2 * size] = method.rtol, atol[-1]
        # Running dry is a corner, which no purely relative tolerance can get round.
        is_drainable = [run.plan.drainable[cell] for cell in range(len(cells))]
        atol[np.flatnonzero(is_drainable)] = max(method.atol, _DRY * max(cells.sum(), 1.0))
        # Time counts from here, so that a very short first step is not lost in rounding.
        self.origin, self.stop, run.slots_changed = run.time, stop, False
        self.integration = odepack.Integration(
            self._slope,
            self.state.copy(),
            stop - run.time,
            rtol=max(method.rtol, 3e-14),
            atol=np.maximum(atol, _SMALLEST_ATOL),
            max_step=run.longest_step,
            first_step=min(_hop(run), stop - run.time) if run.time == self.hopped_to else None,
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

    def _step(self) -> bool:
        """Propose LSODA's next step, and tell whether it could take one."""
        run, solver, steps = self.run, self.integration.solver, 0
        while steps == 0 or (
            solver.status == "running" and is_due(self.origin + solver.t, run.time)
        ):
            steps += 1
            if not self.integration.step() or steps > _MOST_INNER_STEPS:
                return False
        if steps == 1:
            points = sampling()
            path = solver.dense_output()(solver.t_old + points.nodes * (solver.t - solver.t_old))
            straight = path[:, :1] + np.outer(path[:, -1] - path[:, 0], points.nodes)
            self.bends[:] = (path - straight)[:, 1:-1] @ points.to_bends.T
            self.bending[:] = np.abs(self.bends).sum(axis=1)
        self._offer(self.origin + solver.t, solver.y - self.state, is_bent=steps == 1)
        return True

    def _step_over_jump(self) -> bool:
        """Take a very short Euler step where LSODA could take none, if a jump may be the reason.

        A jump in a Python function cannot be located, and no step across it meets a tolerance that
        is relative to an empty cell. This step only lets the jump take effect a little late.
        """
        run = self.run
        if not run.plan.has_functions or run.status != Status.RUNNING:
            return False
        if run.time > self.hops_began + _MOST_HOPS**2 * _hop(run):
            self.hops_began, self.hops = run.time, 0
        self.hops += 1
        length = min(_hop(run), self.stop - run.time)
        change = length * self._slope(run.time - self.origin, self.state)
        cells = slice(run.plan.people)
        is_slight = np.abs(change[cells]).sum() <= _SLIGHT * max(self.state[cells].sum(), 1.0)
        if self.hops > _MOST_HOPS or not is_slight:  # it switches endlessly, or blows up
            return False
        self._offer(run.time + length, change, is_bent=False)
        self.integration, self.hopped_to = None, self.reached
        return True

    def _offer(self, reach: float, change: Floats, *, is_bent: bool) -> None:
        count_step(self.run)
        if is_due(self.stop, reach):
            reach, self.integration = self.stop, None
        piece = self.run.piece
        self.reached, self.change[:] = reach, change
        piece.bend_count = MAX_BENDS if is_bent else 0
        piece.reach, piece.is_still, piece.phase = reach, False, PieceIs.PROPOSED


def _hop(run: Run) -> float:
    """Return the length of a step over a jump: just enough to count as time passing."""
    return 4 * slack(run.time)
