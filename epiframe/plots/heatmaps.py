"""Heat maps: of an outcome over two varied values, and of a contact matrix."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from epiframe.plots import style

_MOST_CELLS_WRITTEN = 64
_MOST_TICKS = 20


def draw_heatmap(table: pd.DataFrame, meaning: str, ax: Axes | None) -> Axes:
    """Draw a table with its first row at the bottom, and its axes named after its own."""
    ax = style.axes(ax, (7.0, 5.2))
    values = table.to_numpy(dtype=float)
    figures = np.vectorize(style.short_text)(values) if values.size <= _MOST_CELLS_WRITTEN else None
    sns.heatmap(
        np.ma.masked_invalid(values).filled(np.nan),
        ax=ax,
        cmap="viridis",
        annot=figures,
        fmt="",
        annot_kws={"size": 8},
        cbar_kws={"format": FuncFormatter(style.plain_number)},
    )
    ax.invert_yaxis()
    for axis, labels in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        places = np.arange(0, len(labels), -(-len(labels) // _MOST_TICKS))
        texts = [style.short_text(label) for label in labels[places]]
        is_crowded = axis is ax.xaxis and sum(map(len, texts)) > 55
        axis.set_ticks(
            places + 0.5, texts, rotation=90 * is_crowded, parse_math=False, usetex=False
        )
    style.label(ax, str(table.columns.name), str(table.index.name))
    colour_bar = ax.collections[-1].colorbar
    if colour_bar is not None:
        style.label(colour_bar.ax, y=meaning)
    return ax


def draw_contacts(matrix: pd.DataFrame, layer: object, ax: Axes | None) -> Axes:
    """Draw a contact matrix. A row is the person who makes the contacts."""
    axis = matrix.index.name
    named = matrix.rename_axis(index=f"{axis} of the person", columns=f"{axis} of their contacts")
    meaning = "Contacts per day" if layer is None else f"Contacts per day: {layer}"
    return draw_heatmap(named, meaning, ax)
