"""Fixed stays under a deterministic solver: who entered when, and how many of them are left.

The solver follows two kinds of *tracer*, which other exits and changes of group act on as they do
on people: the shares of each group who are still there, and those who have entered since. Groups
that people move among form a *circuit*, and have a tracer of each kind for each of its members.
"""

from epiframe.engine.core.cohorts import shortest_stay
from epiframe.engine.core.pasts import fit, insert, played, stretch
from epiframe.engine.core.pieces import fraction_at, is_due, level
from epiframe.engine.primitives import PACK, at
from epiframe.engine.records import Delay, Run
from epiframe.engine.records.delays import ENTERED_BY, FROM, TO, VALUES

_FEWEST_LEFT = 1e-8  # a step so long that it leaves nobody must not divide by that


def member(run: Run, delay: Delay, circuit: int, place: int) -> int:
    """Return the group at a place in a circuit, or -1 if it has none there."""
    return run.plan.members[delay.first_member + circuit * delay.series + place]


def _kept_share(run: Run, delay: Delay, origin: int, group: int, fraction: float) -> float:
    # It is held plus 1, so that its error counts against 1 and not against its own size.
    entry = delay.first_tracer + origin * delay.width + group
    return (run.state[entry] if fraction < 0.0 else level(run, entry, fraction)) - 1.0


def is_first_with_its_stay(run: Run, index: int, group: int) -> bool:
    """Tell whether a group is in a queue, and none before it has its stay, as `run.out` has it."""
    first_cell = run.plan.delays[index].first_cell
    for other in range(group + 1):
        if run.plan.queue_of[first_cell + other] == index and run.out[other] == run.out[group]:
            return other == group
    return False


def record_entries(run: Run, index: int) -> None:
    """Record who entered along the piece that is about to close: a stretch for each stay."""
    delay, end = run.plan.delays[index], run.piece.end
    shortest_stay(run, index)
    for group in range(delay.width):
        stay = run.out[group]
        if is_first_with_its_stay(run, index, group) and run.time + stay < end + stay:
            _record_stay(run, index, stay)


def _record_stay(run: Run, index: int, stay: float) -> None:
    delay, end = run.plan.delays[index], run.piece.end
    new = insert(run, index, run.time + stay, end + stay)
    new[ENTERED_BY] = end
    for node in range(PACK):
        for circuit in range(delay.circuits):
            _trace_back(run, delay, circuit, stay, fraction_at(run, end) * run.plan.nodes[node])
            for place in range(delay.series):
                group = member(run, delay, circuit, place)
                if group >= 0:
                    new[VALUES + group * PACK + node] = run.solving[place]
    for group in range(delay.width):
        fit(run, at(new, VALUES + group * PACK))


def _trace_back(run: Run, delay: Delay, circuit: int, stay: float, fraction: float) -> None:
    """Put in `run.solving` who, there when the tracers began, would amount to the new entrants."""
    size, people = delay.series, run.solving
    shares = at(run.solving, size)
    for row in range(size):
        group, people[row] = member(run, delay, circuit, row), 0.0
        for column in range(size):
            origin, shares[row * size + column] = member(run, delay, circuit, column), 0.0
            if group >= 0 and origin >= 0:
                shares[row * size + column] = _kept_share(run, delay, column, group, fraction)
                entered = delay.first_tracer + (size + column) * delay.width + group
                people[row] += level(run, entered, fraction) if run.out[origin] == stay else 0.0
        shares[row * size + row] = max(shares[row * size + row], _FEWEST_LEFT)
    # Gauss's elimination. The shares begin as the identity and stay near it, so need no pivoting.
    for done in range(size):
        for row in range(size):
            factor = shares[row * size + done] / max(shares[done * size + done], _FEWEST_LEFT)
            for column in range(done, size if row != done else 0):
                shares[row * size + column] -= factor * shares[done * size + column]
            people[row] -= factor * people[done] if row != done else 0.0
    for row in range(size):
        people[row] /= max(shares[row * size + row], _FEWEST_LEFT)


def fewest_left(run: Run, index: int) -> float:
    """Return the smallest share of any group that is still in it since the tracers began."""
    delay, fewest = run.plan.delays[index], 1.0
    for place in range(delay.circuits * delay.series):
        group = member(run, delay, 0, place)
        if group >= 0:
            fewest = min(fewest, _kept_share(run, delay, place % delay.series, group, -1.0))
    return fewest


def thin(run: Run, index: int) -> None:
    """Do to every stretch what has been done to the tracers."""
    delay, past, before = run.plan.delays[index], run.pasts[index], run.solving
    for place in range(past.first, past.end):
        for circuit in range(delay.circuits):
            for word in range(VALUES, VALUES + PACK):
                values = at(stretch(run, index, place), word)
                for column in range(delay.series):
                    origin = member(run, delay, circuit, column)
                    before[column] = values[origin * PACK] if origin >= 0 else 0.0
                for row in range(delay.series):
                    group = member(run, delay, circuit, row)
                    if group >= 0:
                        values[group * PACK] = _thinned(run, delay, group, row)


def _thinned(run: Run, delay: Delay, group: int, row: int) -> float:
    people = 0.0
    for column in range(delay.series):
        share = _kept_share(run, delay, column, group, -1.0)
        people += run.solving[column] * (max(share, _FEWEST_LEFT) if column == row else share)
    return people


def restart_tracers(run: Run, index: int) -> None:
    """Start again with everyone still there, and nobody new."""
    delay = run.plan.delays[index]
    size = delay.series * delay.width
    for entry in range(delay.first_tracer, delay.first_tracer + size):
        run.state[entry], run.state[entry + size] = 1.0, 0.0
    for place in range(delay.circuits * delay.series):
        group = member(run, delay, 0, place)
        if group >= 0:
            run.state[delay.first_tracer + place % delay.series * delay.width + group] = 2.0


def match_people(run: Run, index: int, group: int) -> float:
    """Scale a group's stretches to its people, whom the solver's error has made a little other.

    Return any people whom the stretches cannot account for.
    """
    delay, past = run.plan.delays[index], run.pasts[index]
    held, due, first = run.state[delay.first_cell + group], 0.0, VALUES + group * PACK
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if part[FROM] == part[TO]:
            due += part[first]
        else:
            due += played(part, group, part[TO]) - played(part, group, run.time)
    is_near = held <= 2.0 * due
    for place in range(past.first, past.end if is_near and due > 0.0 else 0):
        part = stretch(run, index, place)
        for word in range(first, first + PACK):
            part[word] *= held / due
    return 0.0 if is_near else held - max(due, 0.0)


def leavers_by(run: Run, index: int, group: int, time: float) -> float:
    """Count who is due to leave between now and a time, cohorts apart."""
    past, people = run.pasts[index], 0.0
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if part[FROM] >= time:
            break
        if part[FROM] < part[TO]:
            people += played(part, group, time) - played(part, group, run.time)
    return people


def leaving_now(run: Run, index: int, group: int) -> float:
    """Return the people per day who are due to leave just after now."""
    past, pace = run.pasts[index], 0.0
    for place in range(past.first, past.end):
        part = stretch(run, index, place)
        if not is_due(part[FROM], run.time):
            break
        if not is_due(part[TO], run.time):
            length, slope = part[TO] - part[FROM], 0.0
            for power in range(PACK - 1, 0, -1):
                slope *= (run.time - part[FROM]) / length - 0.5
                slope += power * part[VALUES + group * PACK + power]
            pace += slope / length
    return pace
