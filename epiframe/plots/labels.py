"""Where the names of a diagram's arrows stand: each beside its own, and on top of nothing."""

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from numpy.typing import NDArray
from scipy.spatial import KDTree

UNIT = 54  # typographic points in a unit of the diagram
FONT_SIZE = 8
_LINE = 1.25 * FONT_SIZE / UNIT
_SLACK = 1.1  # a screen rounds each letter to whole pixels
_BERTH = 0.05  # left round a name
_GRAIN = 0.08  # between the points that stand for an area, so that no name fits between them
_HEAD = 0.06  # half the width of an arrow's head
_NEAR = 0.3  # a name that is further from its arrow has a line to it
_SLIDES = (0, -0.1, 0.1, -0.2, 0.2, -0.3, 0.3, -0.4, 0.4)  # as shares of the arrow
_LEVEL = np.array([1.0, 0.0])

Points = NDArray[np.float64]  # x and y, along the last axis


@attrs.frozen(eq=False)
class Area:
    """A rectangle, whose width runs in the direction `along`."""

    centre: Points
    size: Points
    along: Points = _LEVEL

    @property
    def sides(self) -> Points:
        """The directions of its width and of its height."""
        return np.array([self.along, _square_to(self.along)])

    @property
    def points(self) -> Points:
        """Points all over it."""
        grid = np.meshgrid(*[np.linspace(-x / 2, x / 2, int(x / _GRAIN) + 2) for x in self.size])
        return np.asarray(self.centre + np.reshape(grid, (2, -1)).T @ self.sides)

    def distances(self, points: Points) -> NDArray[np.float64]:
        """Return how far outside it each of some points is."""
        beyond = np.abs((points - self.centre) @ self.sides.T) - self.size / 2
        return np.asarray(np.hypot(*np.maximum(beyond, 0).T))


@attrs.frozen(eq=False)
class Route:
    """The points of an arrow, and the point and the side at which its name would best stand."""

    points: Points
    named_at: int
    outwards: Points
    is_level: bool = False  # its name does not turn with it

    def name(self, size: Points, at: int | None = None, side: int = 1, gap: float = 0) -> Area:
        """Set a name beside a point of the arrow: by default, in its best place."""
        at = self.named_at if at is None else at
        along = self.points[min(at + 1, len(self.points) - 1)] - self.points[max(at - 1, 0)]
        along /= np.hypot(*along)
        aside = _square_to(along)
        aside *= side * np.copysign(1, aside @ self.outwards)
        if self.is_level and (at, side) == (self.named_at, 1):
            aside = self.outwards
        area = Area(self.points[at], size, _LEVEL if self.is_level else along)
        reach = np.abs(area.sides @ aside) @ size / 2 + _BERTH + _HEAD / 2 + gap
        return attrs.evolve(area, centre=area.centre + reach * aside)

    def names(self, size: Points) -> Iterator[tuple[float, Area]]:
        """Yield ever worse places for a name, each with how much worse it is."""
        last = len(self.points) - 1
        ats = dict.fromkeys(min(max(self.named_at + round(x * last), 0), last) for x in _SLIDES)
        for step in itertools.count():
            for (rank, at), side in itertools.product(enumerate(ats), (1, -1)):
                worse = step + (rank + (side < 0) / 2) / len(ats)
                yield worse, self.name(size, at, side, 0.06 * step**1.5)

    @property
    def ink(self) -> Points:
        """The points of the arrow, with the corners of its head."""
        back = self.points[-3:][0] - self.points[-1]
        back *= 2 * _HEAD / np.hypot(*back)
        corners = self.points[-1] + back + np.outer((-0.5, 0.5), _square_to(back))
        return np.vstack([self.points, corners])


def size_of(name: str) -> Points:
    """Measure a name as it will be written."""
    font, lines = FontProperties(size=FONT_SIZE), name.split("\n")
    widths = [text_to_path.get_text_width_height_descent(x, font, ismath=False)[0] for x in lines]
    return np.array([_SLACK * max(widths) / UNIT, _LINE * len(lines)])


def place_names(
    routes: Sequence[Route], names: Sequence[str], boxes: Sequence[Area]
) -> list[tuple[Area, Points | None]]:
    """Place each arrow's name, with the ends of a line to its arrow if it could be another's."""
    inks = [route.ink for route in routes]
    taken, placed = np.vstack([*inks, *[box.points for box in boxes]]), []
    for place, (route, name) in enumerate(zip(routes, names, strict=True)):
        others = np.vstack([np.empty((0, 2)), *inks[:place], *inks[place + 1 :]])
        area, is_plain = _clearest(route, size_of(name), KDTree(taken), others)
        nearest = route.points[area.distances(route.points).argmin()]
        edge = area.points[np.hypot(*(area.points - nearest).T).argmin()]
        placed.append((area, None if is_plain else np.array([nearest, edge])))
        taken = np.vstack([taken, area.points])
    return placed


def _clearest(route: Route, size: Points, taken: KDTree, others: Points) -> tuple[Area, bool]:
    """Find the best free place, and tell whether a name there is plainly this arrow's."""
    free: list[tuple[float, Area]] = []
    for worse, area in route.names(size):
        if free and worse > free[0][0] + 2:  # being plain is worth only so much distance
            break
        nearby = taken.data[taken.query_ball_point(area.centre, np.hypot(*size) / 2 + _BERTH)]
        if (area.distances(nearby) > _BERTH).all():
            own = area.distances(route.points).min()
            if own < area.distances(others).min(initial=_NEAR):
                return area, True
            free.append((worse, area))
    return free[0][1], False


def _square_to(direction: Points) -> Points:
    return np.array([-direction[1], direction[0]])
