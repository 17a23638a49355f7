"""Interventions on a time axis: when they were on, and the thresholds that they watch."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from epiframe.plots.timeline import Span, Threshold, Timeline

_SHADES = ("0.45", "#ca9161", "#56b4e9", "#cc78bc", "#029e73")
_HATCHES = ("", "//", "\\\\", "..")
_MOST_MARKS = 12  # of each kind, drawn across the data
_MOST_STRIPS = 5
_STRIP = 0.025  # as a share of the height
_MOST_THRESHOLDS_NAMED = 6


def shade(place: int) -> str:
    """Choose an intervention's colour."""
    return _SHADES[place % len(_SHADES)]


def mark_interventions(ax: Axes, timeline: Timeline) -> list[tuple[Artist, str]]:
    """Shade each activation, or draw a line for one without length. Return legend entries.

    Where there would be too many, the most frequent go in strips above the data.
    """
    entries = []
    for name, spans, strip in arranged(timeline.spans):
        if strip is not None:
            mark = _draw_strip(ax, spans, timeline, strip)
        else:
            mark, *_ = [_draw_across(ax, span, timeline) for span in spans]
        mark.set_label(name)
        entries.append((mark, name))
    return entries


def arranged(spans: Sequence[Span]) -> Iterator[tuple[str, list[Span], int | None]]:
    """Yield each intervention's name and spans, and the row of its strip if it must go in one."""
    by_name: dict[str, list[Span]] = {}
    for span in spans:
        by_name.setdefault(span.name, []).append(span)
    crowded = _crowded_among(by_name)
    for name, own in by_name.items():
        yield name, own, crowded.index(name) % _MOST_STRIPS if name in crowded else None


def ends_of_strip(row: int) -> tuple[float, float]:
    """Return the top and the bottom of a strip, as shares of the height."""
    return 1 - _STRIP * row, 1 - _STRIP * (row + 0.75)


def _crowded_among(by_name: dict[str, list[Span]]) -> list[str]:
    """Name those that must leave the data for the rest to fit. Equally frequent ones go alike."""
    kinds = {name: any(x.end > x.start for x in spans) for name, spans in by_name.items()}

    def marks_up_to(name: str) -> int:
        counts = [len(spans) for other, spans in by_name.items() if kinds[other] == kinds[name]]
        return sum(count for count in counts if count <= len(by_name[name]))

    return [name for name in by_name if marks_up_to(name) > _MOST_MARKS]


def _draw_across(ax: Axes, span: Span, timeline: Timeline) -> Artist:
    start, end = timeline.positions([span.start, span.end], ax)
    colour = shade(span.place)
    if span.end <= span.start:
        return ax.axvline(start, color=colour, linestyle=":", linewidth=1.3, zorder=0.6)
    mark = ax.axvspan(start, end, facecolor=colour, edgecolor=colour, alpha=0.18, lw=0)
    mark.set(hatch=_HATCHES[span.place % len(_HATCHES)], zorder=0.6)
    return mark


def _draw_strip(ax: Axes, spans: Sequence[Span], timeline: Timeline, row: int) -> Artist:
    days = np.ravel([(span.start, span.end) for span in spans])
    ends = np.reshape(ax.convert_xunits(timeline.positions(days, ax)), (-1, 2))  # type: ignore[no-untyped-call]
    top, bottom = ends_of_strip(row)
    strip = PolyCollection(
        [[(start, bottom), (start, top), (end, top), (end, bottom)] for start, end in ends],
        color=shade(spans[0].place),
        linewidth=0.6,
        transform=ax.get_xaxis_transform(),
    )
    ax.add_collection(strip, autolim=False)
    room = _STRIP * (row + 2.2)
    ax.set_ymargin(max(ax.margins()[1], room / (1 - 2 * room)))  # type: ignore[index]
    return strip


def mark_thresholds(ax: Axes, timeline: Timeline) -> None:
    """Draw the levels at which interventions are triggered and released."""
    x, (low, high) = timeline.positions(timeline.days, ax), ax.dataLim.intervaly
    for threshold in timeline.thresholds:
        line = _line_for(threshold)
        line.set_data(x, threshold.levels)
        if is_within_reach(threshold, max(abs(low), abs(high))):
            ax.add_line(line)
        else:
            ax.add_artist(line)


def is_within_reach(threshold: Threshold, largest: float) -> bool:
    """Tell whether an axis should make room for a threshold, which must not flatten the data."""
    return bool((np.abs(threshold.levels) <= 2 * largest).all())


def threshold_entries(thresholds: Sequence[Threshold]) -> list[tuple[Artist, str]]:
    """Return the legend's entries for thresholds: each by name or, if they are many, each kind."""
    named = {threshold.label: threshold for threshold in thresholds}
    if len(named) > _MOST_THRESHOLDS_NAMED:
        named = {threshold.kind: threshold for threshold in thresholds}
    return [(_line_for(threshold), label) for label, threshold in named.items()]


def _line_for(threshold: Threshold) -> Line2D:
    return Line2D(
        [],
        [],
        color=shade(threshold.place),
        linestyle="--" if threshold.is_trigger else "-.",
        linewidth=1.0,
        zorder=1.5,
        label=threshold.label,
    )
