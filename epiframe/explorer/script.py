"""Writes the Python that reproduces what is on the page."""

import re
from collections.abc import Mapping
from pathlib import Path

import attrs

from epiframe import models
from epiframe.errors import ModelError
from epiframe.explorer.curves import selected
from epiframe.explorer.dials import declared_in
from epiframe.explorer.exploration import Exploration, Settings
from epiframe.explorer.literals import call, keywords, literal, text_of
from epiframe.explorer.session import Session
from epiframe.model import Model, definition_of
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.outcomes import Outcome
from epiframe.quiet import quietly

_GIVEN = ("model", "interventions", "outcomes", "start", "until")
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


@attrs.frozen
class Source:
    """Where the command found a model, and that model before any `--set`."""

    reference: str
    model: Model


class Script:
    """Writes runs of one exploration. `interventions` and `outcomes` are as the user gave them."""

    def __init__(
        self,
        exploration: Exploration,
        interventions: object,
        outcomes: object,
        source: Source | None,
    ) -> None:
        self._exploration = exploration
        parts = exploration.definition.interventions
        given = [name for name in exploration.rules if name not in parts]
        self._origins = {name: f"model.interventions[{literal(name, '')}]" for name in parts}
        self._origins |= dict(zip(given, _origins(interventions, "interventions"), strict=False))
        origins = dict(zip(exploration.outcomes, _origins(outcomes, "outcomes"), strict=False))
        written = {
            name: literal(x, origins.get(name, "")) if isinstance(x, Outcome) else origins[name]
            for name, x in exploration.outcomes.items()
        }
        measures = call("", [f"{literal(name, '')}: {x}" for name, x in written.items()], "{}")
        options = {name: literal(value, name) for name, value in exploration.options.items()}
        self._options = call("options = dict", keywords(options | {"outcomes": measures}))
        self._making = _making(exploration.model, source)

    def of(self, session: Session) -> str:
        """Write the present run, its baseline and its accurate twin, then show them."""
        current, baseline = session.current, session.baseline
        lines = [self._options, "", *self._run("result", "explored", current.settings)]
        shown = ["result"]
        if session.accurate is not None and session.accurate.result is not None:
            shown.append("accurate")
            lines.append(self._simulate("accurate", "explored", current.settings, accurately=True))
        if baseline.settings != current.settings and baseline.result is not None:
            shown.append("baseline")
            lines += ["", *self._run("baseline", "pinned", baseline.settings)]
        lines += [
            "",
            call("print", [*[f"{x}.outcomes" for x in shown], "result.events", "sep='\\n'"]),
        ]
        lines += [] if session.r0_report.error else ["print('R0:', explored.r0())"]
        drawn = text_of(selected(self._exploration.quantities[session.quantity], session.group))
        quoted = literal(drawn or session.quantity, "")
        lines.append(f"ax = result.plot({quoted})")
        if "baseline" in shown:
            lines.append(f"baseline.plot({quoted}, ax=ax)")
        return self._with_heading("\n".join(lines))

    def _with_heading(self, body: str) -> str:
        code = _QUOTED.sub("", "\n".join([*self._making, body]))
        imports = [
            line for name, line in _IMPORTS.items() if re.search(rf"(?<![\w.]){name}\.", code)
        ]
        needed = [
            x for x in _GIVEN[bool(self._making) :] if re.search(rf"(?<![\w.]){x}\b(?!=)", code)
        ]
        remark = [f"# As you gave to ef.explore: {', '.join(needed)}"] if needed else []
        return "\n".join([*imports, "", *self._making, *remark, body, ""])

    def _run(self, name: str, model: str, settings: Settings) -> list[str]:
        made, planned = "model", self._exploration.call_for(settings)
        for step in planned.replacements:
            written = {key: self._value(key, value) for key, value in step.items()}
            made = call(f"{made}.replace", keywords(written))
        rules = [literal(rule, self._origins[str(rule.name)]) for rule in planned.interventions]
        listed = [call(f"{model}_rules = ", rules, "[]")] if rules else []
        return [f"{model} = {made}", *listed, self._simulate(name, model, settings)]

    def _value(self, name: str, value: object) -> str:
        if isinstance(value, Intervention):
            return literal(value, self._origins[name])
        is_parameter = name in self._exploration.definition.parameters
        key = literal(name, "")
        origin = (
            f"model.parameters[{key}].value" if is_parameter else f"getattr(model, {key}).initial"
        )
        return literal(value, origin)

    def _simulate(self, name: str, model: str, settings: Settings, accurately: bool = False) -> str:
        exploration = self._exploration
        planned = exploration.call_for(settings)
        arguments = [model, literal(exploration.until, "until")]
        arguments += [f"{model}_rules"] if planned.interventions else []
        if not accurately and planned.solver.source != "ef.Adaptive()":
            arguments.append(f"solver={planned.solver.source}")
        arguments += [f"seed={planned.seed}"] if exploration.is_random(settings) else []
        return call(f"{name} = ef.simulate", [*arguments, "**options"])


_IMPORTS = {
    "runpy": "import runpy",
    "sys": "import sys",
    "pd": "import pandas as pd",
    "ef": "import epiframe as ef",
}


def _origins(given: object, name: str) -> list[str]:
    """Write the way to each item of an argument, which may be a dict, a list or one item."""
    if isinstance(given, Mapping):
        return [f"list({name}.values())[{place}]" for place in range(len(given))]
    if isinstance(given, (list, tuple)):
        return [f"{name}[{place}]" for place in range(len(given))]
    return [] if given is None else [name]


def _making(model: Model, source: Source | None) -> list[str]:
    """Write the lines that make a built-in model or one from a file, or none for another."""
    kind = type(model)
    is_built_in = getattr(models, kind.__name__, None) is kind and kind is not Model
    path, _, name = source.reference.rpartition(":") if source else ("", "", "")
    if source and not name.isidentifier():
        lines = [f"model = ef.load({str(Path(source.reference).expanduser().resolve())!r})"]
    elif source and path:
        file = Path(path).resolve()
        found = f"model = runpy.run_path({str(file)!r})[{name!r}]"
        lines = [
            f"sys.path.insert(0, {str(file.parent)!r})",
            found + "()" * (name == kind.__name__),
        ]
        if name != kind.__name__:
            lines.append("model = model() if isinstance(model, type) else model")
    elif is_built_in:
        lines = [f"model = ef.models.{kind.__name__}()"]
    else:
        return []
    changes = _changes(source.model if source else kind(), model)
    if changes is None:
        return []
    return lines + [call("model = model.replace", keywords(changes))] * bool(changes)


def _changes(base: Model, model: Model) -> dict[str, str] | None:
    """Write the values that turn one model into another, if values are all that differ."""
    before, after = definition_of(base), definition_of(model)
    values = {
        name: declared_in(part)
        for name, part in (after.parameters | after.compartments).items()
        if name in before.parts and fingerprint(part) != fingerprint(before.parts[name])
    }
    written = {name: literal(value, "") for name, value in values.items()}
    try:
        with quietly():
            remade = definition_of(base.replace(**values))
    except ModelError:
        return None
    is_same = fingerprint([remade.parts, remade.strata]) == fingerprint([after.parts, after.strata])
    return written if is_same and all(written.values()) else None
