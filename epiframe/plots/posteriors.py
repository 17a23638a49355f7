"""Figures of a posterior: what it predicts of its data, and its unknowns in pairs."""

from collections.abc import Sequence
from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.typing import ColorType
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.hints import Panels
from epiframe.plots import style
from epiframe.plots.marks import mark_interventions
from epiframe.plots.studies import _panels
from epiframe.plots.timeline import Timeline

_BANDS = {0.95: 0.18, 0.5: 0.36}  # the opacity of each
_SKEWED = 30.0  # the ratio of the ends of a positive unknown, from which its axis is logarithmic
_BINS, _DOTS = 36, 4000


@attrs.frozen(eq=False)
class Predicted:
    """A series, and what is predicted of it."""

    name: str
    days: Floats
    data: Floats
    middle: Floats
    replicated: Floats  # the data that each draw predicts


def draw_predicted(series: Sequence[Predicted], timeline: Timeline, given: Panels | None) -> Any:
    """Draw each series' data over its predictive bands, in a panel of its own."""
    panels = _panels(given, len(series), (8.5, 1.2 + 3.0 * len(series)), stacked=True)
    colour = style.line_styles(1)[0]["color"]
    for ax, one in zip(panels, series, strict=True):
        x, bands = timeline.positions(one.days, ax), list[tuple[Any, str]]()
        for level, alpha in _BANDS.items():
            ends = np.quantile(one.replicated, [(1 - level) / 2, (1 + level) / 2], axis=0)
            looks = {"color": colour, "alpha": alpha}
            if len(x) > 1:
                band = ax.fill_between(x, *ends, linewidth=0, **looks)
            else:
                band = ax.vlines(x, *ends, linewidth=12, **looks)
            bands.insert(0, (band, f"{level:.0%} of predicted data"))
        (line,) = ax.plot(x, one.middle, color=colour, marker="_" if len(x) == 1 else None)
        points = ax.scatter(x, one.data, color="0.15", s=14 if len(x) < 150 else 5, zorder=3)
        entries = [(points, "data"), (line, "posterior median"), *bands]
        style.legend(ax, [*entries, *mark_interventions(ax, timeline)])
        style.time_axis(ax, timeline)
        ax.margins(x=0.02)
        style.label(ax, y=one.name)
        style.finish(ax)
    return panels[0] if len(panels) == 1 else panels


def draw_pairs(table: pd.DataFrame) -> NDArray[np.object_]:
    """Draw a histogram of each column, and below them a scatter of each pair's first rows."""
    count, colour = table.shape[1], style.line_styles(1)[0]["color"]
    side = float(np.clip(0.8 + 1.9 * count, 4.2, 14))
    _, panels = plt.subplots(
        count, count, figsize=(side, side), squeeze=False, layout="constrained"
    )
    values = table.to_numpy().T
    edges = [_edges(column) for column in values]
    for (row, column), ax in np.ndenumerate(panels):
        if column > row:
            ax.set_visible(False)
            continue
        if column == row:
            _draw_marginal(ax, values[row], edges[row][0], colour)
        else:
            ax.scatter(
                *values[[column, row], :_DOTS],
                s=4,
                color=colour,
                alpha=0.15,
                linewidths=0,
                rasterized=True,
            )
            ax.spines[["top", "right"]].set_visible(False)
            _scale(ax, "y", *edges[row])
            ax.tick_params(labelleft=column == 0)
            style.label(ax, y=None if column else str(table.columns[row]))
        _scale(ax, "x", *edges[column])
        ax.tick_params(labelbottom=row == count - 1, labelsize="small")
        style.label(ax, x=str(table.columns[column]) if row == count - 1 else None)
    return np.asarray(panels)


def _edges(values: Floats) -> tuple[Floats, bool]:
    """Choose bins that leave out the furthest draws. Tell whether they are on a log scale."""
    low, high = np.quantile(values, [0.001, 0.999])
    if low > 0 and high > _SKEWED * low and np.median(values) < low + (high - low) / 6:
        return np.geomspace(low, high, _BINS + 1), True
    margin = 0.03 * (high - low) or 0.01 * abs(low) or 1.0
    return np.linspace(low - margin, high + margin, _BINS + 1), False


def _draw_marginal(ax: Axes, values: Floats, edges: Floats, colour: ColorType) -> None:
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    ax.stairs(np.histogram(values, edges)[0], edges, fill=True, color=colour, alpha=0.55)
    ax.axvline(median, color="0.15", linewidth=1)
    for end in (low, high):
        ax.axvline(end, color="0.15", linewidth=0.8, linestyle=":")
    digits = (
        int(np.clip(2 + np.log10(max(abs(median), 1e-300) / max(high - low, 1e-300)), 2, 7)) + 1
    )
    texts = [style.plain_number(float(f"{x:.{digits}g}")) for x in (median, low, high)]
    ax.set_title("{}\n95%: {} to {}".format(*texts), fontsize="small")
    ax.set_yticks([])
    ax.spines[["top", "right", "left"]].set_visible(False)


def _scale(ax: Axes, name: str, edges: Floats, is_log: bool) -> None:
    ax.set(**{f"{name}scale": "log" if is_log else "linear", f"{name}lim": (edges[0], edges[-1])})
    getattr(ax, f"{name}axis").set(
        major_locator=LogLocator(numticks=4) if is_log else MaxNLocator(3),
        major_formatter=FuncFormatter(style.plain_number),
        minor_formatter=NullFormatter(),
    )
