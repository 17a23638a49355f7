"""Figures of many runs: bands, convergence, fits and sensitivity."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.hints import Panels
from epiframe.plots import style
from epiframe.plots.lines import Wording
from epiframe.plots.marks import mark_interventions
from epiframe.plots.timeline import Timeline


@attrs.frozen(eq=False)
class Band:
    """A line, and the range around it."""

    label: str
    days: Floats
    middle: Floats
    low: Floats
    high: Floats
    name: str = ""  # of what it measures
    place: int = 0  # bands with the same place look alike


@attrs.frozen
class Key:
    """How to read the lines of a figure."""

    heading: str = ""
    is_graded: bool = False  # whether their places have an order


def _draw_band(ax: Axes, band: Band, timeline: Timeline, looks: Mapping[str, Any]) -> Artist:
    x = timeline.positions(band.days, ax)
    if (band.high > band.low).any():
        ax.fill_between(x, band.low, band.high, color=looks["color"], alpha=0.2, linewidth=0)
    (line,) = ax.plot(x, band.middle, **looks)
    line.set_label(band.label)
    return line


def draw_bands(
    bands: Sequence[Band], timeline: Timeline, wording: Wording, key: Key, ax: Axes | None
) -> Axes:
    """Draw medians over time, each with its central 95%. Small ones are repeated below."""
    names = list(dict.fromkeys(band.name for band in bands))
    middles = {name: [band.middle for band in bands if band.name == name] for name in names}
    panels = style.with_close_ups(ax, middles)
    ax = next(iter(panels))
    count = 1 + max(band.place for band in bands)
    looks = style.graded_styles(count) if key.is_graded else style.line_styles(count, len(ax.lines))
    if len(bands) > count:
        looks = [look | {"linewidth": 0.9, "alpha": 0.8} for look in looks]
    is_spread = any((band.high > band.low).any() for band in bands)
    heading = "\n".join(filter(None, ["Median and central 95%" * is_spread, key.heading]))
    for panel, own in panels.items():
        entries = {
            band.place: (_draw_band(panel, band, timeline, looks[band.place]), band.label)
            for band in bands
            if band.name in own
        }
        named = [entries[place] for place in sorted(entries) if entries[place][1]]
        style.legend(panel, named, heading if panel is ax else "")
        style.time_axis(panel, timeline)
        style.label(panel, y=wording.unit(own))
        style.finish(panel)
    style.label_time_once(list(panels))
    return ax


def _panels(
    given: Panels | None, count: int, size: tuple[float, float], *, stacked: bool = False
) -> NDArray[np.object_]:
    if given is None:
        shape = (count, 1) if stacked else (1, count)
        return np.ravel(plt.subplots(*shape, figsize=size, layout="constrained")[1])
    if np.asarray(given).size != count:
        raise ModelError(f"This figure has {count} panels, so ax must be {count} Axes.")
    return np.asarray(given).ravel()


def draw_convergence(table: pd.DataFrame, given: Panels | None) -> NDArray[np.object_]:
    """Draw error against the step or, if none is fixed, the tolerance; and against the work."""
    panels = _panels(given, 2, (10.0, 4.2))
    table, first_title = table.reset_index("dt"), "Step, dt (days)"
    if table["dt"].isna().all() and "tolerance" in table:
        table, first_title = table.assign(dt=table["tolerance"]), "Tolerance, rtol"
    # A class's tolerances are one curve, as a solver's steps are.
    names = table.index.str.replace(r"\(rtol=.*\)", "", regex=True)
    solvers = list(names.unique())
    entries = []
    for name, looks in zip(solvers, style.line_styles(len(solvers)), strict=True):
        rows = table[names == name]
        rows = rows[np.isfinite(rows["error"]) & (rows["error"] > 0)]
        orders, overdrawn = rows["order"].dropna(), rows[rows["overdrawn"]]
        for ax, x in zip(panels, (rows["dt"], rows["evaluations"]), strict=True):
            (line,) = ax.plot(x, rows["error"], marker="o", markersize=4, **looks)
            if "monte_carlo_error" in rows:
                (noise,) = ax.plot(x, rows["monte_carlo_error"], color="0.4", linestyle=":")
            ax.scatter(
                np.asarray(x)[rows["overdrawn"]], overdrawn["error"], marker="x", s=70, c="k"
            )
        wording = f"{name}, order {orders.median():.1f}" if len(orders) else name
        if "tolerance" in rows and rows["tolerance"].notna().any():
            ends = dict.fromkeys(f"{x:g}" for x in rows["tolerance"].iloc[[0, -1]])
            wording += f", rtol {' to '.join(ends)}"
            _name_tolerances(panels[1], rows, looks["color"])
        entries.append((line, wording))
    if "monte_carlo_error" in table:
        entries.append((noise, "Monte Carlo error"))
    if table["overdrawn"].any():
        entries.append((panels[1].collections[-1], "overdrawn"))
    for ax, title in zip(panels, (first_title, "Evaluations of the rates"), strict=True):
        if any(np.isfinite(line.get_xdata()).any() for line in ax.lines):
            ax.set(xscale="log", yscale="log")
        style.label(ax, title, "Largest error, as a share of the population")
        style.finish(ax)
    panels[0].set_xticks(table["dt"].dropna().unique())
    panels[0].xaxis.set(
        major_formatter=FuncFormatter(lambda dt, _: f"{dt:.3g}"), minor_formatter=NullFormatter()
    )
    work = panels[1].xaxis
    if work.get_scale() == "log" and table["evaluations"].max() < 100 * table["evaluations"].min():
        work.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        work.set_major_formatter(FuncFormatter(style.plain_number))
    style.legend(panels[1], entries)
    return panels


def _name_tolerances(ax: Axes, rows: pd.DataFrame, colour: object) -> None:
    looks = {"xytext": (4, 3), "textcoords": "offset points", "fontsize": "x-small"}
    for rtol, work, error in rows[["tolerance", "evaluations", "error"]].to_numpy():
        ax.annotate(f"{rtol:g}", (work, error), color=colour, **looks)  # type: ignore[arg-type]


def draw_fit(
    fitted: Mapping[str, tuple[Band, Floats]], timeline: Timeline, given: Panels | None
) -> Any:
    """Draw each series' data, its fit and its band, in a panel of its own."""
    panels = _panels(given, len(fitted), (8.5, 1.2 + 3.0 * len(fitted)), stacked=True)
    for ax, (name, (band, observed)) in zip(panels, fitted.items(), strict=True):
        line = _draw_band(ax, band, timeline, style.line_styles(1)[0])
        shade = [(ax.collections[-1], "95% of predicted data")] if ax.collections else []
        points = ax.scatter(
            timeline.positions(band.days, ax), observed, color="0.15", s=14, zorder=3
        )
        style.legend(
            ax, [(points, "data"), (line, "fit"), *shade, *mark_interventions(ax, timeline)]
        )
        style.time_axis(ax, timeline)
        ax.margins(x=0.02)
        style.label(ax, y=name)
        style.finish(ax)
    return panels[0] if len(panels) == 1 else panels


def draw_sensitivity(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw Sobol indices as bars with their intervals, the most influential on top."""
    ax = style.axes(ax, (7.5, 1.4 + 0.6 * len(table)))
    table, places, entries = table.sort_values("total_order"), np.arange(len(table)), []
    kinds = (("first_order", "alone", 0.18), ("total_order", "with interactions", -0.18))
    for (column, wording, shift), looks in zip(kinds, style.line_styles(2), strict=True):
        bars = ax.barh(places + shift, table[column], height=0.34, color=looks["color"])
        ax.hlines(places + shift, table[f"{column}_low"], table[f"{column}_high"], color="0.15")
        entries.append((bars[0], f"{column.replace('_', ' ')}: {wording}"))
    ax.set_yticks(places, list(map(str, table.index)), parse_math=False, usetex=False)
    style.label(ax, "Share of the outcome's variance, with 95% interval")
    style.legend(ax, entries)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
