"""Reads the text of an expression. The text is parsed and never executed."""

import ast
import functools
import re
from collections.abc import Hashable
from typing import cast

from epiframe.errors import ModelError, unknown
from epiframe.modeling.expressions.built_in import in_our_words
from epiframe.modeling.expressions.syntax import CHAINS, FUNCTIONS, Syntax, in_halves
from epiframe.quiet import quietly

MAX_LENGTH = 10_000

_OPERATORS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not", ast.USub: "negative", ast.FloorDiv: "//"},
}
_SYNONYMS = {
    **{"min": "minimum", "max": "maximum", "absolute": "abs", "fabs": "abs"},
    **{name.replace("arc", "a"): name for name in FUNCTIONS if name.startswith("arc")},
}
_MODULES = ("ef", "np")
_MODULE_CONSTANTS = ("np.pi", "np.e", "ef.year", "ef.week")
# Read as words, these bind loosely, so "I > 5 & t > 3" means what it appears to.
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "\n": " ", "\r": " "}
_QUOTE_OR_SYMBOL = re.compile(r"""'[^']*'|"[^"]*"|[&|~\n\r#]""")
_DATE = r"(?<![\w.'\"])(\d{4}-\d\d-\d\d|[0-3]?\d/[0-3]?\d/(19|20)\d\d\b)"
_COMMON_MISTAKES = {
    _DATE: "give a date as an intervention's start or end, or as a Parameter.",
    r"\d,\d{3}\b": "write numbers without commas, as 1000 or 1_000.",
    r"%/?%": "write a remainder as x % y, and a whole division as x // y.",
    r"&&|\|\||!(?!=)": "join conditions with &, | and ~, or with and, or and not.",
    r"\d *%(?! *[\w(.])": "write a percentage as a share, as in I / N > 0.05.",
    r"^[^(]*[^<>=!]=(?!=)": "compare with ==, >= or <=, not with =.",
}


class _UnreadableError(Exception):
    """Why a piece of text is not an expression."""


def parse(text: str, max_depth: int) -> Syntax:
    """Parse text, or raise a ModelError that quotes it and says what is wrong."""
    if text.isidentifier():
        return Syntax("name", text=text)
    try:
        return _convert(_python_tree(text), max_depth)
    except _UnreadableError as reason:
        shown = text if len(text) <= 80 else text[:77] + "..."
        hints = (
            advice for pattern, advice in _COMMON_MISTAKES.items() if re.search(pattern, text[:500])
        )
        raise ModelError(f"Cannot read {shown!r}: {next(hints, reason)}") from None


def _python_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise _UnreadableError(f"its length is over the limit of {MAX_LENGTH:,} characters.")
    if re.search(_DATE, text):  # Python would take 2020-10-10 for 2000
        raise _UnreadableError("it holds a date.")
    try:
        with quietly():
            return ast.parse(_QUOTE_OR_SYMBOL.sub(_as_word, text).strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise _UnreadableError("it is nested past the depth limit.") from None
    except (SyntaxError, ValueError) as error:
        reason = str(getattr(error, "msg", error)).rstrip(".")
        raise _UnreadableError(f"{reason}. An expression looks like 'beta * I / N'.") from None


def _as_word(match: re.Match[str]) -> str:
    if match[0] == "#":
        raise _UnreadableError("an expression cannot hold a comment.")
    return _WORDS.get(match[0], match[0])


def _convert(node: ast.expr, room: int) -> Syntax:
    if room <= 0:
        raise _UnreadableError("it is nested past the depth limit.")
    match node:
        case ast.Constant(value=int() | float() as value):
            return Syntax("number", number=float(value) if abs(value) < 1e308 else float("inf"))
        case ast.Name(id=name):
            return Syntax("name", text=name)
        case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES:
            is_constant = f"{module}.{name}" in _MODULE_CONSTANTS
            return Syntax("constant" if is_constant else "name", text=name)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, room - 1)
        case ast.Call():
            return _call(node, room)
        case ast.BoolOp() | ast.Compare():
            return _chain(node, room)
        case ast.UnaryOp():
            kind, operands = _operator(node.op), [node.operand]
        case ast.BinOp() if len(chain := _run_of(node)) > room:
            terms = [(sign, _convert(x, room - len(chain).bit_length())) for sign, x in chain]
            return in_halves(terms, _joined)
        case ast.BinOp():
            kind, operands = _operator(node.op), [node.left, node.right]
        case ast.IfExp():
            kind, operands = "where", [node.test, node.body, node.orelse]
        case _:
            raise _UnreadableError(
                "only numbers, names, arithmetic, comparisons and the functions "
                f"{', '.join(FUNCTIONS)} are allowed."
            )
    return Syntax(kind, tuple([_convert(operand, room - 1) for operand in operands]))


def _run_of(node: ast.BinOp) -> list[tuple[str, ast.expr]]:
    """List the terms of a sum, or the factors of a product, each with the operator before it."""
    alike, first, links = CHAINS.get(_operator(node.op), ()), cast(ast.expr, node), []
    while isinstance(first, ast.BinOp) and _operator(first.op) in alike:
        links.append((_operator(first.op), first.right))
        first = first.left
    return [(alike[0], first), *reversed(links)] if alike else []


def _joined(operator: str, left: Syntax, right: Syntax) -> Syntax:
    return Syntax(operator, (left, right))


def _operator(node: ast.AST) -> str:
    if isinstance(node, ast.BitXor):
        raise _UnreadableError("write a power as x ** 2, not x ^ 2.")
    if type(node) not in _OPERATORS:
        raise _UnreadableError("the operators are + - * / // ** %, comparisons, and, or, not.")
    return _OPERATORS[type(node)]


def _chain(node: ast.BoolOp | ast.Compare, room: int) -> Syntax:
    """Convert `a and b and c`, or `a < b < c`."""
    sources = node.values if isinstance(node, ast.BoolOp) else [node.left, *node.comparators]
    if isinstance(node, ast.BoolOp) and len(sources) > room:
        inner = room - len(sources).bit_length()
        return in_halves([(_operator(node.op), _convert(x, inner)) for x in sources], _joined)
    terms = [_convert(source, room - len(sources) + 1) for source in sources]
    connective = "and"
    if isinstance(node, ast.BoolOp):
        connective = _operator(node.op)
    else:
        if any(_holds_comparison(term) for term in terms[1:-1]):
            # Each middle term is used twice, so nesting them doubles the size at every level.
            raise _UnreadableError("a chain such as a < b < c cannot have a comparison as b.")
        pairs = zip(node.ops, terms, terms[1:], strict=False)
        terms = [Syntax(_operator(sign), (left, right)) for sign, left, right in pairs]
    return functools.reduce(lambda left, right: Syntax(connective, (left, right)), terms)


def _holds_comparison(syntax: Syntax) -> bool:
    return syntax.kind in ("and", "or") or any(map(_holds_comparison, syntax.operands))


def _call(node: ast.Call, room: int) -> Syntax:
    if isinstance(node.func, ast.Attribute) and node.func.attr == "sel":
        if node.args or not node.keywords or not all(keyword.arg for keyword in node.keywords):
            raise _UnreadableError("write a selection as I.sel(age='65+').")
        labels = tuple((str(keyword.arg), _labels(keyword.value)) for keyword in node.keywords)
        return Syntax("sel", (_convert(node.func.value, room - 1),), labels=labels)
    if isinstance(node.func, ast.Attribute) and node.func.attr == "to":
        target = _only_name(node, "write a branch as recovery.to(D), or recovery.to(None).")
        return Syntax("to", (_convert(node.func.value, room - 1), target))
    written = _convert(node.func, room - 1).text
    name = _SYNONYMS.get(written, written)
    if name not in FUNCTIONS:
        if advice := in_our_words(written):
            raise _UnreadableError(f"unknown function {written!r}.{advice}")
        raise _UnreadableError(unknown("function", written, FUNCTIONS, owner="The language"))
    if name == "active":
        return Syntax(name, (_only_name(node, "name an intervention, as in active('lockdown')."),))
    if node.keywords or len(node.args) != FUNCTIONS[name]:
        raise _UnreadableError(f"{name} takes {FUNCTIONS[name]} argument(s), without keywords.")
    if name == "interpolate":
        return Syntax(name, _points(node.args[0], room - 1))
    return Syntax(name, tuple([_convert(argument, room - 1) for argument in node.args]))


def _points(node: ast.expr, room: int) -> tuple[Syntax, ...]:
    advice = "write interpolate({0: 0.5, '2020-04-01': gamma}), with days or dates as the keys."
    if not isinstance(node, ast.Dict):
        raise _UnreadableError(advice)
    points = []
    for key, value in zip(node.keys, node.values, strict=True):
        try:
            time = key and ast.literal_eval(key)
        except (ValueError, TypeError):
            time = None
        if not (isinstance(time, (int, float, str)) and time != ""):
            raise _UnreadableError(advice)
        text, number = (time, 0.0) if isinstance(time, str) else ("", float(time))
        points.append(Syntax("point", (_convert(value, room),), text, number))
    return tuple(points)


def _only_name(node: ast.Call, advice: str) -> Syntax:
    """Read the one argument of a call as a name, whether or not it is in quotes."""
    match node.args, node.keywords:
        case [ast.Name(id=name) | ast.Constant(value=str() | None as name)], []:
            return Syntax("name", text=str(name))
    raise _UnreadableError(advice)


def _labels(node: ast.expr) -> tuple[Hashable, ...]:
    items = node.elts if isinstance(node, (ast.List, ast.Tuple)) else [node]
    labels = tuple(item.value for item in items if isinstance(item, ast.Constant))
    if len(labels) != len(items):
        raise _UnreadableError("labels go in quotes, as in I.sel(age='65+').")
    return labels
