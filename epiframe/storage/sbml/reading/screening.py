"""Reduces a file to plain SBML of a safe size, before any of it reaches compiled code.

libSBML recurses without a limit and knows how to fetch other files. So it is given only core SBML
and MathML, written afresh from what Python's own parser saw.
"""

import re
from typing import NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import attrs

from epiframe.errors import ModelError
from epiframe.storage.sbml.library import MATHML

MAX_NESTING = 250
MAX_ELEMENTS = 1_000_000
_MOST_OPERANDS, _LARGEST_FORMULA = 5_000, 40_000  # elements
_LONGEST_TEXT_FORMULA, _LONGEST_NOTE = 5_000, 2_000  # characters

_SBML = "http://www.sbml.org/sbml/level"
# The level and version of each namespace. libSBML ends the process on any other pairing.
_CORE = {f"{_SBML}1": ["1.1", "1.2"], f"{_SBML}2": ["2.1"]}
_CORE |= {f"{_SBML}2/version{k}": [f"2.{k}"] for k in range(2, 6)}
_CORE |= {f"{_SBML}3/version{k}/core": [f"3.{k}"] for k in range(1, 3)}
_DECLARED = re.compile(rb"""<\?xml [^>]{0,99}encoding *= *["']([\w.-]{1,40})["']""")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/.*")
# These change what a model means, whether or not a file marks them as required.
_NEVER_OPTIONAL = frozenset({"arrays", "comp", "distrib", "dyn", "fbc", "multi", "qual", "spatial"})
_DESCRIPTIONS = frozenset({"notes", "annotation", "annotations", "annotation-xml"})
_WITHOUT_EFFECT = frozenset({"metaid", "sboTerm"})
# Annotations by which some programs give a function another meaning than its formula.
_REDEFINING = ("http://sbml.org/annotations/symbols", "http://sbml.org/annotations/distribution")


@attrs.define
class _Open:
    """An element that has begun."""

    tag: str
    namespace: str
    id: str
    is_kept: bool
    children: int = 0


@attrs.frozen
class Screened:
    """A file's core SBML, line for line, and what was learnt from the rest."""

    text: str
    notes: dict[str, str]  # as plain text, by id
    redefined: set[str]  # functions, by id


def screened(data: bytes) -> Screened:
    """Screen the contents of a file."""
    screen = _Screen()
    try:
        screen.parser.Parse(_decoded(data.lstrip(b" \t\r\n")), True)
    except ModelError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:  # the last two, of an encoding
        advice = "" if _is_utf8(data) else " If it is in another encoding, save it as UTF-8."
        raise ModelError(f"it is not XML that can be read: {error}.{advice}") from None
    notes = {key: " ".join("".join(x).split())[:_LONGEST_NOTE] for key, x in screen.notes.items()}
    return Screened("".join(screen.pieces), notes, screen.redefined)


def _decoded(data: bytes) -> str | bytes:
    """Decode a file as it declares, since the parser knows only a few encodings."""
    if not (declared := _DECLARED.match(data)):
        return data
    encoding = declared[1].decode()
    # Some programs declare UTF-16 and write UTF-8.
    return data.decode(encoding if "<".encode(encoding) == b"<" else "utf-8")


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="replace").encode() == data


class _Screen:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._begin, self._end
        self.parser.CharacterDataHandler = self._text
        self.pieces = ['<?xml version="1.0" encoding="UTF-8"?>']
        self.notes: dict[str, list[str]] = {}
        self.redefined: set[str] = set()
        self._open: list[_Open] = []
        self._required: set[str] = set()  # namespaces
        self._note: list[str] | None = None
        self._line, self._elements, self._formula_began = 1, 0, 0

    def _refuse_doctype(self, *_: object) -> None:
        raise ModelError(
            "it has a DOCTYPE, which could bring in other files and which SBML never needs. "
            "Remove it."
        )

    def _refuse(self, problem: str) -> NoReturn:
        raise ModelError(f"{problem} (line {self.parser.CurrentLineNumber}).")

    def _begin(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        self._elements += 1
        if len(self._open) >= MAX_NESTING:
            self._refuse(f"its elements are nested more than {MAX_NESTING} deep")
        if self._elements > MAX_ELEMENTS:
            self._refuse(f"it has more than {MAX_ELEMENTS:,} elements")
        if not self._open:
            self._check_root(namespace, tag, attributes)
        is_kept = not self._open or self._keeps(namespace, tag)
        if is_kept:
            self._write(namespace, tag, attributes)
        self._open.append(_Open(tag, namespace, attributes.get("id", ""), is_kept))

    def _check_root(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml" or namespace not in _CORE:
            found = f"<{tag[:40]}>" + (f" of {namespace[:80]!r}" if namespace else "")
            raise ModelError(f"it is not SBML of level 1, 2 or 3: it begins with {found}.")
        stated = ".".join(attributes.get(x, "").strip() for x in ("level", "version"))
        if stated not in _CORE[namespace]:
            self._refuse(f"its level and version, {stated[:20]!r}, are not those of its namespace")
        self._required = {
            name.removesuffix(" required")
            for name, value in attributes.items()
            if name.endswith(" required") and value.strip() not in ("false", "0")
        }

    def _keeps(self, namespace: str, tag: str) -> bool:
        parent = self._open[-1]
        if not parent.is_kept:
            if namespace in _REDEFINING and self._open[-2].tag == "functionDefinition":
                self.redefined.add(self._open[-2].id)
            return False
        if tag in _DESCRIPTIONS:
            if tag == "notes" and not any(x.tag == "kineticLaw" for x in self._open):
                self._note = self.notes[parent.id] = []
            return False
        if namespace in (self._open[0].namespace, MATHML):
            self._count(parent, tag)
            return True
        if not self._is_optional(namespace) or parent.namespace == MATHML:
            self._refuse(f"<{tag[:40]}> is neither SBML of its level nor MathML")
        return False

    def _is_optional(self, namespace: str) -> bool:
        """Tell whether a namespace is a package that changes no result. Refuse any that does."""
        package = _PACKAGE.fullmatch(namespace)
        name = package[1] if package else namespace
        if namespace in self._required or name in _NEVER_OPTIONAL:
            advice = "; flatten the model first" if name == "comp" else ""
            self._refuse(f"it uses the package {name[:80]!r}, which cannot be carried over{advice}")
        return package is not None and name != "core"

    def _count(self, parent: _Open, tag: str) -> None:
        if parent.namespace != MATHML:
            self._formula_began = self._elements
            return
        parent.children += 1
        is_long = self._elements - self._formula_began > _LARGEST_FORMULA
        if is_long or parent.children > _MOST_OPERANDS:
            self._refuse(f"a formula is too large, at its <{tag[:40]}>")

    def _write(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        is_new = not self._open or namespace != self._open[-1].namespace
        kept = {"xmlns": namespace} if is_new else {}
        for name, value in attributes.items():
            space, _, key = name.rpartition(" ")
            if space in ("", namespace) and key not in _WITHOUT_EFFECT:
                kept[key] = value
            elif space and self._open:
                self._is_optional(space)
        if tag == "cn" and kept.get("type") == "integer":  # libSBML's integers end at 2 billion
            del kept["type"]
        if len(kept.get("formula", "")) > _LONGEST_TEXT_FORMULA:
            self._refuse("a formula is too large")
        # libSBML's errors then have the file's own line numbers.
        breaks = self.parser.CurrentLineNumber - self._line
        self._line += breaks
        written = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self.pieces.append("\n" * breaks + f"<{tag}{written}>")

    def _end(self, _: str) -> None:
        element = self._open.pop()
        if element.is_kept:
            self.pieces.append(f"</{element.tag}>")
        elif self._open[-1].is_kept:
            self._note = None
        elif self._note is not None and element.tag in ("p", "div", "br", "li"):
            self._note.append(" ")

    def _text(self, text: str) -> None:
        if self._note is not None:
            self._note.append(text)
        elif self._open[-1].is_kept and self._open[-1].tag in ("ci", "cn", "csymbol"):
            self.pieces.append(escape(text.replace("\n", " ")))
