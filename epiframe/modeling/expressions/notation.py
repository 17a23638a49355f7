"""Writes expressions as text or as LaTeX."""

import re
from collections.abc import Callable, Mapping

import attrs

from epiframe.modeling.expressions.syntax import COMPARISONS, Syntax

_BINDING = {
    **{"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4)},
    **{"+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "negative": 7, "**": 8},
}
_TIGHTEST = 9
_FURTHER_TERMS = {"then +": "+ %s", "then -": "- %s"}
_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i"
    "|rho|[sS]igma|tau|upsilon|[pP]hi|chi|[pP]si|[oO]mega"
)


@attrs.frozen
class Notation:
    """How each kind of node is spelt."""

    name: Callable[[str], str]
    number: Callable[[float], str]
    bracket: str
    operators: Mapping[str, str]
    self_bracketing: frozenset[str] = frozenset()


def write(syntax: Syntax, notation: Notation) -> str:
    """Spell out an expression with no more brackets than it needs."""
    kind = syntax.kind
    if kind == "number":
        return notation.number(syntax.number)
    if kind == "name":
        return notation.name(syntax.text)
    operands = []
    for place, operand in enumerate(syntax.operands):
        spelt = write(operand, notation)
        needs_bracket = kind not in notation.self_bracketing and _binds_looser(syntax, place)
        operands.append(notation.bracket % spelt if needs_bracket else spelt)
    if kind == "terms":
        return " ".join(operands)
    if kind in notation.operators:
        return notation.operators[kind] % tuple(operands)
    if kind == "to":
        return operands[0] + notation.name(f".to({syntax.operands[1].text})")
    if kind == "active":
        return notation.name(f"active({syntax.operands[0].text!r})")
    if kind == "sel":
        chosen = [
            f"{axis}={labels[0] if len(labels) == 1 else list(labels)!r}".replace(
                "=Ellipsis", "=..."
            )
            for axis, labels in syntax.labels
        ]
        return operands[0] + notation.name(f".sel({', '.join(chosen)})")
    return notation.name(syntax.text or kind) + notation.bracket % (", ".join(operands) or "...")


def _binds_looser(parent: Syntax, place: int) -> bool:
    operand = parent.operands[place]
    inner = _BINDING.get("negative" if operand.number < 0 else operand.kind, _TIGHTEST)
    if parent.kind == "then -":
        return inner <= _BINDING["-"]
    outer = _TIGHTEST if parent.kind in ("sel", "to") else _BINDING.get(parent.kind, 0)
    if inner != outer or inner == _TIGHTEST:
        return inner < outer
    if parent.kind == "**" or parent.kind in COMPARISONS:
        return True
    return place == 1 and (parent.kind in ("-", "/", "//", "%") or operand.kind in ("//", "%"))


def _plain_number(value: float) -> str:
    return f"{value:.12g}"


def _latex_number(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", f"{value:.6g}")


def _latex_name(name: str) -> str:
    if _GREEK.fullmatch(name):
        return f"\\{name}"
    stem, _, index = name.partition("_")
    if index.isalnum() and len(index) <= 3 and (_GREEK.fullmatch(stem) or len(stem) == 1):
        return f"{_latex_name(stem)}_{{{_latex_name(index)}}}"
    # Users' text must not become markup: whatever LaTeX could act on is escaped or left out.
    inert = re.sub(r"[^\w .,()\[\]'=+-]", "?", name).replace("_", r"\_")
    return inert if len(name) == 1 else rf"\mathrm{{{inert}}}"


TEXT = Notation(
    name=str,
    number=_plain_number,
    bracket="(%s)",
    operators={
        **_FURTHER_TERMS,
        **{sign: f"%s {sign} %s" for sign in _BINDING},
        **{"%": "%s %% %s", "not": "not %s", "negative": "-%s"},
    },
)
LATEX = Notation(
    name=_latex_name,
    number=_latex_number,
    bracket=r"\left(%s\right)",
    operators={
        **_FURTHER_TERMS,
        **{sign: f"%s {sign} %s" for sign in ("+", "-", "<", ">")},
        **{"<=": r"%s \le %s", ">=": r"%s \ge %s", "==": "%s = %s", "!=": r"%s \ne %s"},
        **{"and": r"%s \land %s", "or": r"%s \lor %s", "not": r"\lnot %s", "negative": "-%s"},
        **{"*": r"%s \, %s", "/": r"\frac{%s}{%s}", "**": "{%s}^{%s}", "%": r"%s \bmod %s"},
        **{"sqrt": r"\sqrt{%s}", "abs": r"\left|%s\right|"},
        "//": r"\left\lfloor \frac{%s}{%s} \right\rfloor",
    },
    self_bracketing=frozenset({"/", "//"}),
)
