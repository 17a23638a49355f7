"""The reproduction number now: the largest eigenvalue of the next-generation matrix.

It is what `analysis/generations.py` gives for a row. Matrices are kept row after row.
"""

from epiframe.engine.core.pieces import NEVER
from epiframe.engine.primitives import Floats, at, call
from epiframe.engine.records import OUTSIDE, SEED_SHARE, Run

_MOST_ITERATIONS, _HALVINGS = 20, 48
_ENDLESS = 1e-250  # stands for the rate of leaving a cell that nobody leaves


def reproduction_number(run: Run) -> float:
    """Count the strains that have been present, or all if none has."""
    record = run.plan.generations
    count, entries = record.count, record.entry_count
    width = count + entries
    transitions = at(run.generating, record.state_size + run.plan.channel_count + count)
    infections = at(transitions, count * width)
    for place in range(count * width + entries * count):
        transitions[place] = 0.0
    _follow_cases(run, transitions, infections)
    for entry in range(entries):
        transitions[entry * width + count + entry] = 1.0
    _solve(transitions, count, width)  # which leaves the days in each cell, by cell of entry
    generation, total = at(infections, entries * count), 0.0
    for row in range(entries):
        cases = at(generation, row * entries)
        for column in range(entries):
            cases[column] = 0.0
        for cell in range(count):
            rate = infections[row * count + cell]
            for column in range(0 if rate <= 0.0 else entries):
                cases[column] += rate * transitions[cell * width + count + column]
        for column in range(entries):
            total += cases[column]
    run.budget -= count
    return _largest_eigenvalue(generation, entries) if total < 1e100 else total * NEVER


def _follow_cases(run: Run, transitions: Floats, infections: Floats) -> None:
    """Put a few cases in each cell that the infection can reach, and see whom they set moving."""
    plan, record, state = run.plan, run.plan.generations, run.generating
    without = at(state, record.state_size)
    reached, seed = at(without, plan.channel_count), 1e-200
    for entry in range(plan.tracked):
        state[entry] = run.state[entry]
        seed = max(seed, state[entry] if entry < plan.people else 0.0)
    _mark_present(run, reached)
    run.now[0], seed = run.time, SEED_SHARE * seed
    if record.surroundings != 0:
        call(record.surroundings, run.now, run.state, at(state, plan.tracked), run.context)
    for place in range(record.count):
        state[record.infected[place]] = 0.0
    call(record.rates, run.now, state, without, run.context)
    width, is_spreading = record.count + record.entry_count, True
    while is_spreading:  # `reached` is 1 until a cell has been tried, and then 2
        is_spreading = False
        for place in range(record.count):
            if reached[place] == 1.0:
                reached[place], is_spreading, state[record.infected[place]] = 2.0, True, seed
                call(record.rates, run.now, state, run.out, run.context)
                state[record.infected[place]] = 0.0
                for channel in range(plan.channel_count):
                    run.out[channel] = (run.out[channel] - without[channel]) / seed
                _fill_column(run, at(transitions, place), at(infections, place), reached)
    for place in range(record.count):
        transitions[place * width + place] += reached[place] == 0.0


def _mark_present(run: Run, reached: Floats) -> None:
    """Mark the infected cells that hold people, or that any have entered or left."""
    plan, record, found = run.plan, run.plan.generations, 0.0
    for place in range(record.count):
        reached[place] = 1.0 * (run.state[record.infected[place]] > 0.0)
    for index in range(plan.channel_count):
        channel = plan.channels[index]
        if run.state[plan.cells + index] > 0.0:
            if channel.source != OUTSIDE and record.place_of[channel.source] >= 0:
                reached[record.place_of[channel.source]] = 1.0
            for route in range(channel.first_route, channel.last_route):
                if record.place_of[plan.routes[route].target] >= 0:
                    reached[record.place_of[plan.routes[route].target]] = 1.0
    for place in range(record.count):
        found += reached[place]
    for place in range(record.count if found == 0.0 else 0):
        reached[place] = 1.0


def _fill_column(run: Run, transitions: Floats, infections: Floats, reached: Floats) -> None:
    """Sort the people per day along each channel, in `run.out`, into the two matrices."""
    plan, record = run.plan, run.plan.generations
    width = record.count + record.entry_count
    for index in range(plan.channel_count):
        channel, people = plan.channels[index], run.out[index]
        if channel.source != OUTSIDE and record.place_of[channel.source] >= 0:
            transitions[record.place_of[channel.source] * width] += people
        for route in range(channel.first_route, channel.last_route if people != 0.0 else 0):
            row, share = record.place_of[plan.routes[route].target], plan.routes[route].share
            if row < 0:
                continue
            reached[row] = max(reached[row], 1.0 * (people > 0.0))
            if record.is_new[index]:
                infections[row * record.count] += people * share
            else:
                transitions[row * width] -= people * share


def _solve(matrix: Floats, count: int, width: int) -> bool:
    """Solve for the columns after the square, in place. Tell whether every pivot was positive.

    They are in a matrix whose inverse counts cases or days, and so it needs no pivoting.
    """
    is_positive = True
    for done in range(count):
        pivot = at(matrix, done * width)
        is_positive &= pivot[done] > 0.0
        scale = 1.0 / (_ENDLESS if pivot[done] <= 0.0 else pivot[done])
        for column in range(done + 1, width):
            pivot[column] *= scale
        for row in range(done + 1, count):
            _subtract(at(matrix, row * width), pivot, done, done + 1, width)
    for rest in range(count):
        done = count - 1 - rest
        for row in range(done):
            _subtract(at(matrix, row * width), at(matrix, done * width), done, count, width)
    return is_positive


def _subtract(row: Floats, pivot: Floats, done: int, first: int, width: int) -> None:
    factor = row[done]
    for column in range(first, width if factor != 0.0 else 0):
        row[column] -= factor * pivot[column]


def _largest_eigenvalue(matrix: Floats, count: int) -> float:
    """Lower a bound on it by inverse iteration, as Noda (1971) does for a matrix of counts."""
    width, bound = count + 1, 0.0
    system = at(matrix, count * count)
    vector = at(system, count * width)
    for row in range(count):
        vector[row], total = 1.0, 0.0
        for column in range(count):
            total += matrix[row * count + column]
        bound = max(bound, total)
    for _ in range(_MOST_ITERATIONS):
        if not _is_above(matrix, count, bound):
            return bound
        fall, largest = bound, 1e-300
        for row in range(count):
            fall = min(fall, vector[row] / max(system[row * width + count], 1e-300))
            largest = max(largest, system[row * width + count])
        bound -= fall
        if fall <= 1e-14 * bound:
            return bound
        for row in range(count):
            vector[row] = max(system[row * width + count] / largest, 1e-200)
    # That is slow where like groups infect each other one way only. Halving is sure.
    below = 0.0
    for _ in range(_HALVINGS):
        middle = 0.5 * (below + bound)
        below, bound = (below, middle) if _is_above(matrix, count, middle) else (middle, bound)
    return bound


def _is_above(matrix: Floats, count: int, number: float) -> bool:
    """Tell whether a number is above every eigenvalue, by solving with it for the vector."""
    system, width = at(matrix, count * count), count + 1
    for row in range(count):
        for column in range(count):
            system[row * width + column] = number * (row == column) - matrix[row * count + column]
        system[row * width + count] = system[count * width + row]
    return _solve(system, count, width)
