"""epiframe's own model file: a JSON document of named parts and of axes."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs

from epiframe.errors import ModelError, blaming
from epiframe.model import Model, definition_of, fitted_from, with_definition
from epiframe.modeling.assembly import RESERVED, with_entries
from epiframe.modeling.declared import changed, fingerprint
from epiframe.modeling.definition import Definition, expressions_in
from epiframe.modeling.expressions.built_in import CONSTANTS, OF_CALENDAR
from epiframe.modeling.expressions.trees import Function, walk
from epiframe.modeling.interventions import Intervention
from epiframe.modeling.parts import Part
from epiframe.modeling.strata import Strata
from epiframe.modeling.warnings import warn_if_only_the_exposed_infect, warn_if_transposed
from epiframe.quiet import quietly
from epiframe.simulation.options import name_for
from epiframe.storage.model_files.axes import STRATA
from epiframe.storage.model_files.expansion import MAX_PARTS, check_expanded, refuse_size
from epiframe.storage.model_files.forms import CHARACTERS, TEXT, WHOLE, Place, entries, list_of
from epiframe.storage.model_files.parts import PARTS
from epiframe.storage.model_files.text import laid_out, parse

FORMAT = 1

Parts: TypeAlias = dict[str, Part | Intervention]

_KIND = "epiframe model"
_KEYS = ("kind", "format", "name", "fitted_from", "parts", "axes", "before_stratify")
_BUILT_IN = {"N", "rt", *RESERVED, *CONSTANTS, *OF_CALENDAR}
_NAMES = list_of(TEXT)


def write(model: Model, interventions: tuple[Intervention, ...]) -> bytes:
    """Write a model and some more interventions as the bytes of a file."""
    definition = _with_interventions(definition_of(model), interventions)
    place = Place(strata=definition.strata)
    document: dict[str, Any] = {"kind": _KIND, "format": FORMAT, "name": definition.title}
    if begins := fitted_from(model):
        document["fitted_from"] = begins
    document["parts"] = _write_parts(definition.parts, place / "parts")
    if definition.strata.axes:
        document["axes"] = STRATA.write(definition.strata, place / "axes")
    if history := _write_history(definition, place / "before_stratify"):
        document["before_stratify"] = history
    content = laid_out(document)
    with quietly():  # a file that would not open is refused now, while the model is at hand
        _read(parse(content))
    return content


def read(data: bytes, name: str) -> Model:
    """Read the bytes of the file with some name."""
    with blaming(name, always=True):
        try:
            return _read(parse(data))
        except RecursionError:
            raise ModelError("its expressions are nested too deeply.") from None


def _with_interventions(definition: Definition, given: tuple[Intervention, ...]) -> Definition:
    """Add interventions under the names that a run would give them, which events then show."""
    used = {str(x.name) for x in definition.interventions.values()}
    reserved, names = used | {x.name for x in given}, dict[str, str]()
    for intervention in given:
        key = name = name_for(intervention, definition, used, reserved)
        used.add(name)
        # In a run, an intervention can share its name with a part. Among the parts, it cannot.
        while key in definition.parts or key in _BUILT_IN or key in names or key.startswith("_"):
            key = f"intervention {key}"
        names[key] = name
    added = with_entries(definition, dict(zip(names, given, strict=True))).parts
    parts = {key: changed(added[key], name=name) for key, name in names.items()}
    return changed(definition, parts={**definition.parts, **parts})


def _write_parts(parts: Mapping[str, Part | Intervention], place: Place) -> dict[str, Any]:
    unnamed = {k: changed(x, name=None) if x.name == k else x for k, x in parts.items()}
    return {key: PARTS.write(part, place / key) for key, part in unnamed.items()}


def _read_parts(data: Any, place: Place) -> Parts:
    if len(found := entries(data, place)) > MAX_PARTS:
        refuse_size(MAX_PARTS, "parts")
    place.count(sum(map(len, found)), CHARACTERS)
    return {key: _read_part(TEXT.read(key, place), x, place / key) for key, x in found.items()}


def _read_part(key: str, data: Any, place: Place) -> Part | Intervention:
    part = PARTS.read(data, place)
    # Only a dict is shown the axes: a Series by day stays one, though its days be labels too.
    has_dict = any(isinstance(getattr(part, x.name), dict) for x in attrs.fields(type(part)))
    with place.blamed():
        empty = Definition("", strata=place.strata if has_dict else Strata())
        named = with_entries(empty, {key: part}).parts[key]
    return changed(named, name=part.name or key)


def _write_history(definition: Definition, place: Place) -> dict[str, Any] | None:
    """Write how the model differed before `stratify` changed its size, which warnings rest on."""
    before = definition.unscaled
    if before is None:
        return None
    now, then = _without_interventions(definition.parts), _without_interventions(before.parts)
    since = [name for name in now if name not in (definition.untouched or ())]
    kept = {name: fingerprint(part) for name, part in now.items() if name not in since}
    differing = {name: part for name, part in then.items() if kept.get(name) != fingerprint(part)}
    inside = [
        x for part in differing.values() for whole in expressions_in(part) for x in walk(whole)
    ]
    if any(isinstance(x, Function) for x in inside):
        return None  # it has been replaced since, and there are no such warnings with one
    parts = _write_parts(differing, attrs.evolve(place, strata=before.strata) / "parts")
    return {"axes": len(before.strata.axes), "parts": parts, "changed_since": since}


def _read_history(data: Any, definition: Definition, place: Place) -> Definition:
    keys = ("axes", "parts", "changed_since")
    given = entries(data, place, keys, keys)
    count, axes = WHOLE.read(given["axes"], place / "axes"), definition.strata.axes
    (place / "axes").expect(0 <= count < len(axes), "fewer axes than the model has", count)
    strata = Strata(axes[:count])
    since = set(_NAMES.read(given["changed_since"], place / "changed_since"))
    differing = _read_parts(given["parts"], attrs.evolve(place, strata=strata) / "parts")
    now = _without_interventions(definition.parts)
    untouched = tuple(name for name in now if name not in since)
    kept = {name: now[name] for name in untouched if name not in differing}
    before = Definition(definition.title, {**kept, **differing}, strata)
    try:
        check_expanded(before)
    except ModelError as error:
        place.refuse(f"{error} If you have edited the model, delete this key, which is optional.")
    return changed(definition, unscaled=before, untouched=untouched)


def _without_interventions(parts: Mapping[str, Part | Intervention]) -> Parts:
    return {name: part for name, part in parts.items() if isinstance(part, Part)}


def _check_format(document: Any, place: Place) -> None:
    """Look at this first, since a later format may differ in any other way."""
    if not (isinstance(document, dict) and document.get("kind") == _KIND):
        place.refuse(f'this is not a model file, which is an object with "kind": "{_KIND}".')
    number = WHOLE.read(entries(document, place, needed=["format"])["format"], place / "format")
    (place / "format").expect(number >= 1, "a format from 1 up", number)
    if number > FORMAT:
        place.refuse(
            f"it is of format {number}, from a later epiframe, and this one reads up to format "
            f"{FORMAT}. Upgrade to open it."
        )


def _read(document: Any) -> Model:
    _check_format(document, place := Place())
    given = entries(document, place, _KEYS, ["parts"])
    title = TEXT.read(given.get("name", "Model"), place / "name")
    begins = TEXT.read(given.get("fitted_from", ""), place / "fitted_from")
    place.strata = STRATA.read(given.get("axes", []), place / "axes")
    definition = Definition(title, _read_parts(given["parts"], place / "parts"), place.strata)
    check_expanded(definition)
    if "before_stratify" in given:
        definition = _read_history(given["before_stratify"], definition, place / "before_stratify")
    warn_if_only_the_exposed_infect(definition)
    for axis in definition.strata.axes:
        warn_if_transposed(axis)
    return with_definition(Model.__new__(Model), definition, begins)
