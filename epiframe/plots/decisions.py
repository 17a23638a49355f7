"""The figure of a decision: acceptability curves, and the value of information."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epiframe.errors import ModelError
from epiframe.hints import FloatSeries, Panels
from epiframe.plots import style

_MOST_MARKED = 15  # prices, below which a curve is shown as the few points that it is
_HALO: dict[str, Any] = {
    "color": "0.82",
    "lw": 7,
    "zorder": 1,
    "marker": "o",
    "mew": 0,
    "solid_capstyle": "round",
}


def draw_decision(
    acceptability: pd.DataFrame,
    best: pd.Series,
    evpi: FloatSeries,
    effect: str,
    given: Panels | None,
) -> Axes:
    """Draw each scenario's chance of being best by price, and on a second panel the EVPI."""
    if given is None:
        _, given = plt.subplots(
            2, figsize=(8.5, 6.2), height_ratios=(3, 2), sharex=True, layout="constrained"
        )
    panels: list[Axes] = list(np.asarray(given).ravel())
    if len(panels) not in (1, 2):
        raise ModelError("ax is one Axes for the acceptability, or two with the EVPI.")
    marks: dict[str, Any] = {"marker": "o", "markersize": 4} if len(best) <= _MOST_MARKED else {}
    _draw_curves(panels[0], acceptability.sort_index(), best.sort_index(), marks)
    for ax in panels[1:]:
        ax.plot(evpi.sort_index(), color="0.2", **marks)
        ax.fill_between(evpi.index.sort_values(), evpi.sort_index(), color="0.2", alpha=0.1, lw=0)
        ax.set_ylim(0, 1.08 * evpi.max() or 1)
        style.label(ax, y="Expected value of\nperfect information")
    for ax in panels:
        ax.margins(x=0.02 if marks else 0)
        style.finish(ax, x_is_number=True)
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    is_stacked = len(panels) == 2 and panels[0].get_shared_x_axes().joined(*panels)
    for ax in panels[int(is_stacked) :]:
        style.label(ax, x=f"Willingness to pay for each unit of {effect} averted")
    if is_stacked:
        panels[0].figure.align_ylabels(panels)
    return panels[0]


def _draw_curves(
    ax: Axes, acceptability: pd.DataFrame, best: pd.Series, marks: dict[str, Any]
) -> None:
    prices, entries = acceptability.index.to_numpy(), []
    styles = style.line_styles(len(acceptability.columns))
    for (name, shares), looks in zip(acceptability.items(), styles, strict=True):
        (line,) = ax.plot(prices, shares.to_numpy(), **looks | marks)
        entries.append((line, style.key_text(name)))
        # The frontier is a halo on each curve, so that it jumps where the best choice changes.
        frontier = np.where([x == name for x in best], shares, np.nan)
        (shade,) = ax.plot(prices, frontier, **_HALO, markersize=11 if marks else 6)
    style.legend(ax, [*entries, (shade, "highest expected\nnet benefit")])
    style.label(ax, y="Probability of being the best choice")
    ax.set_ylim(-0.03, 1.03)
