"""The page: controls, charts and reports for one session, as Bokeh models."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models
from matplotlib.colors import to_hex

from epiframe.explorer import reports
from epiframe.explorer.charts import Chart, Line
from epiframe.explorer.controls import Controls
from epiframe.explorer.curves import Curves, curves_of
from epiframe.explorer.looks import ACCENT, ACCURATE, BASELINE, Looks
from epiframe.explorer.runs import Run, reporting
from epiframe.explorer.script import Script
from epiframe.explorer.session import Group, Session
from epiframe.model import Model, definition_of
from epiframe.plots import style
from epiframe.plots.lines import Wording

_SETTLING_MS = 2  # a redraw waits this long for the moves that queued up during the last one
_DASHES = {"-": "solid", "--": "dashed", ":": "dotted", "-.": "dashdot"}
_DOWNLOAD = """
const [name, text] = cb_obj.tags;
const link = document.createElement("a");
link.href = URL.createObjectURL(new Blob([text], {type: "text/csv;charset=utf-8"}));
link.download = name;
link.click();
setTimeout(() => URL.revokeObjectURL(link.href), 60000);
"""
_COPY = """
const page = new DOMParser().parseFromString(code.html, "text/html");
navigator.clipboard.writeText(page.body.textContent);
"""


class Page:
    """Everything that one tab shows. `root` goes in a document."""

    def __init__(self, session: Session, script: Script) -> None:
        self._session, self._script, self._looks = session, script, (looks := Looks())
        exploration, self._pending, self._downloads = session.exploration, list[Any](), 0
        self._download_failure = ""
        self._wording = Wording.of(exploration.definition)
        self._curves = functools.lru_cache(maxsize=8)(self._evaluate)
        self._controls = Controls(session, looks, self._redraw_soon)
        self._focus, self._overview = (
            Chart(name, exploration.horizon, list(exploration.rules), looks)
            for name in ("focus", "overview")
        )
        self._texts = texts = {
            name: looks.text(classes={"tiles": "cards", "failure": "over"}.get(name, ""), name=name)
            for name in ("tiles", "failure", "notes", "outcomes", "events", "python")
        }
        frames = {name: text.frame for name, text in texts.items()}
        self._pin = self._button("Pin as baseline", session.pin, button_type="primary")
        self._download = self._button("Download CSV", self._send_csv)
        self._download.js_on_change("tags", models.CustomJS(code=_DOWNLOAD))
        buttons = looks.bar(self._pin, self._button("Reset", session.reset), self._download)
        copy = models.Button(label="Copy", **looks.of(stretches=False))
        copy.js_on_click(models.CustomJS(args={"code": texts["python"].content}, code=_COPY))
        focus = [self._choosers(), self._focus.plot, self._focus.key.frame, frames["failure"]]
        boxes = [
            [frames["outcomes"]],
            [*self._legend(), self._overview.plot, self._overview.key.frame],
            *[[frames["events"]]] * bool(exploration.rules),
            [looks.bar(looks.heading("In Python", "grow"), copy), frames["python"]],
        ]
        head = looks.bar(looks.text(_heading(exploration.model), "grow").frame, buttons)
        head.css_classes, buttons.sizing_mode = ["bar", "head"], None
        grid = looks.column(
            "grid",
            head,
            frames["tiles"],
            looks.column("box chart", *focus),
            looks.column("side", *self._controls.boxes),
            looks.column("rest", frames["notes"], *[looks.column("box", *box) for box in boxes]),
        )
        self.root = looks.column("page", grid)
        self.redraw()

    def _button(self, label: str, act: Callable[[], None], **options: Any) -> models.Button:
        def clicked(event: object) -> None:
            act()
            self.redraw()

        looks = self._looks.of(stretches=False)
        button = models.Button(label=label, name=label, **looks, **options)
        button.on_click(clicked)
        return button

    def _choosers(self) -> models.Row:
        """Make the menus of what the first chart shows, and of whom both do."""
        exploration = self._session.exploration
        quantities: dict[Any, str] = {x: self._title(x) for x in exploration.quantities}
        groups: dict[Group, str] = {None: "Everyone"}
        for axis in exploration.definition.strata.axes:
            groups |= {(axis.name, label): f"{axis.name}: {label}" for label in axis.labels}
        menus = {"quantity": quantities} | ({"group": groups} if len(groups) > 1 else {})
        return self._looks.bar(*[self._menu(name, titles) for name, titles in menus.items()])

    def _menu(self, attribute: str, titles: dict[Any, str]) -> models.Select:
        def chosen(attr: str, old: str, new: str) -> None:
            setattr(self._session, attribute, list(titles)[int(new)])
            self._redraw_soon()

        options: Any = [(str(place), title) for place, title in enumerate(titles.values())]
        menu = models.Select(options=options, value="0", name=attribute, **self._looks.of("grow"))
        menu.html_attributes = {"role": "group", "aria-label": f"The {attribute} to draw"}
        menu.on_change("value", chosen)
        return menu

    def _title(self, quantity: str) -> str:
        if quantity in self._wording.flows:
            return self._wording.unit([quantity])
        label = self._wording.label(quantity)
        return quantity if label == quantity else f"{label} ({quantity})"

    def _legend(self) -> list[models.UIElement]:
        """Make the heading of the second chart, and a box to tick for each of its lines."""
        definition = self._session.exploration.definition
        names = list(definition.compartments or definition.variables)
        styles = style.line_styles(len(names))
        self._styles = [(to_hex(x["color"]), _DASHES[x["linestyle"]]) for x in styles]
        self._ticked = models.CheckboxGroup(
            labels=[self._wording.label(name) for name in names],
            active=list(range(len(names))),
            inline=True,
            name="compartments",
            **self._looks.of("legend"),
        )
        colours = [
            f"label:nth-child({place}) {{ accent-color: {colour}; }}"
            for place, (colour, _) in enumerate(self._styles, start=1)
        ]
        self._ticked.stylesheets.append("\n".join(colours))
        self._ticked.on_change("active", lambda attr, old, new: self._redraw_soon())
        title = "Compartments" if definition.compartments else "Variables"
        return [self._looks.heading(title), self._ticked]

    def _send_csv(self) -> None:
        self._session.update()
        with reporting() as report:
            self._downloads += 1  # so that the same table can be asked for twice
            self._download.tags = ["epiframe.csv", self._session.csv(), self._downloads]
        self._download_failure = report.failure

    def _redraw_soon(self) -> None:
        """Redraw once for a burst of moves. In a notebook, Panel gathers them itself."""
        document = self.root.document
        if document is None or document.session_context is None:
            self.redraw()
            return
        while self._pending:
            document.remove_timeout_callback(self._pending.pop())
        self._pending.append(document.add_timeout_callback(self._redraw_now, _SETTLING_MS))

    def _redraw_now(self) -> None:
        self._pending.clear()
        self.redraw()

    def redraw(self) -> None:
        """Run the settings, and show all that follows from them."""
        session = self._session
        session.update()
        self._controls.show()
        with reporting() as drawing:
            self._draw_overview()
            self._draw_focus()
        if drawing.error:
            self._focus.show([], None, named=[])
        failure = session.current.report.failure or self._download_failure or drawing.failure
        code = reports.tag("pre", self._script.of(session), "scroll")
        texts = {
            "tiles": reports.tiles(session),
            "failure": reports.failure(failure),
            "notes": reports.notes(list(dict.fromkeys(session.notes + drawing.warnings))),
            "outcomes": reports.outcomes(session),
            "events": reports.events(session),
            "python": code,
        }
        for name, text in texts.items():
            self._texts[name].show(text)
        self._pin.disabled = self._download.disabled = session.current.result is None
        self._download_failure = ""

    def _evaluate(self, run: Run | None, quantity: str | None, group: Group) -> Curves | None:
        if run is None or run.result is None:
            return None
        expression = None if quantity is None else self._session.exploration.quantities[quantity]
        return curves_of(run.result, expression, group)

    def _three(self, quantity: str | None) -> list[Curves | None]:
        """Evaluate the present run, the baseline if it is another, and the accurate run."""
        session = self._session
        is_apart = session.baseline.settings != session.current.settings
        runs = [session.current, session.baseline if is_apart else None, session.accurate]
        return [self._curves(run, quantity, session.group) for run in runs]

    def _draw_focus(self) -> None:
        session, lines = self._session, []
        now, baseline, accurate = self._three(session.quantity)
        if now and accurate:
            exact = np.interp(
                now.timeline.days, accurate.timeline.days, accurate.values[0], right=np.nan
            )
            gaps = np.abs(now.values[0] - exact)
            gap = reports.number(gaps.max(where=np.isfinite(gaps), initial=0))
            title = f"{session.accurate_title} (up to {gap} away)"
            lines.append(_line(title, accurate, 0, ACCURATE, width=7))
        if baseline:
            is_bare = session.exploration.rules and not session.is_pinned
            title = "Baseline (no interventions)" if is_bare else "Baseline"
            lines.append(
                _line(title, baseline, 0, BASELINE, width=2, dash="dotted", is_present=False)
            )
        if now:
            lines.append(_line("Now", now, 0, ACCENT))
        self._focus.show(lines, now, named=lines[::-1])

    def _draw_overview(self) -> None:
        kinds: list[tuple[str, dict[str, Any]]] = [
            ("", {"width": 2}),
            ("baseline", {"width": 1.5, "dash": "dotted", "alpha": 0.8, "is_present": False}),
            (self._session.accurate_title.lower(), {"width": 7, "dash": "solid", "alpha": 0.2}),
        ]
        runs, lines, named = self._three(None), list[Line](), []
        for curves, (kind, looks) in zip(runs, kinds, strict=True):
            if curves is None:
                continue
            for place in sorted(self._ticked.active):
                (colour, dash), label = self._styles[place], self._ticked.labels[place]
                title = f"{label} ({kind})" if kind else label
                own = {"dash": dash, "kind": "backdrop" if kind else "curve"} | looks
                lines.insert(0, _line(title, curves, place, colour, **own))
            named.append(_line(kind.capitalize() or "Now", curves, 0, BASELINE, **looks))
        self._overview.show(lines, runs[0], named=named)


def _line(label: str, curves: Curves, row: int, colour: str, **looks: Any) -> Line:
    return Line(label, curves.timeline.days, curves.values[row], colour, **looks)


def _heading(model: Model) -> str:
    about = "" if type(model) is Model else (type(model).__doc__ or "").strip().partition("\n")[0]
    return reports.tag("h1", definition_of(model).title) + reports.tag("p", about, "quiet")
