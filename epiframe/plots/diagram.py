"""A model as boxes and arrows."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.typing import ColorType

from epiframe.errors import ModelError
from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.parts import Compartment, Flow, Infection
from epiframe.plots import style
from epiframe.plots.labels import FONT_SIZE, UNIT, Area, Points, Route, place_names
from epiframe.plots.routes import BOX, SPACING, find_routes

_ACROSS, _DOWN = SPACING
_WIDTH, _HEIGHT = BOX
_MOST_LETTERS = 18  # that fit between two boxes
_MARGIN = 0.3
_UNDER_HEAD = 4  # points of a route
_FRAME = np.array([0.2, 0.5])  # inches round the Axes, with the title
_LEAST, _MOST = np.array([3.5, 1.5]), 30  # inches


def draw_diagram(definition: Definition, ax: Axes | None) -> Axes:
    """Draw compartments in the order of the disease, from left to right."""
    if not definition.compartments:
        raise ModelError(f"{definition.title} has no compartments to draw.")
    legs = definition.legs
    arrows = [(subject(f.source)[0], subject(f.target)[0], _wording(n, f)) for n, f in legs.items()]
    places = _places(list(definition.compartments), [arrow[:2] for arrow in arrows])
    routes = find_routes(places, arrows)
    boxes = [Area(centre, BOX) for centre in places.values()]
    names = place_names(routes, [wording for *_, wording in arrows], boxes)
    areas = [*boxes, *[area for area, _ in names]]
    drawn = np.vstack([area.points for area in areas] + [route.points for route in routes])
    low, high = drawn.min(axis=0) - _MARGIN, drawn.max(axis=0) + _MARGIN
    ax, scale = _axes_for(high - low, ax)
    looks = zip(definition.compartments.values(), style.line_styles(len(places)), strict=True)
    for compartment, look in looks:
        _draw_box(ax, compartment, places[str(compartment.name)], look["color"], scale)
    for flow, arrow, route, name in zip(legs.values(), arrows, routes, names, strict=True):
        colour = "#d55e00" if isinstance(flow, Infection) else "0.3"
        _draw_arrow(ax, route, colour, scale)
        _draw_name(ax, arrow[2], name, colour, scale)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect("equal")
    ax.set_axis_off()
    axes = " and ".join(
        f"{axis.name} ({len(axis.labels)} groups)" for axis in definition.strata.axes
    )
    style.label(ax, title=f"{definition.title}, by {axes}" if axes else definition.title)
    return ax


def _axes_for(extent: Points, ax: Axes | None) -> tuple[Axes, float]:
    """Return the Axes, and by how much letters and heads must shrink to keep their places in it."""
    wanted = extent * UNIT / 72
    room = np.clip(wanted, _LEAST, _MOST) if ax is None else np.divide(ax.bbox.size, ax.figure.dpi)
    return style.axes(ax, tuple(room + _FRAME)), min(1.0, *(room / wanted))


def _places(names: list[str], links: list[tuple[str, str]]) -> dict[str, Points]:
    """Put each compartment one column after the latest that leads to it."""
    columns: dict[str, int] = {}
    places: dict[str, Points] = {}
    for name in names:
        before = [source for source, target in links if target == name and source in columns]
        columns[name] = max([columns[source] + 1 for source in before], default=0)
        row = min([round(-places[source][1] / _DOWN) for source in before], default=0)
        taken = {
            round(-y / _DOWN) for other, (_, y) in places.items() if columns[other] == columns[name]
        }
        while row in taken:
            row += 1
        places[name] = np.array([columns[name] * _ACROSS, -row * _DOWN])
    return places


def _wording(name: str, flow: Flow) -> str:
    if flow.stages == 1:
        return name
    stages = f"({flow.stages} stages)"
    return (" " if len(name + stages) < _MOST_LETTERS else "\n").join([name, stages])


def _draw_box(
    ax: Axes, compartment: Compartment, centre: Points, colour: ColorType, scale: float
) -> None:
    corner = centre - np.array([_WIDTH, _HEIGHT]) / 2
    box = FancyBboxPatch(
        tuple(corner),
        _WIDTH,
        _HEIGHT,
        boxstyle="round,pad=0,rounding_size=0.12",
        facecolor=(*colour, 0.18),
        edgecolor=colour,
        linewidth=1.5 * scale,
        linestyle="-" if compartment.alive else "--",
    )
    ax.add_patch(box)
    name, has_label = str(compartment.name), compartment.label is not None
    size = scale * min(13.0, 110 / len(name))
    texts = [ax.text(centre[0], centre[1] + 0.1 * has_label, name, size=size, weight="bold")]
    if has_label:
        label = str(compartment.label)
        texts.append(
            ax.text(centre[0], centre[1] - 0.18, label, size=scale * min(8, 120 / (len(label) + 1)))
        )
    for text in texts:
        text.set(ha="center", va="center")
    style.as_plain_text(*texts)


def _draw_arrow(ax: Axes, route: Route, colour: str, scale: float) -> None:
    # A head is aimed by the last two points, which must be further apart than it is long.
    path = Path(np.vstack([route.points[:-_UNDER_HEAD], route.points[-1]]))
    arrow = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=14 * scale, color=colour)
    arrow.set_linewidth(scale)
    ax.add_artist(arrow)


def _draw_name(
    ax: Axes, wording: str, placed: tuple[Area, Points | None], colour: str, scale: float
) -> None:
    area, leader = placed
    (x, y), (across, up) = area.centre, area.along
    angle = (math.degrees(math.atan2(up, across)) + 90) % 180 - 90
    text = ax.text(x, y, wording, size=FONT_SIZE * scale, color=colour, rotation=angle)
    text.set(ha="center", va="center", rotation_mode="anchor")
    style.as_plain_text(text)
    if leader is not None:
        ax.plot(*leader.T, color=colour, linewidth=0.7 * scale, linestyle=":")
