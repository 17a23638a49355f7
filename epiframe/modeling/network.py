"""Compartments as a network: what leads where, and the order in which people pass through."""

import graphlib
import heapq
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

Link = tuple[str, str]
T = TypeVar("T", bound=Hashable)


def course_of_disease(
    declared: Iterable[str], links: Iterable[Link], susceptible: Sequence[str]
) -> list[str]:
    """Order compartments so that flows run forwards, and otherwise as they were declared.

    A flow that leads back to where people have been, such as waning, is not counted.
    """
    names = list(declared)
    onward: dict[str, list[str]] = {name: [] for name in names}
    for source, target in links:
        if source in onward and target in onward:
            onward[source].append(target)
    places, first = {name: place for place, name in enumerate(names)}, set(susceptible)
    beginnings = [name for name in names if name in first] + names
    forward = _without_loops(onward, beginnings)

    ordered = _sorted_forwards(forward, {name: (place, place) for name, place in places.items()})
    # A compartment on the way to another, such as a hospital, is as urgent as that other.
    urgency: dict[str, tuple[int, int]] = {}
    for name in reversed(ordered):
        place = places[name]
        urgency[name] = min([place, *[urgency[target][0] for target in forward[name]]]), place
    return _sorted_forwards(forward, urgency)


def reachable(starts: Iterable[str], links: Sequence[Link]) -> set[str]:
    """Follow links from some compartments, which count as reached."""
    onward: dict[str, list[str]] = {}
    for source, target in links:
        onward.setdefault(source, []).append(target)
    pending = list(reached := set(starts))
    while pending:
        pending += (new := set(onward.get(pending.pop(), ())) - reached)
        reached |= new
    return reached


def connected(starts: Iterable[str], links: Sequence[Link]) -> set[str]:
    """Follow links from some compartments, in both directions."""
    return reachable(starts, [*links, *[(target, source) for source, target in links]])


def loops(names: Sequence[T], links: Sequence[tuple[T, T]]) -> list[list[T]]:
    """Group compartments that links join in both directions, those upstream first (Kosaraju)."""
    onward: dict[T, list[T]] = {name: [] for name in names}
    backward: dict[T, list[T]] = {name: [] for name in names}
    for source, target in links:
        onward[source].append(target)
        backward[target].append(source)
    seen, places = set[T](), {name: place for place, name in enumerate(names)}
    finished = [x for name in reversed(names) for x in _deepest_first(name, onward, seen)]
    seen = set()
    found = [_deepest_first(name, backward, seen) for name in reversed(finished)]
    return [sorted(loop, key=places.__getitem__) for loop in found if loop]


def _deepest_first(start: T, onward: dict[T, list[T]], seen: set[T]) -> list[T]:
    """List what a compartment leads to and was not seen before, each after all that it leads to."""
    finished, path = list[T](), [(start, iter([start]))]
    while path:
        target = next((x for x in path[-1][1] if x not in seen), None)
        if target is None:
            finished.append(path.pop()[0])
        else:
            seen.add(target)
            path.append((target, iter(onward[target])))
    return finished[:-1]


def _sorted_forwards(forward: dict[str, list[str]], rank: dict[str, tuple[int, int]]) -> list[str]:
    """Sort topologically, taking the lowest rank whenever there is a choice."""
    sorter = graphlib.TopologicalSorter[str](dict.fromkeys(forward, ()))
    for source, targets in forward.items():
        for target in targets:
            sorter.add(target, source)
    sorter.prepare()
    ordered: list[str] = []
    ready: list[tuple[tuple[int, int], str]] = []
    while sorter.is_active():
        for name in sorter.get_ready():
            heapq.heappush(ready, (rank[name], name))
        ordered.append(heapq.heappop(ready)[1])
        sorter.done(ordered[-1])
    return ordered


def _without_loops(onward: dict[str, list[str]], beginnings: list[str]) -> dict[str, list[str]]:
    """Search depth first, dropping each link to a compartment on the path so far."""
    forward: dict[str, list[str]] = {}
    for beginning in beginnings:
        if beginning in forward:
            continue
        forward[beginning] = []
        path = {beginning: iter(onward[beginning])}
        while path:
            here = next(reversed(path))
            target = next(path[here], None)
            if target is None:
                del path[here]
            elif target not in path:
                forward[here].append(target)
                if target not in forward:
                    forward[target] = []
                    path[target] = iter(onward[target])
    return forward
