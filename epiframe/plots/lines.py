"""Trajectories over time."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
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
from epiframe.plots.marks import mark_interventions, mark_thresholds, threshold_entries
from epiframe.plots.timeline import Threshold, Timeline

_MOST_PANELS = 36
_MOST_ENTRIES_BESIDE_PANEL = 8

TimelineFor = Callable[[Sequence[int]], Timeline]  # of a panel, given its columns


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
            n: str(c.label)
            for n, c in (definition.compartments | definition.variables).items()
            if c.label is not None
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


def draw_series(table: pd.DataFrame, timeline_for: TimelineFor, wording: Wording, ax: Any) -> Any:
    """Draw the columns of a table over time. Columns by group get a panel for each group.

    Otherwise one Axes has every line, and is returned. A new figure repeats below it those that
    are too small to read there.
    """
    names = list(table.columns.get_level_values(0).unique())
    if table.columns.nlevels > 1 and not isinstance(ax, Axes):
        return _draw_panels(table, timeline_for, wording, ax)
    if table.columns.nlevels > 1:
        prefixes = {name: f"{wording.label(name)}, " if len(names) > 1 else "" for name in names}
        lines = list(enumerate(prefixes[key[0]] + style.key_text(key[1:]) for key in table.columns))
    else:
        lines = wording.lines(names)
    panels = style.with_close_ups(ax, {name: table[name] for name in names})
    main, *close_ups = panels
    lines = _unused(lines, main)
    enlarged = {wording.label(name) for panel in close_ups for name in panels[panel]}
    for panel, own in panels.items():
        columns = np.flatnonzero(table.columns.get_level_values(0).isin(own)).tolist()
        timeline = timeline_for(columns)
        readable = [
            x for x in timeline.thresholds if panel is not main or x.watched not in enlarged
        ]
        timeline = attrs.evolve(timeline, thresholds=readable)
        drawn, marks = _draw_panel(panel, table, {k: lines[k] for k in columns}, timeline)
        entries = drawn + marks if panel is main else drawn
        style.legend(panel, entries, optional=threshold_entries(readable))
        style.label(panel, y=wording.unit(own))
    style.label_time_once(list(panels))
    return main


def _draw_panel(
    ax: Axes,
    table: pd.DataFrame,
    lines: Mapping[int, tuple[int, str]],
    timeline: Timeline,
    most_ticks: int = 9,
) -> tuple[list[tuple[Artist, str]], list[tuple[Artist, str]]]:
    """Draw some columns. Return the legend's entries for them, and for the interventions."""
    x, entries = timeline.positions(timeline.days, ax), list[tuple[Artist, str]]()
    for column, (place, label) in lines.items():
        looks = style.line_styles(1, place)[0]
        (line,) = ax.plot(x, table.iloc[:, column].to_numpy(), gid=f"style{place}", **looks)
        line.set_label(label)
        entries.append((line, label))
    mark_thresholds(ax, timeline)
    marks = mark_interventions(ax, timeline)
    style.time_axis(ax, timeline, most_ticks)
    style.finish(ax)
    return entries, marks


def _draw_panels(
    table: pd.DataFrame, timeline_for: TimelineFor, wording: Wording, given: Panels | None
) -> NDArray[np.object_]:
    names = list(table.columns.get_level_values(0).unique())
    count = len(table.columns) // len(names)
    panels = _new_panels(count) if given is None else np.asarray(given).ravel()
    if len(panels) < count:
        raise ModelError(f"There are {count} groups to draw, but only {len(panels)} Axes.")
    across, thresholds, by_name = _panels_across(count), list[Threshold](), dict[str, Artist]()
    for group, ax in enumerate(panels[:count]):
        columns = range(group, len(table.columns), count)
        lines = dict(zip(columns, _unused(wording.lines(names), ax), strict=True))
        timeline = timeline_for(columns)
        drawn, marks = _draw_panel(ax, table, lines, timeline, most_ticks=5)
        by_name.update({name: mark for mark, name in marks})
        thresholds += timeline.thresholds
        keys = zip(table.columns.names[1:], table.columns[group][1:], strict=True)
        style.label(ax, title=", ".join(f"{axis} {label}" for axis, label in keys))
        style.label(ax, y=wording.unit(names) if group % across == 0 else "")
        if group + across < count:
            style.label(ax, x="")
        if group == across - 1:
            entries = drawn
    entries += [(mark, name) for name, mark in by_name.items()]
    style.legend(panels[across - 1], entries, optional=threshold_entries(thresholds))
    if given is None and count > across:
        _make_room_for_legend(panels[across - 1])
    return panels[:count]


def _make_room_for_legend(ax: Any) -> None:
    """Let a legend run down the side of all the rows, or the layout would stretch its own."""
    legend = ax.get_legend()
    if legend is not None and len(legend.get_texts()) > _MOST_ENTRIES_BESIDE_PANEL:
        legend.set_in_layout(False)
        share = legend.get_window_extent().width / ax.figure.bbox.width
        ax.figure.set_figwidth(ax.figure.get_figwidth() * (1 + share))
        ax.figure.get_layout_engine().set(rect=(0, 0, 0.99 / (1 + share), 1))
        # Notebooks crop a figure to what is in its layout, which must reach past the legend.
        ax.figure.text(1, 0.5, " ", ha="right")


def _unused(lines: list[tuple[int, str]], ax: Axes) -> list[tuple[int, str]]:
    """Move lines on to free styles: a second run on the same Axes must not look like the first."""
    taken, moved = {line.get_gid() for line in ax.lines}, []
    for wanted, label in lines:
        place = next(place for place in itertools.count(wanted) if f"style{place}" not in taken)
        taken.add(f"style{place}")
        moved.append((place, label))
    return moved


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
