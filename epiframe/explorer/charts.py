"""A chart of curves over time, with interventions shaded and their thresholds."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from bokeh import models
from bokeh.plotting import figure
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike

from epiframe.engine.evaluation import Floats
from epiframe.explorer import reports
from epiframe.explorer.curves import Curves, thinned
from epiframe.explorer.dials import Horizon
from epiframe.explorer.looks import FONT, Looks
from epiframe.plots import marks

_HEADROOM = 4  # a run that is compared with may be this many times higher before it is cut off
_MOST_NAMED = 12
# toLocaleString would be most of the time that a redraw takes.
_AS_NUMBER = r"""
const size = Math.abs(x), rounded = y => Number(y.toPrecision(6));
if (size && (size < 1e-4 || size >= 1e12)) return rounded(x).toExponential();
const thousands = size < compact_from ? 0 : Math.floor(Math.log10(size) / 3);
const [whole, ...decimals] = String(rounded(x / 1000 ** thousands)).split(".");
return [whole.replace(/\B(?=(\d{3})+$)/g, ","), ...decimals].join(".") + " KMB"[thousands].trim();
"""


@attrs.frozen(eq=False)
class Line:
    """A curve, or the outline of shades. Its label is only ever data, and so stays text."""

    label: str
    days: Floats
    values: Floats
    colour: str
    width: float = 2.5
    dash: str = "solid"
    alpha: float = 1.0
    is_present: bool = True  # False for one that is only compared with
    # Or "backdrop" for a curve without a tooltip, "shade", or the unseen "extent" of the axis.
    kind: str = "curve"

    @property
    def swatch(self) -> str:
        """The style of its entry in a legend."""
        if self.kind == "shade":
            width = "; width: 2px" if self.width else ""
            return f"background: {self.colour}; opacity: 0.5; height: 11px{width}"
        dash = "dotted" if self.dash == "dashdot" else self.dash
        return f"border-top: {max(self.width, 2)}px {dash} {self.colour}; opacity: {self.alpha}"


class Chart:
    """A plot and its legend. All that changes is one table, so the browser paints it once."""

    def __init__(self, name: str, horizon: Horizon, interventions: Sequence[str], looks: Looks):
        self._horizon, self._interventions = horizon, list(interventions)
        self.key, is_dated = looks.text(name=f"{name} key"), horizon.calendar.is_dated
        self.plot = plot = figure(
            x_axis_type="datetime" if is_dated else "linear",
            x_range=models.Range1d(*self._positions([0, horizon.end or 1])),
            tools="",
            toolbar_location=None,
            outline_line_color=None,
            min_border_left=48,
            min_border_right=14,
            **looks.of("plot"),
        )
        self._table = models.ColumnDataSource(self._columns([]), name=name)
        plot.extra_y_ranges = {"frame": models.Range1d(0, 1)}
        stroke = {"line_color": "colour", "line_width": "width"}
        fill = {"fill_color": "colour", "fill_alpha": "alpha", "y_range_name": "frame"}
        plot.patches(**self._rows("shade"), **stroke, **fill)
        _, curves = (
            plot.multi_line(**self._rows(kind), **stroke, line_dash="dash", line_alpha="alpha")
            for kind in ("backdrop", "curve")
        )
        extent = plot.multi_line(**self._rows("extent"), line_color=None)
        plot.y_range = models.DataRange1d(renderers=[extent], range_padding=0)
        self._add_hover(curves)
        self._style_axes()

    def _rows(self, kind: str) -> dict[str, Any]:
        view = models.CDSView(filter=models.GroupFilter(column_name="kind", group=kind))
        return {"xs": "xs", "ys": "ys", "source": self._table, "view": view}

    def _add_hover(self, curves: Any) -> None:
        is_dated = self._horizon.calendar.is_dated
        number = models.CustomJSHover(code="const x = value, compact_from = 1e99;" + _AS_NUMBER)
        when = "$snap_x{%d %b %Y}" if is_dated else "day $snap_x{0,0.[00]}"
        hover = models.HoverTool(
            renderers=[curves],
            tooltips=f"@label: <b>$snap_y{{number}}</b> on {when}",
            formatters={"$snap_y": number, "$snap_x": "datetime" if is_dated else "numeral"},
            line_policy="nearest",
            mode="vline",
        )
        self.plot.add_tools(hover)

    def _style_axes(self) -> None:
        plot, code = self.plot, "const x = tick, compact_from = 1e4;" + _AS_NUMBER
        plot.yaxis.formatter = models.CustomJSTickFormatter(code=code)
        if self._horizon.calendar.is_dated:
            plot.xaxis.formatter = models.DatetimeTickFormatter(days="%d %b\n%Y", months="%b\n%Y")
        else:
            plot.xaxis.axis_label = "Day"
        for axis in plot.axis:
            axis.update(minor_tick_line_color=None, axis_line_color="#b8c2cc")
            axis.update(major_tick_line_color="#b8c2cc", major_label_text_font=FONT)
            axis.update(axis_label_text_font_style="normal", axis_label_text_font=FONT)
            axis.update(axis_label_standoff=0, axis_label_text_font_size="12px")
        plot.grid.grid_line_color = "#edf0f4"

    def _positions(self, days: ArrayLike) -> Floats:
        """Place days on the axis. Bokeh counts dates in milliseconds, by the wall clock."""
        if not self._horizon.calendar.is_dated:
            return np.asarray(days, dtype=np.float64)
        first = self._horizon.calendar.wall_start.astype("datetime64[ms]").astype(np.int64)
        return np.asarray(first + 86_400_000 * np.asarray(days, dtype=np.float64))

    def show(self, lines: Sequence[Line], marked: Curves | None, *, named: Sequence[Line]) -> None:
        """Draw lines, the last on top, with the marks of a run. The legend names some of them."""
        own, others = (_extent([x.values for x in lines if x.is_present == k]) for k in (1, 0))
        largest = np.abs(own).max()
        reach = _HEADROOM * largest or np.inf
        thresholds = marked.timeline.thresholds if marked else ()
        near = [x.levels for x in thresholds if marks.is_within_reach(x, largest)]
        low, high = _extent([own, np.clip(others, -reach, reach), *near])
        margin = 0.06 * (high - low) or 1.0
        ends = np.array([low - margin * (low < 0), high + margin])
        extra = [*self._levels(marked), *self._shades(marked)] if marked else []
        extent = Line("", np.zeros(2), ends, "white", kind="extent")
        self._table.data = self._columns([extent, *extra, *lines])
        entries = {line.label: line.swatch for line in [*named, *extra[-_MOST_NAMED:]]}
        self.key.show(reports.key(entries.items()))

    def _colour(self, marked: Curves, place: int) -> str:
        """Colour an intervention by its switch, as the order of events moves with the sliders."""
        name, known = marked.interventions[place], self._interventions
        place = known.index(name) if name in known else len(known)
        return to_hex(marks.shade(place + 1))  # the first shade is grey, as the baseline is

    def _levels(self, marked: Curves) -> Iterator[Line]:
        for x in marked.timeline.thresholds:
            dash, colour = "dashed" if x.is_trigger else "dashdot", self._colour(marked, x.place)
            rows = [0, -1] if (x.levels == x.levels[0]).all() else slice(None)
            days = marked.timeline.days[rows]
            yield Line(x.label, days, x.levels[rows], colour, 1.5, dash, kind="backdrop")

    def _shades(self, marked: Curves) -> Iterator[Line]:
        """Outline each activation. Where they are too many, they go in strips above the data."""
        for name, spans, strip in marks.arranged(marked.timeline.spans):
            top, bottom, alpha = (
                (1, 0, 0.2) if strip is None else (*marks.ends_of_strip(strip), 1.0)
            )
            days = np.ravel([(x.start, x.start, x.end, x.end, np.nan) for x in spans])[:-1]
            heights = np.resize([bottom, top, top, bottom, np.nan], len(days))
            colour = self._colour(marked, spans[0].place)
            width = 1.5 * all(x.end <= x.start for x in spans)
            yield Line(name, days, heights, colour, width, alpha=alpha, kind="shade")

    def _columns(self, drawn: Sequence[Line]) -> dict[str, Any]:
        points = [
            (x.days, x.values) if x.kind == "shade" else thinned(x.days, x.values) for x in drawn
        ]
        looks = ("label", "colour", "width", "dash", "alpha", "kind")
        return {name: [getattr(line, name) for line in drawn] for name in looks} | {
            "xs": [self._positions(days) for days, _ in points],
            "ys": [np.where(np.isfinite(values), values, np.nan) for _, values in points],
        }


def _extent(arrays: Sequence[Floats]) -> Floats:
    """Return the lowest and the highest of some finite values and 0."""
    values = np.concatenate([np.zeros(1), *arrays])
    values = values[np.isfinite(values)]
    return np.array([values.min(), values.max()])
