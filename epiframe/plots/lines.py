"""Trajectories over time."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from epiframe.errors import ModelError
from epiframe.hints import Panels
from epiframe.modeling.definition import Definition
from epiframe.plots import style
from epiframe.plots.timeline import Timeline

_MOST_PANELS = 36
_SHADES = ("0.45", "#ca9161", "#56b4e9", "#cc78bc", "#029e73")
_HATCHES = ("", "//", "\\\\", "..")


@attrs.frozen
class Wording:
    """What figures call the parts of a model."""

    labels: Mapping[str, str]
    compartments: Collection[str]
    flows: Collection[str]

    @staticmethod
    def of(definition: Definition) -> "Wording":
        """Read the labels of a model."""
        labels = {
            n: str(c.label) for n, c in definition.compartments.items() if c.label is not None
        }
        return Wording(labels, definition.compartments, definition.flows)

    def label(self, name: str) -> str:
        """Name a line."""
        return self.labels.get(name, name)

    def lines(self, names: Sequence[str]) -> list[tuple[int, str]]:
        """Give each line a style and a label. A compartment has the same in every figure."""
        own = {name: place for place, name in enumerate(self.compartments) if name in names}
        others = (place for place in itertools.count() if place not in own.values())
        return [(own[name] if name in own else next(others), self.label(name)) for name in names]

    def unit(self, names: Sequence[str]) -> str:
        """Name the axis that some lines share."""
        if all(name in self.compartments for name in names):
            return "People" if len(names) > 1 else self.label(names[0])
        if all(name in self.flows for name in names):
            return "People per day" if len(names) > 1 else f"{names[0]} (people per day)"
        return "Value" if len(names) > 1 else names[0]


def draw_line(ax: Axes, x: Any, y: Any, **looks: Any) -> Artist:
    """Draw points in their order, as they are."""
    # seaborn would put day numbers through the axis's converter, which takes them for dates.
    return ax.plot(x, np.asarray(y), **looks)[0]


def draw_series(table: pd.DataFrame, timeline: Timeline, wording: Wording, ax: Any) -> Any:
    """Draw the columns of a table over time. Columns by group get a panel for each group."""
    names = list(table.columns.get_level_values(0).unique())
    if table.columns.nlevels > 1 and not isinstance(ax, Axes):
        return _draw_panels(table, timeline, wording, ax)
    ax = style.axes(ax)
    if table.columns.nlevels > 1:
        prefixes = {name: f"{wording.label(name)}, " if len(names) > 1 else "" for name in names}
        lines = list(enumerate(prefixes[key[0]] + style.key_text(key[1:]) for key in table.columns))
    else:
        lines = wording.lines(names)
    style.legend(ax, _draw_panel(ax, table, lines, timeline))
    style.label(ax, y=wording.unit(names))
    return ax


def _draw_panel(
    ax: Axes,
    table: pd.DataFrame,
    lines: list[tuple[int, str]],
    timeline: Timeline,
    most_ticks: int = 9,
) -> list[tuple[Artist, str]]:
    x, taken, entries = (
        timeline.positions(timeline.days, ax),
        {line.get_gid() for line in ax.lines},
        [],
    )
    for column, (wanted, label) in enumerate(lines):
        # A second run drawn on the same Axes must not look like the first.
        place = next(place for place in itertools.count(wanted) if f"style{place}" not in taken)
        taken.add(f"style{place}")
        line = draw_line(
            ax, x, table.iloc[:, column], gid=f"style{place}", **style.line_styles(1, place)[0]
        )
        line.set_label(label)
        entries.append((line, label))
    entries += mark_interventions(ax, timeline)
    style.time_axis(ax, timeline, most_ticks)
    style.finish(ax)
    return entries


def mark_interventions(ax: Axes, timeline: Timeline) -> list[tuple[Artist, str]]:
    """Shade each activation, or draw a line for one without length. Return legend entries."""
    order: dict[str, int] = {}
    entries: dict[str, Artist] = {}
    for span in timeline.spans:
        place = order.setdefault(span.name, len(order))
        colour, hatch = _SHADES[place % len(_SHADES)], _HATCHES[place % len(_HATCHES)]
        start, end = timeline.positions([span.start, span.end], ax)
        mark: Artist
        if span.end > span.start:
            mark = ax.axvspan(start, end, facecolor=colour, edgecolor=colour, alpha=0.18, lw=0)
            mark.set(hatch=hatch, zorder=0.6)
        else:
            mark = ax.axvline(start, color=colour, linestyle=":", linewidth=1.3, zorder=0.6)
        if entries.setdefault(span.name, mark) is mark:
            mark.set_label(span.name)
    return [(mark, name) for name, mark in entries.items()]


def _draw_panels(
    table: pd.DataFrame, timeline: Timeline, wording: Wording, given: Panels | None
) -> NDArray[np.object_]:
    names = list(table.columns.get_level_values(0).unique())
    count = len(table.columns) // len(names)
    panels = _new_panels(count) if given is None else np.asarray(given).ravel()
    if len(panels) < count:
        raise ModelError(f"There are {count} groups to draw, but only {len(panels)} Axes.")
    across = _panels_across(count)
    for group, ax in enumerate(panels[:count]):
        entries = _draw_panel(
            ax, table.iloc[:, group::count], wording.lines(names), timeline, most_ticks=5
        )
        keys = zip(table.columns.names[1:], table.columns[group][1:], strict=True)
        style.label(ax, title=", ".join(f"{axis} {label}" for axis, label in keys))
        style.label(ax, y=wording.unit(names) if group % across == 0 else "")
        if group + across < count:
            style.label(ax, x="")
        if group == across - 1:
            style.legend(ax, entries)
    return panels[:count]


def _panels_across(count: int) -> int:
    return math.ceil(math.sqrt(count)) if count > 3 else count


def _new_panels(count: int) -> NDArray[np.object_]:
    if count > _MOST_PANELS:
        raise ModelError(
            f"{count} groups are too many for a panel each. Draw them on one Axes with ax=, or "
            "select some: result.plot(\"I.sel(age='65+')\")."
        )
    across = _panels_across(count)
    down = math.ceil(count / across)
    size = (3.2 * across + 1.5, 2.3 * down + 0.7)
    _, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
    panels = grid.ravel()
    for unused in panels[count:]:
        unused.remove()
    return panels
