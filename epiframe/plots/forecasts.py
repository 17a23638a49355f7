"""The figure of a forecast: the data, and a fan of quantiles for each scenario."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from epiframe.dates import Calendar
from epiframe.engine.evaluation import Floats
from epiframe.hints import Panels
from epiframe.plots import style
from epiframe.plots.studies import _panels
from epiframe.plots.timeline import Timeline

_BANDS = {"95%": (0, 4, 0.16), "50%": (1, 3, 0.3)}  # the rows of each one's ends, and its opacity
_PAST = {"color": "0.5"}
_MOST_WITH_BOTH_BANDS = 3


@attrs.frozen(eq=False)
class Fan:
    """The quantiles 0.025, 0.25, 0.5, 0.75 and 0.975, by level and day."""

    days: Floats
    quantiles: Floats


@attrs.frozen(eq=False)
class Panel:
    """A series: its data, what was fitted to them, and what each scenario expects."""

    name: str
    data: Floats
    past: Fan
    futures: Mapping[Hashable, Fan]


def draw_forecast(series: Sequence[Panel], calendar: Calendar, given: Panels | None) -> Any:
    """Draw each series in a panel of its own."""
    panels = _panels(given, len(series), (8.5, 1.2 + 3.0 * len(series)), stacked=True)
    for ax, one in zip(panels, series, strict=True):
        past, count = one.past, len(one.futures)
        timeline = Timeline(calendar, np.append(past.days, next(iter(one.futures.values())).days))
        bands = list(_BANDS)[: 2 if count <= _MOST_WITH_BOTH_BANDS else 1]
        x = timeline.positions(past.days, ax)
        points = ax.scatter(x, one.data, color="0.15", s=14 if len(x) < 150 else 5, zorder=3)
        entries = [(points, "data"), (_draw_fan(ax, x, past.quantiles, bands, _PAST), "fitted")]
        for (name, fan), looks in zip(one.futures.items(), style.line_styles(count), strict=True):
            # Each fan opens from the last fitted row.
            onward = timeline.positions(np.append(past.days[-1], fan.days), ax)
            quantiles = np.hstack([past.quantiles[:, -1:], fan.quantiles])
            label = "forecast" if count == 1 and name == "baseline" else style.key_text(name)
            entries += [(_draw_fan(ax, onward, quantiles, bands, looks), label)] * len(fan.days[:1])
        shades = np.cumsum([_BANDS[band][2] for band in bands])
        for band, alpha in reversed(list(zip(bands, shades, strict=True))):
            entries.append(
                (Patch(alpha=alpha, linewidth=0, color="0.5"), f"{band} of predicted data")
            )
        ax.axvline(x[-1], color="0.4", linewidth=0.8, linestyle=":")
        style.legend(ax, entries)
        style.time_axis(ax, timeline)
        ax.margins(x=0.02)
        style.label(ax, y=one.name)
        style.finish(ax)
    style.label_time_once(list(panels))
    return panels[0] if len(panels) == 1 else panels


def _draw_fan(
    ax: Axes, x: Any, quantiles: Floats, bands: Sequence[str], looks: Mapping[str, Any]
) -> Artist:
    for low, high, alpha in (_BANDS[band] for band in bands):
        ax.fill_between(x, *quantiles[[low, high]], color=looks["color"], alpha=alpha, linewidth=0)
    return ax.plot(x, quantiles[2], **looks)[0]
