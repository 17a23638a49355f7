"""What all figures share."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter

from epiframe.plots.timeline import Timeline, periods_on, zone_on

SIZE = (8.0, 4.5)
# seaborn's colour-blind palette, with the colours that are easiest to tell apart first.
_ORDER = (0, 3, 2, 4, 1, 9, 7, 5, 6, 8)
_DASHES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 24
# For ticks that are years, months, days, hours, minutes and seconds apart.
_TICKS = ["%Y", "%b\n%Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_FIRST_TICKS = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
_CORNERS = ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """Return the Axes given, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def line_styles(count: int, skip: int = 0) -> list[dict[str, Any]]:
    """Choose a colour for each line, and dashes once the colours run out."""
    palette = sns.color_palette("colorblind")
    pairs = itertools.cycle(itertools.product(_DASHES, _ORDER))
    chosen = itertools.islice(pairs, skip, skip + count)
    return [{"color": palette[place], "linestyle": dashes} for dashes, place in chosen]


def graded_styles(count: int) -> list[dict[str, Any]]:
    """Choose colours for lines that have an order."""
    return [{"color": colour} for colour in sns.color_palette("viridis", count)]


def as_plain_text(*texts: Text) -> None:
    """Keep users' text from being read as markup."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Label the axes that are given a text."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            as_plain_text(setter(text))


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "") -> None:
    """Add to the legend beside the Axes, where it hides nothing."""
    earlier = ax.get_legend()
    if earlier is not None:
        labels = [text.get_text() for text in earlier.get_texts()]
        entries = [*zip(filter(None, earlier.legend_handles), labels, strict=False), *entries]
    if not 0 < len(entries) <= _MOST_LEGEND_ENTRIES:
        return
    # The texts are set afterwards, or matplotlib would drop any that starts with an underscore.
    box = ax.legend(
        [handle for handle, _ in entries],
        ["entry"] * len(entries),
        title=title,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1.0, 1.0),
        alignment="left",
    )
    for text, (_, wording) in zip(box.get_texts(), entries, strict=True):
        text.set_text(wording)
    as_plain_text(box.get_title(), *box.get_texts())


def plain_number(value: float, _: object = None) -> str:
    """Write a tick or a cell without an offset or a needless exponent."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 and value == round(value) else f"{value:g}"


def short_text(value: object) -> str:
    """Write a varied value for a legend or a tick."""
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


def key_text(key: object) -> str:
    """Write a label, or a tuple of them."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def finish(ax: Axes, *, x_is_number: bool = False) -> None:
    """Give Axes a light grid, and ticks that read as plain numbers."""
    sns.despine(ax=ax)
    ax.grid(visible=True, color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis) if x_is_number else (ax.yaxis,):
        if axis.get_scale() == "linear":
            axis.set_major_formatter(FuncFormatter(plain_number))


class _SpacedDates(mdates.AutoDateLocator):
    """Date ticks restart each month; this drops one, like the 31st, that would crowd the 1st."""

    def __call__(self) -> Any:
        ticks = np.asarray(super().__call__())  # type: ignore[no-untyped-call]
        if len(ticks) < 2:
            return ticks
        gaps = np.diff(ticks)
        return ticks[np.append(gaps > 0.6 * np.median(gaps), True)]


def time_axis(ax: Axes, timeline: Timeline, most_ticks: int = 9) -> None:
    """Label the time axis, with dates if the run was given a start."""
    is_dated = timeline.is_dated_on(ax)
    if is_dated and periods_on(ax) is None:
        locator = _SpacedDates(zone_on(ax), minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        formatter = mdates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
            locator, zone_on(ax), formats=_TICKS, zero_formats=_FIRST_TICKS, offset_formats=_CORNERS
        )
        ax.xaxis.set_major_formatter(formatter)
    ax.set_xlabel("Date" if is_dated else "Day")
    ax.margins(x=0)
