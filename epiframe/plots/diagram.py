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
from epiframe.plots.routes import BOX, SPACING, Points, Route, find_routes

_ACROSS, _DOWN = SPACING
_WIDTH, _HEIGHT = BOX
_MOST_LETTERS = 18  # that fit between two boxes


def draw_diagram(definition: Definition, ax: Axes | None) -> Axes:
    """Draw compartments in the order of the disease, from left to right."""
    if not definition.compartments:
        raise ModelError(f"{definition.title} has no compartments to draw.")
    legs = definition.legs
    arrows = [(subject(f.source)[0], subject(f.target)[0], _wording(n, f)) for n, f in legs.items()]
    places = _places(list(definition.compartments), [arrow[:2] for arrow in arrows])
    routes = find_routes(places, arrows)
    spread = np.ptp(list(places.values()), axis=0) + np.array([2.6, 3.2])
    drawn = np.vstack([*places.values(), *[route.points for route in routes.values()]])
    spread = np.maximum(spread, np.ptp(drawn, axis=0) + 1.6)
    ax = style.axes(ax, tuple(np.minimum(0.8 * spread, 30)))
    looks = zip(definition.compartments.values(), style.line_styles(len(places)), strict=True)
    for compartment, look in looks:
        _draw_box(ax, compartment, places[str(compartment.name)], look["color"])
    for place, flow in enumerate(legs.values()):
        _draw_arrow(ax, flow, arrows[place][2], routes[place])
    ax.margins(0.08)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    axes = " and ".join(
        f"{axis.name} ({len(axis.labels)} groups)" for axis in definition.strata.axes
    )
    style.label(ax, title=f"{definition.title}, by {axes}" if axes else definition.title)
    return ax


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


def _draw_box(ax: Axes, compartment: Compartment, centre: Points, colour: ColorType) -> None:
    corner = centre - np.array([_WIDTH, _HEIGHT]) / 2
    box = FancyBboxPatch(
        tuple(corner),
        _WIDTH,
        _HEIGHT,
        boxstyle="round,pad=0,rounding_size=0.12",
        facecolor=(*colour, 0.18),
        edgecolor=colour,
        linewidth=1.5,
        linestyle="-" if compartment.alive else "--",
    )
    ax.add_patch(box)
    name, has_label = str(compartment.name), compartment.label is not None
    size = min(13.0, 110 / len(name))
    texts = [ax.text(centre[0], centre[1] + 0.1 * has_label, name, size=size, weight="bold")]
    if has_label:
        label = str(compartment.label)
        texts.append(
            ax.text(centre[0], centre[1] - 0.18, label, size=min(8, 120 / (len(label) + 1)))
        )
    for text in texts:
        text.set(ha="center", va="center")
    style.as_plain_text(*texts)


def _draw_arrow(ax: Axes, flow: Flow, wording: str, route: Route) -> None:
    colour = "#d55e00" if isinstance(flow, Infection) else "0.3"
    ax.add_artist(
        FancyArrowPatch(path=Path(route.corners), arrowstyle="-|>", mutation_scale=14, color=colour)
    )
    across, up = route.name_along
    angle = (math.degrees(math.atan2(up, across)) + 90) % 180 - 90
    x, y = route.name_for(wording)
    text = ax.text(x, y, wording, size=8, color=colour, rotation=angle, rotation_mode="anchor")
    text.set(ha="center", va="center")
    style.as_plain_text(text)
    letters = route.lettering(wording)
    ax.update_datalim(np.vstack([route.points, letters + 0.15, letters - 0.15]))
