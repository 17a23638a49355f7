"""People who join or leave a queue all at once: on day 0, by an action, or in a stochastic jump."""

from epiframe.engine.core.pasts import has_room, insert, stretch
from epiframe.engine.core.pieces import NEVER, evaluate, fail, is_stochastic
from epiframe.engine.core.random import hypergeometric
from epiframe.engine.records import OUTSIDE, Run, Status
from epiframe.engine.records.delays import SHORTEST_DELAY, VALUES


def shortest_stay(run: Run, index: int) -> float:
    """Put the stay in force for each group in `run.out`, and return the shortest."""
    delay, shortest = run.plan.delays[index], NEVER
    evaluate(run, delay.days.routine)
    for group in range(delay.width):
        if run.plan.queue_of[delay.first_cell + group] == index:
            if not SHORTEST_DELAY <= run.out[group] < NEVER:
                fail(run, Status.BAD_DELAY, index)
            shortest = min(shortest, run.out[group])
    return shortest


def admit(run: Run, index: int) -> None:
    """Give those who have come into a queue at this instant their time to leave."""
    delay = run.plan.delays[index]
    shortest_stay(run, index)
    for group in range(delay.width):
        cell = delay.first_cell + group
        people = run.state[cell] - run.carried[cell]
        is_new = run.plan.queue_of[cell] == index and people > 1e-13 * run.state[cell]
        if is_new and run.status == Status.RUNNING and has_room(run, index, 1):
            leaving = run.time + run.out[group]
            insert(run, index, leaving, leaving)[VALUES + group * delay.depth] += people
            run.carried[cell] = run.state[cell]


def withdraw(run: Run, source: int, target: int, people: float, among: float) -> None:
    """Take some of a cell's people from all stretches alike, if it is in a queue.

    Those who only change group keep their time to leave.
    """
    index = run.plan.queue_of[source]
    if index < 0 or not people > 0.0 or source == target:
        return
    delay, past, left = run.plan.delays[index], run.pasts[index], run.carried[source]
    stays, share = target != OUTSIDE and run.plan.queue_of[target] == index, people / among
    own = VALUES + (source - delay.first_cell) * delay.depth
    other = VALUES + (target - delay.first_cell) * delay.depth
    wanted = left * share
    if is_stochastic(run):
        wanted = hypergeometric(run.course.random, people, left, among - left)
    run.carried[source] -= wanted
    if stays:
        run.carried[target] += wanted
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        for word in range(delay.depth):
            taken = part[own + word] * share
            if is_stochastic(run):
                left -= part[own]
                taken = hypergeometric(run.course.random, wanted, part[own], left)
                wanted -= taken
            part[own + word] -= taken
            if stays:
                part[other + word] += taken
        if is_stochastic(run) and wanted == 0.0:
            return
