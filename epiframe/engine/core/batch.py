"""Many runs of one plan, a pack at a time. A lane takes the next job as soon as it is free."""

from epiframe.engine.core.implicit import is_implicit, take_implicit_step
from epiframe.engine.core.loop import needs_step, report, seed_run
from epiframe.engine.core.runge_kutta import finish_step, load_lane, take_step
from epiframe.engine.primitives import at, copy_words
from epiframe.engine.records import JobQueue, Lane, Status


def run_batch(batch: JobQueue) -> None:
    """Go on until every job has ended, or until `batch.status` says what the caller must do."""
    stepper = batch.stepper[0]
    batch.status = Status.RUNNING
    while batch.status == Status.RUNNING:
        is_any_stepping = False
        for index in range(stepper.width):
            lane = batch.lanes[index]
            lane.is_stepping = _bring_to_a_step(batch, lane)
            if lane.is_stepping:
                load_lane(lane.run[0], stepper, index)
                is_any_stepping = True
        if batch.status != Status.RUNNING:  # a piece may be open, and its bends are in the stepper
            break
        if is_any_stepping:
            take_step(stepper)
            for index in range(stepper.width):
                if batch.lanes[index].is_stepping:
                    finish_step(batch.lanes[index].run[0], stepper, index)
        else:
            batch.status = Status.PAUSED


def _bring_to_a_step(batch: JobQueue, lane: Lane) -> bool:
    run = lane.run[0]
    while batch.status == Status.RUNNING and (lane.is_busy or batch.next_job < batch.job_count):
        if not lane.is_busy:
            if batch.jobs[batch.next_job].status != Status.RUNNING:  # refused before it began
                batch.next_job += 1
                continue
            _begin(batch, lane)
        run.budget = batch.budget
        is_stepping = needs_step(run)
        while is_stepping and is_implicit(run):
            take_implicit_step(run, batch.stepper[0])
            is_stepping = needs_step(run)
        batch.budget = run.budget - 1
        if is_stepping:
            return True
        is_waiting = run.status == Status.OUT_OF_BUDGET or run.status == Status.NEEDS_ROOM  # noqa: PLR1714
        if is_waiting or run.status == Status.NEEDS_EQUATIONS:
            batch.status, run.status = run.status, Status.RUNNING
        else:
            _finish(batch, lane)
    return False


def _begin(batch: JobQueue, lane: Lane) -> None:
    copy_words(lane.memory, lane.fresh, batch.words)
    run, job = lane.run[0], batch.jobs[batch.next_job]
    run.job, lane.is_busy = batch.next_job, True
    batch.next_job += 1
    for place in range(batch.varied_count):
        value = batch.values[job.values * batch.varied_count + place]
        run.context.slots[batch.varied_slots[place]] = value
    for cell in range(run.plan.cells):
        run.state[cell] = batch.initial[job.values * run.plan.cells + cell]
    run.fixed_steps = at(batch.steps, job.values * batch.step_count)
    # Each midnight clears the counts of the day that it begins, and the first day has none.
    for channel in range(run.plan.channel_count if run.plan.window_count > 0 else 0):
        run.daily[channel] = 0.0
    for index in range(run.plan.delay_count):
        run.pasts[index].first, run.pasts[index].end, run.pasts[index].roughness = 0, 0, 0.0
    run.rows.table, run.rows.stride = at(batch.table, run.job * batch.rows_per_job), batch.stride
    seed_run(run, batch.seed, job.sample, job.replicate)


def _finish(batch: JobQueue, lane: Lane) -> None:
    run = lane.run[0]
    report(run)
    job = batch.jobs[run.job]
    job.status, job.rows, job.end = run.status, run.rows.reported, run.course.cursor
    job.evaluations, job.overdraw = run.course.evaluations, run.course.overdraw
    job.shortfall = run.course.shortfall
    for place in range(run.plan.outcome_count):
        batch.outcomes[run.job * run.plan.outcome_count + place] = run.outcomes[place]
    lane.is_busy = False
