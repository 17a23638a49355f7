"""Phase portraits: trajectories against each other."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from epiframe.engine.evaluation import Floats
from epiframe.hints import Keyed
from epiframe.plots import style


def draw_phase(
    paths: Keyed[Hashable, Sequence[tuple[ArrayLike, ArrayLike]]],
    titles: tuple[str, str],
    legend_title: str,
    ax: Axes | None,
    *,
    is_graded: bool = False,
) -> Axes:
    """Draw families of paths in a plane. A lone path has a dot at its start and an arrow."""
    ax = style.axes(ax, (6.5, 5.0))
    entries, count = [], len(paths)
    looks = style.graded_styles(count) if is_graded else style.line_styles(count, len(ax.lines))
    for (key, family), look in zip(paths.items(), looks, strict=True):
        for path in family:
            x, y = (np.asarray(values, dtype=float) for values in path)
            (line,) = ax.plot(x, y, alpha=max(len(family) ** -0.5, 0.25), **look)
        entries.append((line, style.key_text(key)))
        if len(family) == 1:
            ax.scatter(x[:1], y[:1], color=look["color"], s=18, zorder=3)
            _draw_arrow(ax, x[np.isfinite(x + y)], y[np.isfinite(x + y)], look["color"])
    style.label(ax, *titles)
    style.finish(ax, x_is_number=True)
    if len(entries) > 1:
        style.legend(ax, entries, legend_title)
    return ax


def _draw_arrow(ax: Axes, x: Floats, y: Floats, colour: ColorType) -> None:
    if len(x) < 2:
        return
    lengths = np.hypot(np.diff(x) / (np.ptp(x) or 1), np.diff(y) / (np.ptp(y) or 1)).cumsum()
    if lengths[-1] > 0:
        k = int(np.searchsorted(lengths, 0.4 * lengths[-1]))
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
        ax.annotate("", (x[k + 1], y[k + 1]), (x[k], y[k]), arrowprops=arrow, size=16)
