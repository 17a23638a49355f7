"""What all figures share."""

import itertools
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from epiframe.modeling.expressions.built_in import YEAR
from epiframe.plots.timeline import Timeline, periods_on, zone_on

SIZE = (8.0, 4.5)
# seaborn's colour-blind palette, with the colours that are easiest to tell apart first.
_ORDER = (0, 3, 2, 4, 1, 9, 7, 5, 6, 8)
_DASHES = ("-", "--", ":", "-.")
_MOST_LEGEND_ENTRIES = 24
_FLAT = 25  # a series this many times smaller than another cannot be read beside it
_MOST_CLOSE_UPS = 3
_LONG = 3 * YEAR
# For ticks that are years, months, days, hours, minutes and seconds apart.
_TICKS = ["%Y", "%b\n%Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_FIRST_TICKS = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
_CORNERS = ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]
# The names that each close-up is for, so that a second run can join the first there.
_CLOSE_UPS = weakref.WeakKeyDictionary[Axes, list[str]]()


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """Return the Axes given, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _by_size(series: Mapping[str, ArrayLike]) -> list[list[str]]:
    """Sort the series that would look flat beside the largest into sets of a like size."""
    sizes = {name: np.abs(np.asarray(values)) for name, values in series.items()}
    peaks = {name: x.max(where=np.isfinite(x), initial=0) for name, x in sizes.items()}
    sets, left = list[list[str]](), [name for name in peaks if peaks[name] > 0]
    while left:
        least = max(peaks[name] for name in left) / _FLAT if len(sets) < _MOST_CLOSE_UPS else 0
        sets.append([name for name in left if peaks[name] >= least])
        left = [name for name in left if peaks[name] < least]
    return sets[1:]


def with_close_ups(ax: Axes | None, series: Mapping[str, ArrayLike]) -> dict[Axes, list[str]]:
    """Say which series to draw on which Axes: all on the first, and small ones again below it."""
    if ax is not None:
        below = [] if ax in _CLOSE_UPS else [x for x in ax.figure.axes if x in _CLOSE_UPS]
        shown = {x: [name for name in series if name in _CLOSE_UPS[x]] for x in below}
        return {ax: list(series)} | {x: names for x, names in shown.items() if names}
    small = _by_size(series)
    if not (count := len(small)):
        return {axes(None): list(series)}
    _, (main, *close_ups) = plt.subplots(
        1 + count,
        figsize=(SIZE[0], SIZE[1] - 1 + 2 * count),
        height_ratios=[1.5] + [1] * count,
        sharex=True,
        layout="constrained",
    )
    plt.sca(main)  # for plt.title and the like
    _CLOSE_UPS.update(shown := dict(zip(close_ups, small, strict=True)))
    return {main: list(series)} | shown


def label_time_once(panels: Sequence[Axes]) -> None:
    """Leave the time axis's label on the lowest of some panels."""
    for ax in panels[:-1]:
        label(ax, x="")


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


def legend(
    ax: Axes,
    entries: Sequence[tuple[Artist, str]],
    title: str = "",
    optional: Sequence[tuple[Artist, str]] = (),
) -> None:
    """Add to the legend beside the Axes, where it hides nothing, and what else is new and fits."""
    earlier = ax.get_legend()
    if earlier is not None:
        labels = [text.get_text() for text in earlier.get_texts()]
        entries = [*zip(filter(None, earlier.legend_handles), labels, strict=False), *entries]
    new = [entry for entry in optional if entry[1] not in [text for _, text in entries]]
    entries = [*entries, *new] if len(entries) + len(new) <= _MOST_LEGEND_ENTRIES else entries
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
        return ticks[np.append(gaps > 0.8 * np.median(gaps), True)]


class _Years(MaxNLocator):
    """Ticks at round numbers of years, on an axis that counts in days."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        return np.asarray(super().tick_values(vmin / YEAR, vmax / YEAR)) * YEAR


def time_axis(ax: Axes, timeline: Timeline, most_ticks: int = 9) -> None:
    """Label the time axis, with dates if the run was given a start, or in years if it is long."""
    is_dated = timeline.is_dated_on(ax)
    if is_dated and periods_on(ax) is None:
        locator = _SpacedDates(zone_on(ax), minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        formatter = mdates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
            locator, zone_on(ax), formats=_TICKS, zero_formats=_FIRST_TICKS, offset_formats=_CORNERS
        )
        ax.xaxis.set_major_formatter(formatter)
    elif not is_dated and timeline.days[-1] > _LONG:
        ax.xaxis.set_major_locator(_Years(most_ticks, steps=[1, 2, 5, 10]))
        # The ticks carry their unit, so they stay true under any label that a user gives the axis.
        ax.xaxis.set_major_formatter(FuncFormatter(lambda day, _: f"{day / YEAR:.4g} y"))
    is_in_years = isinstance(ax.xaxis.get_major_locator(), _Years)
    ax.set_xlabel("Date" if is_dated else "Time (years)" if is_in_years else "Day")
    ax.margins(x=0)
