"""Writes terms as MathML. Numbers keep every digit, which libSBML's own writer would not."""

import math
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement

from epiframe.storage.sbml.library import MATHML
from epiframe.storage.sbml.writing.terms import ONE, TRUTHS, ZERO, Symbol, Term, inside

_TIME = "http://www.sbml.org/sbml/symbols/time"


class MathML:
    """Writes the formulas of one file. `named` gives a symbol to some terms that are no symbols."""

    def __init__(
        self, ids: Mapping[Symbol, str], named: Mapping[Term, Symbol], choose: str
    ) -> None:
        self._ids, self._named, self._choose = ids, named, choose
        self.has_chosen = False
        self.used: list[Symbol] = []  # by the last formula

    def write(self, parent: Element, formula: Term, owner: Symbol | None = None) -> None:
        """Give an element a formula for a number. Its owner's own name is not used for it."""
        self.used = []
        is_own = owner is not None and self._named.get(formula) is owner
        self._number(SubElement(parent, "math", xmlns=MATHML), formula, is_own=is_own)

    def write_condition(self, parent: Element, condition: Term) -> None:
        """Give an element a formula for a condition."""
        self._condition(SubElement(parent, "math", xmlns=MATHML), condition)

    def _number(self, parent: Element, term: Term, *, is_own: bool = False) -> None:
        term = term if is_own else self._named.get(term, term)
        if isinstance(term, Symbol):
            SubElement(parent, "ci").text = self._ids[term]
            self.used.append(term)
        elif term.op == "time":
            SubElement(parent, "csymbol", encoding="text", definitionURL=_TIME).text = "time"
        elif term.op == "number":
            _write_number(parent, term.value)
        elif term.op == "where" and self._has_rule_in_branch(term):
            SubElement(applied := SubElement(parent, "apply"), "ci").text = self._choose
            self._condition(applied, term.operands[0])
            for branch in term.operands[1:]:
                self._number(applied, branch)
            self.has_chosen = True
        elif term.op == "where" or term.op in TRUTHS:
            condition, then, otherwise = term.operands if term.op == "where" else (term, ONE, ZERO)
            piecewise = SubElement(parent, "piecewise")
            self._number(piece := SubElement(piecewise, "piece"), then)
            self._condition(piece, condition)
            self._number(SubElement(piecewise, "otherwise"), otherwise)
        else:
            SubElement(applied := SubElement(parent, "apply"), term.op)
            for operand in term.operands:
                self._number(applied, operand)

    def _has_rule_in_branch(self, choice: Term) -> bool:
        """Tell whether a piece would be the first to read something that a formula defines.

        libroadrunner 2.12 fails to compile that, but works out a function's arguments beforehand.
        """

        def rules(*roots: Term) -> set[Term]:
            found = inside(roots, lambda x: () if x in self._named else x.operands)
            return {x for x in found if x in self._named or (isinstance(x, Symbol) and x.formula)}

        return bool(rules(*choice.operands[1:]) - rules(choice.operands[0]))

    def define_choice(self, parent: Element) -> None:
        """Define the function that stands for a piecewise formula of two pieces."""
        definition = SubElement(parent, "functionDefinition", id=self._choose)
        function = SubElement(SubElement(definition, "math", xmlns=MATHML), "lambda")
        for name in ("condition", "if_true", "if_false"):
            SubElement(SubElement(function, "bvar"), "ci").text = name
        piece = SubElement(piecewise := SubElement(function, "piecewise"), "piece")
        for name in ("if_true", "condition"):
            SubElement(piece, "ci").text = name
        SubElement(SubElement(piecewise, "otherwise"), "ci").text = "if_false"

    def _condition(self, parent: Element, term: Term) -> None:
        if term.op == "number":
            SubElement(parent, "true" if term.value else "false")
            return
        SubElement(applied := SubElement(parent, "apply"), term.op)
        for operand in term.operands:
            (self._condition if term.op in ("and", "or", "not") else self._number)(applied, operand)


def _write_number(parent: Element, value: float) -> None:
    if math.isfinite(value):
        SubElement(parent, "cn").text = text_of(value)
    elif value < 0:
        SubElement(applied := SubElement(parent, "apply"), "minus")
        SubElement(applied, "infinity")
    else:
        SubElement(parent, "infinity" if value > 0 else "notanumber")


def text_of(value: float) -> str:
    """Write a finite number."""
    return repr(float(value)).removesuffix(".0")
