"""The form of expressions: text wherever that gives back the very same tree.

What the language cannot say, such as a label that is a date, is a record. Inside an expression the
record gets a stand-in name, which a "Formula" explains. No part's name can start as those do.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import attrs
import pandas as pd

from epiframe.errors import ModelError
from epiframe.modeling.actions import Contacts, contacts
from epiframe.modeling.allocation import Priorities, allocate
from epiframe.modeling.declared import fingerprint
from epiframe.modeling.definition import Definition, check_owned
from epiframe.modeling.expressions import notation
from epiframe.modeling.expressions.functions import active
from epiframe.modeling.expressions.syntax import CHAINS, Syntax
from epiframe.modeling.expressions.trees import (
    Expression,
    Name,
    Number,
    Operation,
    Points,
    Selection,
    as_expression,
    as_labels,
    children,
    substitute,
    through,
    walk,
)
from epiframe.modeling.movement import Moves, moves
from epiframe.modeling.parts import Part
from epiframe.storage.model_files.forms import (
    CHARACTERS,
    NUMBER,
    TEXT,
    Form,
    Kinds,
    Place,
    Record,
    list_of,
    optional,
    pairs_of,
)
from epiframe.storage.model_files.labels import (
    CHOICE,
    LABEL,
    NOT_FINITE,
    TIMESTAMP,
    date_text,
    plain,
    write_date,
    write_float,
)

_EXACT = attrs.evolve(notation.TEXT, number=lambda value: repr(value).removesuffix(".0"))
# To the language, -5 is an operation on 5, which is compiled differently from the number itself.
_QUOTE_OR_NEGATIVE = re.compile(r"""'[^']*'|"[^"]*"|(?<!\w)\((-\d[\d.]*(?:e[+-]\d+)?)\)""")
_STAND_IN = re.compile(r"_(minus_)?\d+")
_MOST_TERMS = (math.inf, 100, 1)  # in one piece of text, tried in turn until the parser takes it
_NO_PARTS = Definition("")


def _parsed(text: str) -> Expression:
    found, negatives = as_expression(text), dict[str, Expression]()

    def named(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        negatives[name := f"_minus_{len(negatives)}"] = Number(float(match[1]))
        return name

    marked = _QUOTE_OR_NEGATIVE.sub(named, text)
    return _NO_PARTS.by_name(_filled(as_expression(marked), negatives) if negatives else found)


def _filled(expression: Expression, meanings: dict[str, Expression]) -> Expression:
    return substitute(expression, lambda x: meanings.get(x.name) if isinstance(x, Name) else None)


def _syntax(expression: Expression) -> Syntax:
    """Spell a tree with the brackets that rounding needs, as in a + (b + c)."""
    if isinstance(expression, Number):
        number = Syntax("number", number=expression.value)
        return _bracketed(number) if math.copysign(1, expression.value) < 0 else number
    if isinstance(expression, Selection):
        inner = _syntax(expression.operand)
        inner = _bracketed(inner) if inner.kind == "number" else inner
        return Syntax("sel", (inner,), labels=expression.labels)
    if not isinstance(expression, Operation):
        return Syntax("name", text=str(expression))
    if expression.operator == "interpolate":
        points = [
            Syntax(
                "point", (_syntax(x),), *(("", time) if type(time) is float else [date_text(time)])
            )
            for time, x in _points_of(expression)
        ]
        return Syntax("interpolate", tuple(points))
    operands, alike = [_syntax(x) for x in expression.operands], CHAINS.get(expression.operator, ())
    if alike and operands[1].kind in (*alike, *["/"] * ("*" in alike)):
        operands[1] = _bracketed(operands[1])
    return Syntax(expression.operator, tuple(operands))


def _bracketed(inner: Syntax) -> Syntax:
    return Syntax("", (inner,))  # a call of no name


def _as_text(expression: Expression) -> str | None:
    """Write an expression as text, if that is exact."""
    text = notation.write(_syntax(expression), _EXACT)
    try:
        return text if fingerprint(_parsed(text)) == fingerprint(expression) else None
    except ModelError:
        return None


def _can_be_said(expression: Expression) -> bool:
    """Tell whether text can hold a node in the midst of others, whatever its operands are."""
    if isinstance(expression, Selection):
        return _as_text(Selection(Name("x"), plain(expression.labels))) is not None
    if isinstance(expression, Operation) and expression.operator not in _BY_OPERATOR:
        return True
    if isinstance(expression, Operation):
        return _as_text(expression) is not None
    if isinstance(expression, Name):
        return _as_text(-expression) is not None
    return isinstance(expression, Number) and abs(expression.value) < 1e308


def _pieces(expression: Expression, most_terms: float, place: Place) -> list[Any] | None:
    """Write an expression in pieces, each of which may use the earlier. The last is the whole."""
    pieces: list[Any] = []

    def set_aside(data: Any) -> tuple[Expression, int]:
        pieces.append(data)
        return Name(f"_{len(pieces)}"), 1

    def reduced(node: Expression) -> tuple[Expression, int]:
        if not _can_be_said(node):
            return set_aside(_as_record(node, place))
        if not children(node) or getattr(node, "operator", "") in _BY_OPERATOR:
            return node, 1
        operands, sizes = zip(*[reduced(x) for x in children(node)], strict=True)
        if isinstance(node, Operation):
            node = Operation(node.operator, operands)
        elif isinstance(node, Selection):
            node = Selection(operands[0], plain(node.labels))
        return set_aside(_as_text(node)) if sum(sizes) >= most_terms else (node, 1 + sum(sizes))

    whole = _as_text(reduced(expression)[0])
    pieces += [] if pieces and whole == f"_{len(pieces)}" else [whole]
    return None if None in pieces else pieces


def write_formula(expression: Expression, place: Place) -> Any:
    """Write an expression as text, as a record, or as text with stand-ins."""
    for name in [x.name for x in walk(expression) if isinstance(x, Name)]:
        if _STAND_IN.fullmatch(name):
            place.refuse(f"a model file keeps the name {name} for itself. Choose another.")
    if type(expression) is Name and (text := _as_text(expression)):
        return text  # alone, even a name such as lambda can be read
    for most_terms in _MOST_TERMS:
        if pieces := _pieces(expression, most_terms, place):
            *earlier, whole = pieces
            if not earlier and (isinstance(whole, str) or not isinstance(expression, Number)):
                return whole
            earlier, whole = (earlier, whole) if earlier else ([whole], "_1")
            meanings = {f"_{count}": piece for count, piece in enumerate(earlier, start=1)}
            return {"kind": "Formula", "text": whole, "where": meanings}
    return place.refuse(f"a model file cannot hold the expression {expression}.")


def _as_record(node: Expression, place: Place) -> Any:
    if isinstance(node, Part):
        with place.blamed():
            check_owned(node)
    if isinstance(node, Number):
        return _write_expression(node, place)
    if isinstance(node, Operation):
        return _BY_OPERATOR[node.operator].write(node, place)
    return FORMULAS.write(node, place)


def _write_expression(expression: Expression, place: Place) -> Any:
    if not isinstance(expression, Number):
        return write_formula(expression, place)
    return write_float(expression.value, place)


def _read_expression(data: Any, place: Place) -> Expression:
    if isinstance(data, dict):
        found = as_expression(FORMULAS.read(data, place))
        place.count(sum(1 for _ in walk(found)) - 1, CHARACTERS)
        return found
    if not isinstance(data, str):
        place.expect(type(data) in (int, float), "a number or an expression", data)
        return Number(NUMBER.read(data, place))
    text = TEXT.read(data, place)
    place.count(len(text), CHARACTERS)
    with place.blamed():
        return _parsed(text)


EXPRESSION = Form(_write_expression, _read_expression)


def _formula(text: Expression, where: list[tuple[str, Expression]]) -> Expression:
    meanings: dict[str, Expression] = {}
    for name, piece in sorted(where, key=lambda pair: (len(pair[0]), pair[0])):
        if not _STAND_IN.fullmatch(name):
            raise ModelError(f"the keys of where are _1, _2 and so on, not {name[:60]!r}.")
        meanings[name] = _filled(piece, meanings)
    return _filled(text, meanings)


def _points_of(lines: Operation) -> Iterator[tuple[Any, Expression]]:
    points, _, *values = lines.operands
    assert isinstance(points, Points)
    for time, number, choice in zip(points.times, points.numbers, points.choices, strict=True):
        yield time, values[choice - 1] if choice else Number(number)


def _write_time(time: float | pd.Timestamp, place: Place) -> Any:
    return write_date(time, place) if isinstance(time, pd.Timestamp) else NUMBER.write(time, place)


def _read_time(data: Any, place: Place) -> Any:
    if isinstance(data, dict):
        return Kinds({pd.Timestamp: TIMESTAMP}).read(data, place)
    return (TEXT if isinstance(data, str) else NUMBER).read(data, place)


def _lines_of(lines: Operation) -> list[Any]:
    """List the points, and which of them share a term where their values alone would not say."""
    points, _, *values = lines.operands
    assert isinstance(points, Points)
    is_plain = len(set(map(fingerprint, values))) == len(values)
    return [_points_of(lines), None if is_plain else points.choices]


def _lines(points: list[tuple[Any, Expression]], terms: list[Any] | None = None) -> Expression:
    if terms is None:
        return through(points)
    if len(terms) != len(points):
        raise ModelError("terms needs an entry for each point. Leave it out if you edit those.")
    meanings, named = dict[str, Expression](), []
    for (time, value), term in zip(points, terms, strict=True):
        meanings[name := f"{term} {fingerprint(value)}"] = value
        named.append((time, value if isinstance(value, Number) else Name(name)))
    return _filled(through(named), meanings)


def _allocation_of(operation: Operation) -> list[Any]:
    total, order, *uptake = operation.operands
    assert isinstance(order, Priorities)
    return [total, order.tiers or None, next(iter(uptake), None)]


_BY_OPERATOR = {
    "interpolate": Record(
        "interpolate",
        _lines,
        {
            "points": pairs_of(Form(_write_time, _read_time), EXPRESSION),
            "terms": optional(list_of(NUMBER)),
        },
        _lines_of,
    ),
    "allocate": Record(
        "allocate",
        allocate,
        {"total": EXPRESSION, "order": optional(list_of(CHOICE)), "uptake": optional(EXPRESSION)},
        _allocation_of,
    ),
    "active": Record("active", active, {"name": TEXT}, lambda x: [str(x.operands[0])]),
}
FORMULAS = Kinds(
    {
        Name: Record("Name", Name, {"name": TEXT}),
        Contacts: Record("contacts", contacts, {"layer": LABEL}),
        Moves: Record("moves", moves, {"axis": TEXT}),
        Selection: Record(
            "sel",
            lambda of, labels: Selection(of, as_labels(dict(labels))),
            {"of": EXPRESSION, "labels": pairs_of(TEXT, CHOICE)},
            lambda selection: [selection.operand, selection.labels],
        ),
    },
    *_BY_OPERATOR.values(),
    NOT_FINITE,
    Record("Formula", _formula, {"text": EXPRESSION, "where": pairs_of(TEXT, EXPRESSION)}),
)
