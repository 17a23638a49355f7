"""The page's styles. Each Bokeh element is a shadow root, so each is handed the sheet it needs."""

from typing import Any

import attrs
from bokeh.models import Column, InlineStyleSheet, Row, Spacer, UIElement
from bokeh.models.dom import HTML

from epiframe.explorer.reports import tag

ACCENT, BASELINE, ACCURATE = "#0173b2", "#5f6b76", "#a9d1ea"
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"

_SHARED = f"""
:host {{ font: 14px/1.4 {FONT}; color: #1c2733; min-width: 0; }}
:host(.page) {{ container-type: inline-size; background: #f3f5f8; }}
:host(.grid) {{
  display: grid !important; gap: 12px; padding: 12px 16px; align-items: start;
  width: 100%; max-width: 1500px !important; margin: 0 auto !important;
  grid-template: "head head" auto "side cards" auto "side chart" auto "side rest" 1fr
    / 310px minmax(0, 1fr) !important;
}}
:host(.head) {{ grid-area: head; }}
:host(.cards) {{ grid-area: cards; }}
:host(.chart) {{ grid-area: chart; }}
:host(.rest) {{ grid-area: rest; gap: 12px !important; }}
:host(.side) {{
  grid-area: side; position: sticky !important; top: 12px; gap: 12px !important;
  max-height: calc(100vh - 24px) !important; overflow-y: auto;
}}
:host(.box) {{
  background: white; border: 1px solid #dde3ea; border-radius: 10px; padding: 10px 14px;
  flex: none !important; gap: 4px !important;
}}
:host(.bar) {{ flex-wrap: wrap; gap: 6px 8px !important; align-items: center; }}
:host(.grow) {{ flex: 1 1 110px !important; width: auto !important; }}
:host(.off) {{ opacity: 0.45; }}
:host(.over) {{ position: absolute !important; z-index: 5; top: 60px; padding: 0 6%; left: 0; }}
:host(.plot) {{ height: 310px !important; flex: none !important; }}
@container (max-width: 720px) {{
  :host(.grid) {{
    padding: 8px; gap: 8px;
    grid-template: "head" "cards" "chart" "side" "rest" / minmax(0, 1fr) !important;
  }}
  :host(.side) {{ position: static !important; max-height: none !important; overflow: visible; }}
  :host(.box) {{ padding: 8px 10px; }}
  :host(.plot) {{ height: 200px !important; }}
  @media (min-height: 600px) {{
    :host(.chart) {{ position: sticky !important; top: 0; z-index: 200; }}
  }}
}}
"""
_TEXT = """
:host { overflow-wrap: anywhere; }
p { margin: 0; }
h1 { font-size: 22px; margin: 0; }
h2 { font-size: 15px; margin: 0; }
.quiet, .key { color: #566372; font-size: 12px; }
.note, .failure { border-radius: 8px; padding: 8px 12px; margin: 2px 0 !important; }
.note { background: #fff6df; border: 1px solid #ecd28a; }
.failure { background: #fdecea; border: 1px solid #e5a199; color: #8a1c10; }
.tiles { display: grid; gap: 12px; grid-auto-flow: column; grid-auto-columns: minmax(0, 1fr); }
.tile { background: white; border: 1px solid #dde3ea; border-radius: 10px; padding: 8px 14px; }
.tile > * { display: block; white-space: nowrap; overflow: hidden; text-overflow: ellipsis; }
@container (max-width: 1150px) { .tile > :last-child { white-space: normal; height: 2.8em; } }
.tile b { font-size: 22px; font-variant-numeric: tabular-nums; }
.key span { display: inline-block; margin-right: 14px; }
.key i { display: inline-block; width: 20px; margin-right: 5px; vertical-align: middle; }
.scroll { overflow: auto; max-height: 420px; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 4px 0 4px 12px; text-align: right; border-top: 1px solid #edf0f4; }
td, thead th { overflow-wrap: normal; }
th { font-weight: 400; }
thead th { color: #566372; font-size: 12px; border: 0; }
tr > :first-child { text-align: left; padding-left: 0; min-width: 90px; }
pre { margin: 0; padding: 10px; background: #f6f8fa; font: 12px/1.45 ui-monospace, monospace; }
@container (max-width: 720px) {
  .tiles { grid-auto-flow: row; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 8px; }
  .tile { padding: 5px 10px; }
  .tile b { font-size: 18px; }
  .tile > :last-child { height: auto; max-height: 2.8em; }
  table { font-size: 12px; }
}
"""
_WIDGETS = f"""
.bk-input, .bk-btn {{ font: inherit; border-radius: 6px; }}
.bk-btn {{ font-size: 13px; }}
.bk-btn-primary, .bk-btn-primary:hover {{ background: {ACCENT}; border-color: {ACCENT}; }}
:host(.entry) .bk-input-group {{ flex-direction: row; align-items: center; gap: 8px; }}
:host(.entry) label {{ flex: 1; white-space: normal; overflow-wrap: anywhere; }}
:host(.entry) .bk-input-container {{ flex: none; width: 104px; }}
:host(.entry) .bk-input {{ min-height: 26px; padding: 0 6px; text-align: right; }}
:host(.slider) {{ padding: 3px 9px; }}
.noUi-target {{ border: 0; box-shadow: none; background: #dde3ea; }}
.noUi-target.noUi-horizontal {{ height: 6px; margin: 7px 0; }}
.noUi-horizontal .noUi-handle {{
  width: 20px; height: 20px; top: -7px; right: -10px; border-radius: 50%; cursor: grab;
  background: white; border: 2px solid {ACCENT}; box-shadow: none;
}}
@media (pointer: coarse) {{
  .noUi-touch-area {{ margin: -10px; padding: 10px; box-sizing: content-box; }}
}}
:host(.switch) {{ --active-bg: #a9d1ea; --active-fg: {ACCENT}; justify-content: space-between; }}
:host(.switch) .bk-label {{ font-size: 15px; font-weight: 700; overflow-wrap: anywhere; flex: 1; }}
:host(.switch) .bk-body {{ flex: none; width: 34px; }}
:host(.legend) .bk-input-group {{ flex-wrap: wrap; gap: 2px 14px; white-space: normal; }}
:host(.legend) .bk-input-group > label {{ margin: 0 !important; font-size: 13px; }}
"""


@attrs.frozen
class Text:
    """Some HTML in its frame. Bokeh's `Div` would lay the whole page out again at each change."""

    content: HTML
    frame: Spacer

    def show(self, html: str) -> None:
        """Replace the HTML. Without any, it takes no room."""
        self.content.html, self.frame.visible = html, bool(html)


class Looks:
    """Makes the elements of one page, since a style sheet can be in only one document."""

    def __init__(self) -> None:
        self._shared, self._text, self._widgets = (
            InlineStyleSheet(css=css) for css in (_SHARED, _TEXT, _WIDGETS)
        )

    def of(self, classes: str = "", *, stretches: bool = True) -> dict[str, Any]:
        """Return the keywords that style a widget."""
        return {
            "stylesheets": [self._shared, self._widgets],
            "css_classes": classes.split(),
            "margin": 0,
            "sizing_mode": "stretch_width" if stretches else None,
        }

    def text(self, html: str = "", classes: str = "", name: str | None = None) -> Text:
        """Show HTML, in which users' text has been escaped."""
        content = HTML(html=html, name=name)
        looks = self.of(classes) | {"stylesheets": [self._shared, self._text]}
        return Text(content, Spacer(elements=[content], visible=bool(html), **looks))

    def heading(self, title: str, classes: str = "") -> Spacer:
        """Head a box."""
        return self.text(tag("h2", title), classes).frame

    def column(self, classes: str, *children: UIElement) -> Column:
        """Put elements one above another."""
        return Column(children=list(children), **self.of(classes))

    def bar(self, *children: UIElement) -> Row:
        """Put elements side by side, as far as they fit."""
        return Row(children=list(children), **self.of("bar"))
