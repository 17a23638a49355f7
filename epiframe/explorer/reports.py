"""The page's words and tables, as HTML. Every text goes through `escape`."""

import math
from collections.abc import Iterable, Sequence
from html import escape

import pandas as pd

from epiframe.explorer.session import Session
from epiframe.modeling.outcomes import PeakTime

_TILES, _MOST_EVENTS, _MOST_NOTES = 3, 100, 10
_NOISE = 1e-6  # a smaller share than this may be only the solver's error
_NOTHING = "–"


def tag(name: str, text: object, kind: str = "") -> str:
    """Put text in an element."""
    attributes = f' class="{kind}"' if kind else ""
    return f"<{name}{attributes}>{escape(str(text))}</{name}>"


def number(value: float) -> str:
    """Write a number to four figures, or in full if it is larger."""
    if math.isnan(value):
        return _NOTHING
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e13 else f"{value:.4g}"


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(tag("th", heading) for heading in headings)
    body = "".join(
        f"<tr>{tag('th', first)}{''.join(tag('td', x) for x in cells)}</tr>"
        for first, *cells in rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _averted(session: Session, name: str, word: str = "") -> str:
    """Word the baseline's outcome less the present one."""
    value, base = (x.outcomes.get(name, math.nan) for x in (session.current, session.baseline))
    if not math.isfinite(averted := base - value):
        return _NOTHING
    if abs(averted) <= _NOISE * abs(base):
        return "no change"
    if isinstance(session.exploration.outcomes[name], PeakTime):
        return f"{number(abs(averted))} days {'earlier' if averted > 0 else 'later'}"
    share = f" ({_percent(abs(averted / base))})" if base else ""
    return f"{number(abs(averted))}{word if averted > 0 else ' more'}{share}"


def _percent(share: float) -> str:
    """Write a share so that only none is 0%, and only all is 100%."""
    if 0.999 < share < 1:
        return ">99.9%"
    return "<0.1%" if share < 0.001 else f"{share:,.{int(share < 1)}%}"


def tiles(session: Session) -> str:
    """Show R0 and the first outcomes at a glance."""
    found = [
        (name, session.current.outcomes.get(name, math.nan), _averted(session, name, " averted"))
        for name in list(session.exploration.outcomes)[:_TILES]
    ]
    found.append(("R₀", session.r0, session.r0_report.failure or "without interventions"))
    written = [
        f'<div class="tile" title="{escape(f"{name}: {remark}")}">{tag("span", name, "quiet")}'
        f"{tag('b', number(value))}{tag('span', remark, 'quiet')}</div>"
        for name, value, remark in found
    ]
    return f'<div class="tiles">{"".join(written)}</div>'


def outcomes(session: Session) -> str:
    """Tabulate the outcomes against the baseline, and say how the two runs differ."""
    exploration, settings = session.exploration, session.current.settings
    runs = {
        "Now": session.current,
        session.accurate_title: session.accurate,
        "Baseline": session.baseline,
    }
    shown = {title: run.outcomes for title, run in runs.items() if run is not None}
    rows = [
        [name, *[number(x.get(name, math.nan)) for x in shown.values()], _averted(session, name)]
        for name in exploration.outcomes
    ]
    changes = "; ".join(exploration.differences(session.baseline.settings, settings))
    remarks = [f"Changed from the baseline: {changes or 'nothing'}."]
    if any(map(exploration.is_random, (settings, session.baseline.settings))):
        remarks.append("Each is a single run, so what is averted is partly chance.")
    if session.group is not None:
        remarks.append("These are for all groups together.")
    table = _table(["Outcome", *shown, "Averted"], rows)
    return tag("h2", "Outcomes") + table + tag("p", " ".join(remarks), "quiet")


def events(session: Session) -> str:
    """List the starts and ends of interventions."""
    result, heading = session.current.result, tag("h2", "Events")
    if result is None or not len(table := result.events):
        return heading + tag("p", _NOTHING if result is None else "Nothing started.", "quiet")
    first = table.iloc[:_MOST_EVENTS]
    columns = {"Intervention": list(first["intervention"])}
    if "group" in first:
        columns["Group"] = ["" if label is None else label for label in first["group"]]
    columns |= {"Event": list(first["kind"]), "Day": [f"{day:,.2f}" for day in first["time"]]}
    if session.exploration.horizon.calendar.is_dated:
        columns["Date"] = [str(pd.Timestamp(date).date()) for date in first.index]
    more = len(table) - len(first)
    rest = tag("p", f"And {more:,} more, in result.events.", "quiet") if more else ""
    return heading + _table(list(columns), zip(*columns.values(), strict=True)) + rest


def notes(messages: Sequence[str]) -> str:
    """Show warnings."""
    more = len(messages) - _MOST_NOTES
    shown = [*messages[:_MOST_NOTES], *[f"And {more} more warnings."] * (more > 0)]
    return "".join(tag("p", message, "note") for message in shown)


def failure(message: str) -> str:
    """Show an error, if there is one."""
    return f'<p class="failure" role="alert">{escape(message)}</p>' if message else ""


def key(entries: Iterable[tuple[str, str]]) -> str:
    """Make a legend of labels, each with the style of its swatch."""
    items = [f'<span><i style="{style}"></i>{escape(label)}</span>' for label, style in entries]
    return f'<div class="key">{"".join(items)}</div>'
