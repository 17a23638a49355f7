"""Puts compartments in the order in which people pass through them."""

import heapq
from collections.abc import Iterable, Sequence

Link = tuple[str, str]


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
    beginnings = [name for name in names if name in susceptible] + names
    forward = _without_loops(onward, beginnings)

    place = {name: number for number, name in enumerate(names)}
    waiting_for = dict.fromkeys(names, 0)
    for targets in forward.values():
        for target in targets:
            waiting_for[target] += 1
    ready = [place[name] for name in names if waiting_for[name] == 0]
    ordered = []
    while ready:
        ordered.append(name := names[heapq.heappop(ready)])
        for target in forward[name]:
            waiting_for[target] -= 1
            if waiting_for[target] == 0:
                heapq.heappush(ready, place[target])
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
