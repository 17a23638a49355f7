"""The sliders and switches. Each changes a session's settings, and is set from them in turn."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
from bokeh import models

from epiframe.errors import ModelError
from epiframe.explorer import reports
from epiframe.explorer.dials import Dial, shown
from epiframe.explorer.looks import ACCENT, Looks, Text
from epiframe.explorer.session import Session


@attrs.frozen
class _DialRow:
    """A slider, which counts a dial's stops, and a box that shows or takes any value."""

    box: models.TextInput
    slider: models.Slider
    remark: Text
    column: models.Column


class Controls:
    """The boxes of controls for one session. `on_change` is told whenever one is used."""

    def __init__(self, session: Session, looks: Looks, on_change: Callable[[], None]) -> None:
        self._session, self._looks, self._on_change = session, looks, on_change
        self._rows, self._is_setting = dict[Dial, _DialRow](), False
        self._switches = dict[str, tuple[models.Switch, models.Column]]()
        exploration = session.exploration
        self.boxes = [self._intervention(name) for name in exploration.rules]
        if exploration.model_dials:
            self.boxes.append(self._box("Parameters", *map(self._row, exploration.model_dials)))
        self._solver = models.Select(
            options=list(exploration.menu.kinds),
            name="solver",
            html_attributes={"role": "group", "aria-label": "Solver"},
            **looks.of(),
        )
        self._listen(self._solver, "value", self._choose_solver)
        dials = [*exploration.menu.dials.values(), exploration.seed]
        self.boxes.append(self._box("Solver", self._solver, *map(self._row, dials)))
        self.show()

    def _box(self, title: str, *children: models.UIElement) -> models.Column:
        return self._looks.column("box", self._looks.heading(title), *children)

    def _listen(self, widget: Any, attribute: str, act: Callable[[Any], None]) -> None:
        def heard(attr: str, old: object, new: object) -> None:
            if not self._is_setting:
                act(new)

        widget.on_change(attribute, heard)

    def _intervention(self, name: str) -> models.Column:
        looks, dials = self._looks, self._session.exploration.rule_dials[name]
        switch = models.Switch(label=name, name=f"switch {name}", **looks.of("switch"))
        self._listen(switch, "active", functools.partial(self._switch, name))
        rows = [*map(self._row, dials)] or [looks.text().frame]
        self._switches[name] = switch, looks.column("", *rows)
        return looks.column("box", *self._switches[name])

    def _row(self, dial: Dial) -> models.Column:
        looks = self._looks
        box = models.TextInput(title=dial.label, name=f"box {dial.key}", **looks.of("entry"))
        # Its own title could be read as mathematics, and its own value would be rounded to a step.
        slider = models.Slider(
            start=0,
            end=max(len(dial.stops) - 1, 1),
            value=0,
            show_value=False,
            tooltips=False,
            bar_color=ACCENT,
            name=f"slider {dial.key}",
            **looks.of("slider"),
        )
        remark = looks.text(name=f"remark {dial.key}")
        column = looks.column("dial", box, remark.frame, slider)
        column.html_attributes = {"role": "group", "aria-label": dial.label}
        self._listen(slider, "value", functools.partial(self._slide, dial))
        self._listen(box, "value", functools.partial(self._type, dial))
        self._rows[dial] = _DialRow(box, slider, remark, column)
        return column

    def _slide(self, dial: Dial, place: float) -> None:
        value = dial.stops[min(max(round(place), 0), len(dial.stops) - 1)]
        self._session.settings = self._session.settings.with_value(dial, value)
        self._on_change()

    def _type(self, dial: Dial, text: str) -> None:
        try:
            self._session.settings = self._session.settings.with_value(dial, dial.read(text))
        except ModelError as error:
            self.show()
            self._rows[dial].remark.show(reports.failure(str(error)))
        else:
            self._on_change()

    def _switch(self, name: str, is_on: bool) -> None:
        settings = self._session.settings
        off = settings.off - {name} if is_on else settings.off | {name}
        self._session.settings = attrs.evolve(settings, off=off)
        self._on_change()

    def _choose_solver(self, name: str) -> None:
        self._session.settings = attrs.evolve(self._session.settings, solver=name)
        self._on_change()

    def show(self) -> None:
        """Make every control say what the settings are."""
        exploration, settings = self._session.exploration, self._session.settings
        self._is_setting = True
        try:
            for dial, row in self._rows.items():
                row.box.value = shown(value := settings.value_of(dial))
                row.slider.value = dial.place_of(value)
                row.remark.show(_remark(dial))
            for name, (switch, dials) in self._switches.items():
                switch.active = name not in settings.off
                dials.css_classes = [] if switch.active else ["off"]
            self._solver.value = settings.solver
            in_use = exploration.menu.dials_for(settings.solver)
            for dial in exploration.menu.dials.values():
                self._rows[dial].column.visible = dial in in_use
            self._rows[exploration.seed].column.visible = exploration.is_random(settings)
        finally:
            self._is_setting = False


@functools.lru_cache(maxsize=1024)
def _remark(dial: Dial) -> str:
    """Say what a dial is, and how far it may go."""
    low, high = (None if abs(x) == float("inf") else shown(float(x)) for x in dial.bounds)
    limits = f"{low} to {high}" if low and high else f"at most {high}" if high else ""
    limits = limits or (f"at least {low}" if low and low != "0" else "")
    text = f"{dial.doc} ({limits})" if dial.doc and limits else dial.doc
    text = text or (limits if dial.path[:1] != ("actions",) else "")
    return text and reports.tag("p", text, "quiet")
