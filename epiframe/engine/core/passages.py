"""People who pass along channels, and the counts of them."""

from epiframe.engine.core.cohorts import withdraw
from epiframe.engine.core.pieces import is_stochastic
from epiframe.engine.core.random import binomial
from epiframe.engine.primitives import call
from epiframe.engine.records import OUTSIDE, Run


def count_passage(run: Run, channel: int, people: float) -> None:
    """Add to the counts, by row and by day, of who has passed along a channel."""
    run.rows.unrecorded[channel] += people
    if run.plan.window_count > 0:
        run.daily[run.course.midnights * run.plan.channel_count + channel] += people


def transfer(run: Run, index: int, people: float) -> None:
    """Move some people along a channel at once."""
    plan, channel = run.plan, run.plan.channels[index]
    is_withdrawn = plan.delay_count > 0 and channel.source != OUTSIDE and not channel.is_timed
    if is_withdrawn and channel.last_route <= channel.first_route + 1:
        withdraw(run, channel.source, channel.only_target, people, run.carried[channel.source])
    if channel.source != OUTSIDE:
        run.state[channel.source] -= people
    run.state[plan.cells + index] += people
    count_passage(run, index, people)
    if channel.only_target != OUTSIDE:
        run.state[channel.only_target] += people
        return
    share_left = 1.0
    for place in range(channel.first_route, channel.last_route):
        route, arriving = plan.routes[place], people
        if place + 1 < channel.last_route:
            chance = route.share / max(share_left, 1e-300)
            is_drawn = is_stochastic(run)
            arriving = binomial(run.course.random, people, chance) if is_drawn else people * chance
        if is_withdrawn:
            withdraw(run, channel.source, route.target, arriving, run.carried[channel.source])
        run.state[route.target] += arriving
        people, share_left = people - arriving, share_left - route.share


def note_before_counting(run: Run) -> None:
    """Keep the state from just before people move, if there are counters."""
    for entry in range(run.plan.tracked if run.plan.counter_count > 0 else 0):
        run.instant[entry] = run.state[entry]


def add_to_counters(run: Run, time: float) -> None:
    """Count those who have moved since then, by the factors of that state and of some time."""
    plan = run.plan
    if plan.counter_count == 0:
        return
    for entry in range(plan.cells, plan.tracked):
        run.instant[entry] = run.state[entry] - run.instant[entry]
    run.now[0] = time
    call(plan.counters, run.now, run.instant, run.out, run.context)
    for index in range(plan.counter_count):
        run.state[plan.cells + plan.counter_channels[index]] += run.out[index]
        count_passage(run, plan.counter_channels[index], run.out[index])
