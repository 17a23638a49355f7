"""Expressions: trees of arithmetic on the parts of a model."""

import functools
import inspect
import math
import numbers
import types
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeGuard, cast

import attr
import numpy as np
import pandas as pd

from epiframe.dates import is_surely_date
from epiframe.errors import ModelError
from epiframe.hints import Formula, Real
from epiframe.modeling.declared import Declared, changed, fingerprint
from epiframe.modeling.expressions.interpolation import as_level, as_times, written
from epiframe.modeling.expressions.notation import TEXT, write
from epiframe.modeling.expressions.parsing import parse
from epiframe.modeling.expressions.syntax import (
    CHAINS,
    CONNECTIVES,
    ELEMENTARY,
    FUNCTIONS,
    Labels,
    Syntax,
    in_halves,
)
from epiframe.pickling import stored

MAX_DEPTH = 200
MAX_TERMS = 10_000

UFUNCS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "minimum", "maximum")},
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**"},
    **{"floor_divide": "//", "remainder": "%", "negative": "negative", "absolute": "abs"},
    **{"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="},
    **{"equal": "==", "not_equal": "!=", "bitwise_and": "and", "bitwise_or": "or"},
    **{"logical_and": "and", "logical_or": "or", "logical_not": "not", "invert": "not"},
    **{name: name for name in ELEMENTARY},
    **{"fabs": "abs", "float_power": "**"},
}


def _forward(operator: str) -> Callable[["Expression", "ExpressionLike"], "Expression"]:
    return lambda self, other: apply(operator, self, other)


def _reflected(operator: str) -> Callable[["Expression", "ExpressionLike"], "Expression"]:
    return lambda self, other: apply(operator, other, self)


class Expression(Declared):
    """A quantity or condition that is worked out while a model runs.

    Compartments, parameters and flows are expressions, and so is arithmetic on them. Comparisons
    give conditions, which ``&``, ``|`` and ``~`` join. It is not made directly.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR()
    >>> prevalence: ef.Expression = model.I / ef.N
    >>> prevalence > 0.1
    I / N > 0.1
    >>> float(ef.simulate(model, 10)[prevalence].iloc[0])
    0.001
    """

    _depth = 1
    _terms = 1
    _is_compared_by_value = False  # and so `==` cannot ask if it is the same part as another

    __add__, __radd__ = _forward("+"), _reflected("+")
    __sub__, __rsub__ = _forward("-"), _reflected("-")
    __mul__, __rmul__ = _forward("*"), _reflected("*")
    __truediv__, __rtruediv__ = _forward("/"), _reflected("/")
    __pow__, __rpow__ = _forward("**"), _reflected("**")
    __floordiv__, __rfloordiv__ = _forward("//"), _reflected("//")
    __mod__, __rmod__ = _forward("%"), _reflected("%")
    __and__, __rand__ = _forward("and"), _reflected("and")
    __or__, __ror__ = _forward("or"), _reflected("or")
    __lt__, __le__ = _forward("<"), _forward("<=")
    __gt__, __ge__ = _forward(">"), _forward(">=")
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return apply("==", self, other) if _is_operand(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return apply("!=", self, other) if _is_operand(other) else NotImplemented

    def __neg__(self) -> "Expression":
        return apply("negative", self)

    def __pos__(self) -> "Expression":
        return self

    def __abs__(self) -> "Expression":
        return apply("abs", self)

    def __invert__(self) -> "Expression":
        return apply("not", self)

    def __bool__(self) -> bool:
        raise ModelError(
            f"{self} has no value until the model runs, so Python's if, and, or, not, min and max "
            "cannot use it. Write (a > 1) & (b < 2), (a > 1) | (b < 2), ~(a > 1), "
            "ef.where(condition, x, y), ef.minimum(x, y) or ef.maximum(x, y)."
        )

    def __float__(self) -> float:
        raise TypeError(
            f"{self} has no value until the model runs. Use ef.exp, ef.log, ef.sin and the like "
            "in place of math's, and .value or .initial for the number that was declared."
        )

    def __format__(self, specification: str) -> str:
        return (
            format(float(self), specification)
            if specification[-1:].isalpha()
            else format(str(self), specification)
        )

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> "Expression":
        if method != "__call__" or options or ufunc.__name__ not in UFUNCS:
            raise ModelError(
                f"numpy.{ufunc.__name__} cannot be part of an expression. Use one of "
                f"{', '.join(FUNCTIONS)}, or a Python function such as lambda s: ..."
            )
        return apply(UFUNCS[ufunc.__name__], *inputs)

    def __array_function__(
        self, function: Any, _: object, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        if function is np.clip:
            return _clipped(*arguments, **options)
        if function is np.where and len(arguments) == FUNCTIONS["where"]:
            return apply("where", *arguments)
        return function._implementation(*arguments, **options)  # as for any other object

    def __str__(self) -> str:
        return write(self._syntax(), TEXT)

    def _syntax(self) -> Syntax:
        """Return the expression as plain syntax, for writing out."""
        return Syntax("name", text=type(self).__name__)

    def __repr__(self) -> str:
        return str(self)

    def sel(self, **labels: Hashable | Iterable[Hashable]) -> "Expression":
        """Select groups of a stratified model, as in ``I.sel(age="65+")``.

        Parameters
        ----------
        **labels
            For each axis, a label, a list of labels, or ``...`` for all of them.

        Examples
        --------
        >>> import epiframe as ef
        >>> model = ef.models.SIR().stratify("age", {"young": 700, "old": 300})
        >>> round(ef.simulate(model, 10)[model.S.sel(age="old")].iloc[0])
        300
        """
        return Selection(self, as_labels(labels))


ExpressionLike: TypeAlias = Expression | Real | str | Formula


@stored("number")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Number(Expression):
    """A constant."""

    value: float
    _is_compared_by_value = True

    def _syntax(self) -> Syntax:
        return Syntax("number", number=self.value)


@stored("name")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Name(Expression):
    """The part with this name, in whichever model the expression is used."""

    name: str
    _is_constant = False  # whether it was written as `np.pi` is, and so is meant for no part

    def _syntax(self) -> Syntax:
        return Syntax("name", text=self.name)


@stored("function")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Function(Expression):
    """A user's Python function of a snapshot."""

    function: Formula

    def _syntax(self) -> Syntax:
        name = getattr(self.function, "__name__", "")
        return Syntax("call", text=name if name.isidentifier() else "function")


@stored("points")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Points(Expression):
    """The first operand of "interpolate". Then come time, and the values that are not numbers."""

    times: tuple[float | pd.Timestamp, ...]
    numbers: tuple[float, ...]  # 0 where the value is not a number
    choices: tuple[int, ...]  # 0 where it is, and otherwise which of those values, from 1

    def _with_values(self, values: list[Syntax]) -> Syntax:
        points = []
        for time, number, choice in zip(self.times, self.numbers, self.choices, strict=True):
            value = values[choice - 1] if choice else Syntax("number", number=number)
            text, day = ("", time) if isinstance(time, float) else (written(time).strip("'"), 0.0)
            points.append(Syntax("point", (value,), text, day))
        return Syntax("interpolate", tuple(points))


@attr.s(auto_attribs=True, eq=False, repr=False)
class Compound(Expression):
    """An expression made of others."""

    def __attrs_post_init__(self) -> None:
        inner = children(self)
        self._depth = 1 + max([child._depth for child in inner], default=0)
        self._terms = 1 + sum([child._terms for child in inner])
        if self._depth > MAX_DEPTH or self._terms > MAX_TERMS:
            raise ModelError(
                f"This expression is too large: the limits are a depth of {MAX_DEPTH} nested "
                f"operations and a length of {MAX_TERMS:,} terms."
            )
        fingerprint(self)  # now, from those of its parts, since all at once would recurse too deep


@stored("operation")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Operation(Compound):
    """An operator or function applied to operands."""

    operator: str
    operands: tuple[Expression, ...]
    _is_compared_by_value = True

    def __attrs_post_init__(self) -> None:
        if self.operator == "lag" and _is_negative_number(self.operands[1]):
            raise ModelError(f"{self}: the delay must be 0 days or more, not {self.operands[1]}.")
        super().__attrs_post_init__()

    def __bool__(self) -> bool:
        # Lets `part in parts` and `part == part` answer as they do for any other object.
        if self.operator in ("==", "!=") and not any(
            operand._is_compared_by_value for operand in self.operands
        ):
            left, right = map(fingerprint, self.operands)
            return (left == right) == (self.operator == "==")
        return super().__bool__()

    def _syntax(self) -> Syntax:
        if isinstance(points := self.operands[0], Points):
            return points._with_values([value._syntax() for value in self.operands[2:]])
        return Syntax(self.operator, tuple([operand._syntax() for operand in self.operands]))

    def __getinitargs__(self) -> tuple[str, tuple[Expression, ...]]:
        return self.operator, self.operands


@stored("selection")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Selection(Compound):
    """An expression over some groups only."""

    operand: Expression
    labels: Labels

    def _syntax(self) -> Syntax:
        return Syntax("sel", (self.operand._syntax(),), labels=self.labels)


def children(expression: Expression) -> tuple[Expression, ...]:
    """Return the expressions that this one is directly made of."""
    if isinstance(expression, Operation):
        return expression.operands
    return (expression.operand,) if isinstance(expression, Selection) else ()


def walk(expression: Expression) -> Iterator[Expression]:
    """Yield an expression and everything inside it, without following names."""
    pending = [expression]
    while pending:
        yield (current := pending.pop())
        pending.extend(reversed(children(current)))


def substitute(
    expression: Expression, replacement: Callable[[Expression], Expression | None]
) -> Expression:
    """Rebuild an expression, swapping in what `replacement` returns wherever that is not None."""
    replaced = replacement(expression)
    if replaced is not None:
        return replaced
    if isinstance(expression, Selection):
        return Selection(substitute(expression.operand, replacement), expression.labels)
    if isinstance(expression, Operation):
        operands = [substitute(operand, replacement) for operand in expression.operands]
        return Operation(expression.operator, tuple(operands))
    return expression


def apply(operator: str, *operands: object) -> Expression:
    """Build an operation from anything that can stand for an expression."""
    converted = tuple([as_expression(operand) for operand in operands])
    if operator in CONNECTIVES and any(isinstance(operand, Number) for operand in converted):
        raise ModelError(
            "&, | and ~ join conditions, not numbers. Put each comparison in brackets: "
            "(I > 500) & (t > 30)."
        )
    if any(operand._depth >= MAX_DEPTH for operand in converted):
        converted = tuple([balanced(operand) for operand in converted])
    return Operation(operator, converted)


def through(points: Iterable[tuple[Hashable, object]]) -> Expression:
    """Build straight lines through pairs of a time and a value."""
    pairs = list(points)
    times = as_times([time for time, _ in pairs])
    values = [as_expression(as_level(x, time)) for time, (_, x) in zip(times, pairs, strict=True)]
    others = {fingerprint(x): x for x in values if not isinstance(x, Number)}
    places = {key: place for place, key in enumerate(others, start=1)}
    plain = tuple([x.value if isinstance(x, Number) else 0.0 for x in values])
    choices = tuple([0 if isinstance(x, Number) else places[fingerprint(x)] for x in values])
    # Time is an operand, so that whatever looks for it in an expression finds it here too.
    return apply("interpolate", Points(times, plain, choices), Name("t"), *others.values())


def _clipped(a: object, a_min: object = None, a_max: object = None, **named: object) -> Expression:
    """Do as `numpy.clip`, whose limits have two spellings and may be None."""
    limits = {"maximum": named.pop("min", a_min), "minimum": named.pop("max", a_max)}
    if named:
        raise ModelError(f"numpy.clip of an expression takes no {', '.join(named)}.")
    given = {op: limit for op, limit in limits.items() if limit is not None}
    if not given:
        return as_expression(a)
    return apply("clip" if len(given) > 1 else next(iter(given)), a, *given.values())


def balanced(expression: Expression) -> Expression:
    """Bracket each long sum or product in halves, which makes it shallow however long it is."""
    if not isinstance(expression, Operation):
        return expression
    if expression.operator not in CHAINS:
        return Operation(expression.operator, tuple(map(balanced, expression.operands)))
    links, first = list[tuple[str, Expression]](), cast(Expression, expression)
    while isinstance(first, Operation) and first.operator in CHAINS[expression.operator]:
        links.append((first.operator, balanced(first.operands[1])))
        first = first.operands[0]
    chain = [(CHAINS[expression.operator][0], balanced(first)), *reversed(links)]
    return in_halves(chain, lambda operator, left, right: Operation(operator, (left, right)))


def as_expression(value: object) -> Expression:
    """Read a number, string, Python function or expression as an expression."""
    if isinstance(value, Expression):
        return value
    if is_surely_date(value):
        raise ModelError(
            f"The date {value} cannot be part of an expression. Give it as an intervention's start "
            "or end, or as the value of an ef.Parameter, which then stands for its day number."
        )
    if isinstance(value, str):
        return _from_text(value)
    if is_number(value):
        return Number(as_float(value))
    if callable(value) and not isinstance(value, type):
        if isinstance(value, types.FunctionType) and not inspect.signature(value).parameters:
            raise ModelError("A function must take the snapshot, as in lambda s: s.I > 500.")
        return Function(value)
    raise ModelError(
        f"A {type(value).__name__} cannot be part of an expression. Use a number, a string, "
        "a part of the model or a function. A Series or values by group go in an ef.Parameter."
    )


def to_expression(value: ExpressionLike) -> Expression:
    """Convert a field. Its class takes the annotation of that argument from here."""
    return as_expression(value)


@functools.lru_cache(maxsize=1024)
def _from_text(text: str) -> Expression:
    return _from_syntax(parse(text, MAX_DEPTH))


def _from_syntax(syntax: Syntax) -> Expression:
    if syntax.kind == "interpolate":
        return through((x.text or x.number, _from_syntax(x.operands[0])) for x in syntax.operands)
    operands = tuple([_from_syntax(operand) for operand in syntax.operands])
    if syntax.kind == "number":
        return Number(syntax.number)
    if syntax.kind == "name":
        return Name(syntax.text)
    if syntax.kind == "constant":
        return changed(Name(syntax.text), _is_constant=True)
    if syntax.kind == "sel":
        return Selection(operands[0], as_labels(dict(syntax.labels)))
    return Operation(syntax.kind, operands)


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether a value is a real number, of Python's or NumPy's."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "fiub"
    return isinstance(value, (float, int, numbers.Real, np.bool_)) and not isinstance(
        value, np.timedelta64
    )


def is_function_of_snapshot(value: object) -> bool:
    """Tell a function in a class body that is a formula from one that is a method."""
    arguments = list(inspect.signature(value).parameters) if inspect.isfunction(value) else []
    return bool(arguments) and arguments[0] != "self"


def as_float(number: float) -> float:
    """Convert a number to a float; an integer too large for one becomes infinite."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def as_labels(labels: Mapping[str, Hashable | Iterable[Hashable]]) -> Labels:
    """Normalise the keywords of a selection."""
    if not labels:
        raise ModelError("sel() needs an axis and its labels, as in sel(age='65+').")
    return tuple(
        (axis, tuple(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else (chosen,))
        for axis, chosen in labels.items()
    )


def _is_negative_number(value: Expression) -> bool:
    if isinstance(value, Operation) and value.operator == "negative":  # as text gives it
        return isinstance(value.operands[0], Number) and value.operands[0].value > 0
    return isinstance(value, Number) and value.value < 0


def _is_operand(value: object) -> bool:
    return isinstance(value, Expression) or is_number(value)
