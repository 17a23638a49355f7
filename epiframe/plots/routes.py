"""Where the arrows of a diagram run: never through a box, and clear of each other if they can."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from epiframe.plots.labels import Points, Route, size_of

SPACING = np.array([2.7, 2.0])  # between the centres of boxes, in the diagram's units
BOX = np.array([1.3, 0.7])
_GAP, _BERTH = 0.04, 0.12  # left by an arrow at its own boxes, and at others
_STEP = 0.04  # between the points of a route
_BENDS = (0.2, 0.3, 0.4, 0.55, 0.7, 0.9)


def find_routes(places: Mapping[str, Points], arrows: list[tuple[str, str, str]]) -> list[Route]:
    """Route arrows, each a source, a target and a name. The outside is ""."""

    def freedom(place: int) -> float:
        source, target, _ = arrows[place]
        if not (source and target) or source == target:
            return 1.5 * float(SPACING[0])
        across, up = places[target] - places[source]
        return float(np.hypot(across, up) + (across <= 0) * 2 * SPACING[0])

    centres, routes = np.array(list(places.values())), dict[int, Route]()
    taken = np.empty((0, 2))
    # Those with the least choice go first.
    for place in sorted(range(len(arrows)), key=freedom):
        source, target, name = arrows[place]
        if not (source and target):
            choices = _stubs(places[source or target], is_exit=bool(source))
        elif source == target:
            choices = _loops(places[source])
        else:
            choices = _links(places[source], places[target], centres)
        size = size_of(name)
        routes[place] = route = _clearest(choices, size, centres, KDTree(taken))
        taken = np.vstack([taken, route.points, route.name(size).points])
    return [routes[place] for place in range(len(arrows))]


def _clearest(choices: Iterator[Route], name_size: Points, centres: Points, taken: KDTree) -> Route:
    """Choose the route that covers least. Earlier ones are plainer, and worth a little clutter."""
    best, least = None, np.inf
    for rank, route in enumerate(choices):
        if rank >= least:
            break
        letters = route.name(name_size).points
        cost = (
            rank
            + 0.7 * (taken.query(route.points)[0] < 0.1).sum()
            + 0.7 * (taken.query(letters)[0] < 0.07).sum()
            + 0.3 * _is_in_box(letters, centres, 0).sum()
        )
        if cost < least:
            best, least = route, cost
    assert best is not None  # every kind of arrow has a route between the boxes
    return best


def _is_in_box(points: Points, centres: Points, margin: float) -> NDArray[np.bool_]:
    return np.asarray((np.abs(points[:, None] - centres) < BOX / 2 + margin).all(2).any(1))


def _through(corners: Points, own: Points) -> Points:
    """Space points evenly along a line, leaving out those in its own boxes."""
    lengths = np.append(0, np.hypot(*np.diff(corners, axis=0).T).cumsum())
    along = np.linspace(0, lengths[-1], int(lengths[-1] / _STEP) + 2)
    points = np.column_stack([np.interp(along, lengths, values) for values in corners.T])
    return np.asarray(points[~_is_in_box(points, own, _GAP)])


def _stubs(centre: Points, *, is_exit: bool) -> Iterator[Route]:
    """Yield short arrows to or from the outside, which stop before the next row."""
    down = -1 if is_exit else 1
    for side, across in itertools.product((down, -down), (0, 0.8, -0.8, 1.3, -1.3, 0.4, -0.4)):
        far = centre + np.array([across, side * (1.05 - 0.3 * abs(across))])
        points = _through(np.array([centre, far]), centre[None])
        points, tip = (points, len(points) - 1) if is_exit else (points[::-1], 0)
        yield Route(points, tip, np.array([0.0, side]), is_level=True)


def _loops(centre: Points) -> Iterator[Route]:
    """Yield small loops on the top and bottom of a box."""
    turn = np.linspace(1.5 * np.pi, -0.5 * np.pi, 60)
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    shapes = ((0, 0.22), (0.42, 0.2), (-0.42, 0.2), (0, 0.4))
    for (across, radius), side in itertools.product(shapes, (1, -1)):
        middle = np.array([across, BOX[1] / 2 + 0.75 * radius])
        points = _through(centre + (middle + radius * circle) * (1, side), centre[None])
        yield Route(points, len(points) // 2, np.array([0.0, side]), is_level=True)


def _links(start: Points, end: Points, centres: Points) -> Iterator[Route]:
    """Yield the routes between two boxes that meet no other: straight, curved, or round them."""
    own = np.array([start, end])
    others = centres[~_is_in_box(centres, own, 0)]
    share, (across, up) = np.linspace(0, 1, 60)[:, None], end - start
    for bend in (0, *[sign * size for size in _BENDS for sign in (1, -1)]):
        bulge = 2 * bend * share * (1 - share) * np.array([-up, across])
        points = _through(start + share * (end - start) + bulge, own)
        if not _is_in_box(points, others, _BERTH).any():
            yield Route(points, len(points) // 2, bulge[30] if bend else np.array([0.01, 1.0]))
    # Boxes stand on a grid, so the lanes between its rows and columns are always free.
    forwards = np.sign(across) or 1.0
    for shift, side in itertools.product((0, 0.2, -0.2, 0.4, -0.4), (1, -1)):
        lane = start[1] + side * (SPACING[1] / 2 + shift)
        turn = end[0] - forwards * (SPACING[0] / 2 + shift)
        corners = [start, (start[0] + 0.5 * forwards, lane), (turn, lane)]
        corners += [(turn, end[1] + 0.3 * np.sign(lane - end[1])), end]
        points = _through(np.array(corners), own)
        yield Route(points, len(points) // 2, np.array([0.01, side]))
