"""What actions do: the values in force, and people moved."""

import math

from epiframe.engine.core.cohorts import withdraw
from epiframe.engine.core.pieces import NEVER, fail, is_due, is_stochastic, read
from epiframe.engine.core.random import uniform
from epiframe.engine.primitives import FloatOrPack, Floats, floor
from epiframe.engine.records import OUTSIDE, Act, Action, Control, Effect, Run, Status


def perform(run: Run, index: int, action: Action) -> None:
    """Take one action of a rule."""
    kind = action.kind
    if kind == Act.STOP:
        run.course.is_stopped = True
    elif kind == Act.CALL:
        run.status, run.culprit = Status.NEEDS_CALL, index
    else:
        ramp = read(run, run.plan.rules[index].ramp)
        _read_amounts(run, index, action)
        if run.status != Status.RUNNING:
            return
        if kind <= Act.SCALE:
            _put_in_force(run, index, action, ramp)
        elif kind == Act.ASSIGN:
            for place in range(action.first_entry, action.last_entry):
                run.state[run.plan.entries[place].target] = run.out[run.plan.entries[place].amount]
        else:
            _move(run, action)


def _read_amounts(run: Run, index: int, action: Action) -> None:
    """Put an action's amounts in `run.out`, or refuse one that makes no sense."""
    run.out[0] = 0.0 if action.kind == Act.ADD_MOVED else read(run, action.amount)
    lowest = -NEVER if action.kind == Act.SET or action.kind == Act.ASSIGN else 0.0  # noqa: PLR1714
    highest = 1.0 if action.kind == Act.MOVE_FRACTION else NEVER
    for place in range(action.first_entry, action.last_entry):
        amount = run.out[run.plan.entries[place].amount]
        if not (math.isfinite(amount) and lowest <= amount <= highest):
            refuse(run, index, amount)


def refuse(run: Run, index: int, number: float) -> None:
    """End the run over a number in a rule that makes no sense."""
    run.culprit_value = number
    fail(run, Status.BAD_NUMBER, index)


def _put_in_force(run: Run, index: int, action: Action, ramp: float) -> None:
    began = run.time - run.progress[index].late_by
    for place in range(action.first_entry, action.last_entry):
        # Effects stay in the order in which they began, though that was before the run.
        free = run.course.effect_count
        while free > 0 and not is_due(run.effects[free - 1].began, began):
            run.effects[free] = run.effects[free - 1]
            free -= 1
        entry, effect = run.plan.entries[place], run.effects[free]
        effect.owner, effect.control = run.plan.rules[index].identity, entry.target
        effect.is_set, effect.value = action.kind == Act.SET, run.out[entry.amount]
        effect.began, effect.ramp = began, ramp
        run.course.effect_count += 1
    run.course.controlled_at = run.time
    recompute_controls(run)


def lift_effects(run: Run, identity: int) -> None:
    """Remove a rule's effects, keeping the others in the order in which they began."""
    kept = 0
    for place in range(run.course.effect_count):
        if run.effects[place].owner != identity:
            run.effects[kept] = run.effects[place]
            kept += 1
    run.course.effect_count = kept
    run.course.controlled_at = run.time
    recompute_controls(run)


def next_ramp_end(run: Run) -> float:
    """Return when the first ramp still under way is complete."""
    soonest = NEVER
    for place in range(run.course.effect_count):
        effect = run.effects[place]
        if not is_due(effect.began + effect.ramp, run.course.controlled_at):
            soonest = min(soonest, effect.began + effect.ramp)
    return soonest


def recompute_controls(run: Run) -> None:
    """Work out every value in force afresh: the base or the latest SET, times every SCALE."""
    slots = run.context.slots
    slots[run.plan.control_time_slot] = run.course.controlled_at
    for index in range(run.plan.walk_count, run.plan.control_count):
        control = run.plan.controls[index]
        for power in range(control.degree + 1):
            slots[control.factor + power * control.stride] = 1.0 if power == 0 else 0.0
            slots[control.offset + power * control.stride] = 0.0
    for place in range(run.plan.first_mark, run.plan.last_mark):
        mark = run.plan.entries[place]
        if run.progress[mark.source].is_active:
            slots[run.plan.controls[mark.target].offset] = 1.0
    for scaling in range(2):
        for place in range(run.course.effect_count):
            if run.effects[place].is_set != (scaling == 1):
                _fold_in(run, run.effects[place])


def _fold_in(run: Run, effect: Effect) -> None:
    slots, control = run.context.slots, run.plan.controls[effect.control]
    # The effect's strength is `strength + growth * elapsed`.
    strength, growth = 1.0, 0.0
    if not is_due(effect.began + effect.ramp, run.course.controlled_at):
        growth = 1.0 / effect.ramp
        strength = (run.course.controlled_at - effect.began) * growth
    kept = 0.0 if effect.is_set else effect.value
    constant, slope = (1.0 - strength) + strength * kept, growth * (kept - 1.0)
    _multiply(slots, control, control.factor, constant, slope)
    _multiply(slots, control, control.offset, constant, slope)
    if effect.is_set:
        slots[control.offset] += strength * effect.value
        if control.degree > 0:
            slots[control.offset + control.stride] += growth * effect.value


def _multiply(slots: Floats, control: Control, first: int, constant: float, slope: float) -> None:
    for power in range(control.degree, 0, -1):
        slot = first + power * control.stride
        slots[slot] = slots[slot] * constant + slots[slot - control.stride] * slope
    slots[first] *= constant


def control_at(run: Run, control: Control, first: int, time: FloatOrPack) -> FloatOrPack:
    """Return a control's factor or offset at a time, given the slot of its constant term."""
    elapsed = time - run.course.controlled_at
    value = 0.0 * elapsed
    for power in range(control.degree, -1, -1):
        value = value * elapsed + run.context.slots[first + power * control.stride]
    return value


def _move(run: Run, action: Action) -> None:
    state, entries, is_adding = run.state, run.plan.entries, action.kind >= Act.ADD
    # Whole people: one draw rounds every share up or down, without bias and keeping the total.
    carried = -1.0  # until that draw is needed
    whole = _whole_amount(run, action)
    for place in range(action.first_entry, action.first_entry if is_adding else action.last_entry):
        run.moved[entries[place].pool] = 0.0
    for place in range(action.first_entry, action.last_entry):
        entry, amount = entries[place], run.out[entries[place].amount]
        if action.kind == Act.ADD_MOVED:
            held, people = NEVER, run.moved[entry.pool] * entry.share
        elif is_adding:
            held, people = NEVER, amount * entry.share
        else:
            held = state[entry.source]
            people = held if amount >= whole else amount * (held / whole)
        if is_stochastic(run) and people > 0.0:
            carried = people + (uniform(run.course.random) if carried < 0.0 else carried)
            people = floor(carried)
            carried -= people
        people = min(people, held)
        if action.kind == Act.FILL:
            withdraw(run, entry.target, OUTSIDE, state[entry.target] - people, state[entry.target])
        if not is_adding:
            withdraw(run, entry.source, entry.target, people, held)
            state[entry.source] -= people
            run.moved[entry.pool] += people
        if entry.target != OUTSIDE:
            state[entry.target] = people + (0.0 if action.kind == Act.FILL else state[entry.target])


def _whole_amount(run: Run, action: Action) -> float:
    """Return the amount that would move everyone in an action's sources."""
    if action.kind != Act.MOVE_COUNT:
        return 1.0
    people = 0.0
    for place in range(action.first_entry, action.last_entry):
        people += run.state[run.plan.entries[place].source]
    return people
