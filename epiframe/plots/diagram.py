"""A model as boxes and arrows."""

import collections
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.typing import ColorType
from numpy.typing import NDArray

from epiframe.modeling.definition import Definition, subject
from epiframe.modeling.parts import Compartment, Flow, Infection
from epiframe.plots import style

_ACROSS, _DOWN = 2.7, 2.0  # between the centres of boxes, in units of about 0.8 inch
_WIDTH, _HEIGHT = 1.3, 0.7
_STUB = 0.75  # the length of an arrow from or to the outside
_ABOVE_STUB = np.array([0, 0.14])  # from its far end to its name

Point = NDArray[np.float64]  # x and y


def draw_diagram(definition: Definition, ax: Axes | None) -> Axes:
    """Draw compartments in the order of the disease, from left to right."""
    links = {n: (subject(f.source)[0], subject(f.target)[0]) for n, f in definition.flows.items()}
    places = _places(list(definition.compartments), list(links.values()))
    spread = np.ptp(list(places.values()), axis=0) + np.array([2.6, 3.2])
    ax = style.axes(ax, tuple(np.minimum(0.8 * spread, 30)))
    looks = zip(definition.compartments.values(), style.line_styles(len(places)), strict=True)
    boxes = {c.name: _draw_box(ax, c, places[str(c.name)], look["color"]) for c, look in looks}
    has_exits = not all(target for _, target in links.values())
    drawn = collections.Counter[tuple[str, str]]()
    for name, (source, target) in links.items():
        repeat, flow = drawn[source, target], definition.flows[name]
        drawn[source, target] += 1
        if source and target:
            start, end = places[source], places[target]
            is_clear = 0 < end[0] - start[0] <= _ACROSS or _is_clear(start, end, places)
            passes_exits = has_exits and start[0] - end[0] > 1.5 * _ACROSS
            bend = 0.0 if is_clear and not repeat else -0.3 - 0.2 * (repeat + passes_exits)
        else:
            outwards = np.array([0.45 * repeat, -1.0 if source else 1.0])
            edge = places[source or target] + outwards * _HEIGHT / 2
            far = edge + outwards * _STUB * (1 + 0.3 * repeat)
            (start, end), bend = (edge, far) if source else (far, edge), 0.0
        ends = (boxes[source], boxes[target]) if source and target else (None, None)
        _draw_arrow(ax, flow, (start, end), bend, ends)
    ax.margins(0.08)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    axes = " and ".join(
        f"{axis.name} ({len(axis.labels)} groups)" for axis in definition.strata.axes
    )
    style.label(ax, title=f"{definition.title}, by {axes}" if axes else definition.title)
    return ax


def _places(names: list[str], links: list[tuple[str, str]]) -> dict[str, Point]:
    """Put each compartment one column after the latest that leads to it."""
    columns: dict[str, int] = {}
    places: dict[str, Point] = {}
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


def _is_clear(start: Point, end: Point, places: dict[str, Point]) -> bool:
    """Tell whether a straight arrow would run forwards and pass through no other box."""
    along = start + np.linspace(0, 1, 50)[:, None] * (end - start)
    near = [
        (np.abs(along - place) < (_WIDTH * 0.6, _HEIGHT * 0.7)).all(1).any()
        for place in places.values()
    ]
    return bool(end[0] > start[0] and sum(near) <= 2)


def _draw_box(
    ax: Axes, compartment: Compartment, centre: Point, colour: ColorType
) -> FancyBboxPatch:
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
    return box


def _draw_arrow(ax: Axes, flow: Flow, path: tuple[Point, Point], bend: float, boxes: Any) -> None:
    start, end = path
    colour = "#d55e00" if isinstance(flow, Infection) else "0.3"
    arrow = FancyArrowPatch(
        tuple(start),
        tuple(end),
        patchA=boxes[0],
        patchB=boxes[1],
        connectionstyle=f"arc3,rad={bend}",
        arrowstyle="-|>",
        mutation_scale=14,
        color=colour,
    )
    ax.add_artist(arrow)
    across, up = end - start
    middle = (start + end) / 2 + 0.5 * bend * np.array([up, -across])
    angle = (math.degrees(math.atan2(up, across)) + 90) % 180 - 90
    is_stub = boxes[0] is None
    if is_stub:
        is_import = flow.source is None
        middle, angle = (start + _ABOVE_STUB if is_import else end - _ABOVE_STUB), 0
    wording = f"{flow.name} ({flow.stages} stages)" if flow.stages > 1 else str(flow.name)
    text = ax.text(
        middle[0], middle[1], wording, size=8, color=colour, rotation=angle, rotation_mode="anchor"
    )
    is_below = bend != 0 and across < 0
    text.set(ha="center", va="center" if is_stub else "top" if is_below else "bottom")
    style.as_plain_text(text)
    ax.update_datalim([start, end, middle + 0.2, middle - 0.2])
