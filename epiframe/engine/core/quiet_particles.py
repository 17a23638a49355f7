"""Chain binomial steps for a bundle of particles in which nothing else happens before the pause.

Each takes the steps of `chain_binomial.step_quietly`, and with the same draws, so that a lone run
can retrace it. Taken together, they need a fraction of the time.
"""

import math

from epiframe.engine.core.binomials import draw_binomials
from epiframe.engine.core.chain_binomial import ONLY_EXIT, noise
from epiframe.engine.core.loop import seed_run
from epiframe.engine.core.pieces import NEVER, is_due, multiples_by
from epiframe.engine.core.random import binomial, poisson
from epiframe.engine.primitives import (
    PACK,
    Floats,
    above,
    at,
    call,
    copy_words,
    if_above,
    load,
    lowest_bit,
    splat,
    store,
)
from epiframe.engine.records import (
    NO_ANCESTOR,
    OUTSIDE,
    TOGETHER,
    Bundle,
    PieceIs,
    Plan,
    Run,
    Status,
    Swarm,
)

_MOST_BUDGETS = 8  # that a bundle may spend while Ctrl-C waits


def is_quiet(run: Run) -> bool:
    """Tell whether a paused run has nothing to do but take steps, until something is due."""
    is_ready = run.status == Status.PAUSED and run.is_settled and run.piece.phase == PieceIs.CLOSED
    return is_ready and not (run.is_watching or run.course.is_stopped)


def step_together(swarm: Swarm, bundle: Bundle) -> None:
    """Begin the next bundle, and take those of its particles that are quiet to the pause."""
    bundle.first, bundle.end = bundle.end, min(bundle.end + TOGETHER, swarm.end)
    for place in range(TOGETHER):
        bundle.is_member[place] = 0
    if bundle.routine == 0:
        return
    run, dt = swarm.run[0], swarm.run[0].method.dt
    last, bundle.count = multiples_by(dt, swarm.pause), 0
    if is_due(swarm.pause, last * dt) and is_due(last * dt, swarm.pause):
        _gather(swarm, bundle, last * dt)
    first, began = multiples_by(dt, bundle.began), bundle.began
    work = (last - first) * bundle.count
    if not 0 < work <= _MOST_BUDGETS * swarm.budget:
        return
    run.budget -= work
    for step in range(first + 1, last + 1):
        length = step * dt - began
        store(run.sample_times, 0, splat(began + 0.5 * length))
        if not _find_rates(run.plan, bundle, run.sample_times):
            return  # each is taken again alone, and one of them fails
        _draw_step(run.plan, bundle, length)
        began = step * dt
    _arrive(swarm, bundle, began)


def _sheet(bundle: Bundle, member: int) -> Floats:
    """Return a member's sheet, from its own place in the first pack."""
    return at(bundle.sheets, member // PACK * bundle.sheet_size + member % PACK)


def _gather(swarm: Swarm, bundle: Bundle, reach: float) -> None:
    """Copy each quiet particle from its ancestor and onto a sheet, and give it its stream."""
    run = swarm.run[0]
    for child in range(bundle.first, bundle.end):
        if swarm.ancestors[child] == NO_ANCESTOR:
            continue
        parent = at(swarm.parents, swarm.ancestors[child] * swarm.width)
        if bundle.count == 0:
            bundle.began = parent[bundle.time_word]
        if is_due(parent[bundle.quiet_word], reach) or parent[bundle.time_word] != bundle.began:
            continue
        copy_words(at(swarm.children, child * swarm.width), parent, swarm.width)
        sheet, owner = _sheet(bundle, bundle.count), child // swarm.size
        for entry in range(run.plan.tracked):
            sheet[entry * PACK] = parent[bundle.state_word + entry]
        for slot in range(run.plan.slot_count):
            sheet[bundle.slots + slot * PACK] = parent[bundle.slot_word + slot]
        seed_run(run, swarm.seeds[owner], swarm.stage, child - owner * swarm.size)
        bundle.draws.streams[bundle.count] = run.course.random
        bundle.members[bundle.count] = child
        bundle.count += 1


def _arrive(swarm: Swarm, bundle: Bundle, time: float) -> None:
    """Bring each member's particle up to date, and hand over its outcomes."""
    run, plan = swarm.run[0], swarm.run[0].plan
    run.now[0], own_slots = time, run.context.slots
    for member in range(bundle.count):
        child, sheet = bundle.members[member], _sheet(bundle, member)
        particle = at(swarm.children, child * swarm.width)
        bundle.is_member[child - bundle.first] = 1
        particle[bundle.time_word] = particle[bundle.cursor_word] = time
        state, run.context.slots = at(particle, bundle.state_word), at(particle, bundle.slot_word)
        for entry in range(plan.tracked):
            state[entry] = sheet[entry * PACK]
        if plan.outcomes != 0:
            call(plan.outcomes, run.now, state, run.outcomes, run.context)
        for index in range(plan.outcome_count):
            if swarm.places[index] >= 0:
                swarm.values[swarm.places[index] * swarm.stride + child] = run.outcomes[index]
    run.context.slots = own_slots


def _find_rates(plan: Plan, bundle: Bundle, times: Floats) -> bool:
    """Work out every member's rates, and return whether they are all finite."""
    for first in range(0, bundle.count, PACK):
        sheet = _sheet(bundle, first)
        bundle.context.slots = at(sheet, bundle.slots)
        call(bundle.routine, times, sheet, at(sheet, bundle.rates), bundle.context)
        are_finite = above(splat(NEVER), load(sheet, bundle.rates + plan.channel_count * PACK))
        if lowest_bit(~are_finite) < min(PACK, bundle.count - first):
            return False
    return True


def _draw_step(plan: Plan, bundle: Bundle, length: float) -> None:
    for member in range(bundle.count if plan.noise_count > 0 else 0):
        _multiply_by_noise(plan, bundle, member, length)
    for first in range(0, bundle.count, PACK):
        _add_up_exits(plan, bundle, _sheet(bundle, first))
    for cell in range(plan.cells):
        _draw_leavers(bundle, cell * PACK, length)
    for index in range(plan.channel_count):
        if not plan.channels[index].is_total:
            _draw_exit(bundle, plan.channels[index].source * PACK, bundle.rates + index * PACK)
            _move(plan, bundle, index)
    for from_inside in range(2 if plan.has_totals else 0):
        for index in range(plan.channel_count):
            cell = plan.channels[index].source
            if plan.channels[index].is_total and (cell != OUTSIDE) == (from_inside == 1):
                _draw_total(bundle, cell, bundle.rates + index * PACK, length)
                _move(plan, bundle, index)


def _multiply_by_noise(plan: Plan, bundle: Bundle, member: int, length: float) -> None:
    rates, random = at(_sheet(bundle, member), bundle.rates), bundle.draws.streams[member]
    noises = at(rates, (plan.channel_count + 1) * PACK)
    for place in range(plan.noise_count):
        noises[place * PACK] = noise(random, noises[place * PACK], length)
    for index in range(plan.channel_count):
        if plan.noise_of[index] >= 0:
            rates[index * PACK] *= noises[plan.noise_of[index] * PACK]


def _add_up_exits(plan: Plan, bundle: Bundle, sheet: Floats) -> None:
    for cell in range(plan.cells):
        store(sheet, bundle.exit_rates + cell * PACK, splat(0.0))
    for index in range(plan.channel_count):
        if not plan.channels[index].is_total:
            place = bundle.exit_rates + plan.channels[index].source * PACK
            store(sheet, place, load(sheet, place) + load(sheet, bundle.rates + index * PACK))


def _draw_leavers(bundle: Bundle, cell: int, length: float) -> None:
    """Draw how many leave the cell that is at some place on a sheet."""
    draws, are_drawn, hazard, chance = bundle.draws, 0, 0.0, 0.0
    for first in range(0, bundle.count, PACK):
        sheet = _sheet(bundle, first)
        rates = load(sheet, bundle.exit_rates + cell)
        trials = if_above(rates, 0.0, load(sheet, cell), 0.0)
        are_drawn |= above(trials, splat(0.0))
        store(draws.trials, first, trials)
        store(draws.hazards, first, if_above(rates, 0.0, rates * length, 0.0))
        store(draws.found, first, splat(0.0))
    if are_drawn != 0:
        for member in range(bundle.count):
            if draws.hazards[member] != hazard:  # often it is that of the member before
                hazard, chance = draws.hazards[member], -math.expm1(-draws.hazards[member])
            draws.chances[member] = chance
        draw_binomials(draws, bundle.count)
    for first in range(0, bundle.count, PACK):
        store(_sheet(bundle, first), bundle.leaving + cell, load(draws.found, first))


def _draw_exit(bundle: Bundle, cell: int, channel: int) -> None:
    """Find how many of those who are still to leave a cell take one of its exits."""
    draws, are_drawn = bundle.draws, 0
    for first in range(0, bundle.count, PACK):
        sheet = _sheet(bundle, first)
        rates, exit_rates = load(sheet, channel), load(sheet, bundle.exit_rates + cell)
        chances = if_above(exit_rates * ONLY_EXIT, rates, rates / exit_rates, 0.0)
        trials = if_above(chances, 0.0, load(sheet, bundle.leaving + cell), 0.0)
        are_drawn |= above(trials, splat(0.0))
        store(draws.trials, first, trials)
        store(draws.chances, first, chances)
        store(draws.found, first, splat(0.0))
    if are_drawn != 0:
        for member in range(bundle.count):
            draws.hazards[member] = -math.log1p(-draws.chances[member])
        draw_binomials(draws, bundle.count)
    for first in range(0, bundle.count, PACK):
        sheet = _sheet(bundle, first)
        rates, exit_rates = load(sheet, channel), load(sheet, bundle.exit_rates + cell)
        leaving = load(sheet, bundle.leaving + cell)
        people = if_above(exit_rates * ONLY_EXIT, rates, load(draws.found, first), leaving)
        store(draws.found, first, people)
        store(sheet, bundle.leaving + cell, leaving - people)
        store(sheet, bundle.exit_rates + cell, exit_rates - rates)


def _draw_total(bundle: Bundle, cell: int, channel: int, length: float) -> None:
    for member in range(bundle.count):
        sheet = _sheet(bundle, member)
        people = poisson(bundle.draws.streams[member], sheet[channel] * length)
        bundle.draws.found[member] = people if cell == OUTSIDE else min(people, sheet[cell * PACK])


def _move(plan: Plan, bundle: Bundle, index: int) -> None:
    """Do as `passages.transfer`, with the people in `draws.found`."""
    channel = plan.channels[index]
    source, target, passed = channel.source, channel.only_target, (plan.cells + index) * PACK
    for first in range(0, bundle.count, PACK):
        sheet, people = _sheet(bundle, first), load(bundle.draws.found, first)
        if source != OUTSIDE:
            store(sheet, source * PACK, load(sheet, source * PACK) - people)
        store(sheet, passed, load(sheet, passed) + people)
        if target != OUTSIDE:
            store(sheet, target * PACK, load(sheet, target * PACK) + people)
    for member in range(bundle.count if channel.last_route > channel.first_route + 1 else 0):
        left, share_left = bundle.draws.found[member], 1.0
        for place in range(channel.first_route, channel.last_route):
            route, arriving = plan.routes[place], left
            if place + 1 < channel.last_route:
                chance = route.share / max(share_left, 1e-300)
                arriving = binomial(bundle.draws.streams[member], left, chance)
            _sheet(bundle, member)[route.target * PACK] += arriving
            left, share_left = left - arriving, share_left - route.share
