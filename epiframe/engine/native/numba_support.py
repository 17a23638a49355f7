"""Teaches numba the engine's records and primitives. Only the build imports this."""

import ctypes
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.base import BaseContext
from numba.core.typing import templates
from numba.extending import intrinsic, models, register_model

from epiframe.engine.memory import Record
from epiframe.engine.primitives import PACK
from epiframe.engine.records import Context

Types: TypeAlias = Sequence[types.Type]
Emitter: TypeAlias = Callable[..., ir.Value | None]

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, PACK)
_SCALARS = {ctypes.c_double: types.float64, ctypes.c_int64: types.int64, ctypes.c_bool: types.bool_}


class RecordType(types.Type):
    """The address of a record, or of the first of an array of them."""

    def __init__(self, kind: type[Record]) -> None:
        self.kind = kind
        super().__init__(kind.__name__)


class PackType(types.Type):
    """Eight floats in vector registers."""


pack, floats = PackType("Pack"), types.CPointer(types.float64)
register_model(RecordType)(models.OpaqueModel)
register_model(PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


# Records.


def _numba_type(c_type: Any) -> types.Type:
    if c_type in _SCALARS:
        return _SCALARS[c_type]
    if issubclass(c_type, Record):
        return RecordType(c_type)
    item = _numba_type(c_type._type_)
    return item if isinstance(item, RecordType) else types.CPointer(item)


def _field(
    builder: ir.IRBuilder, owner: RecordType, address: ir.Value, name: str
) -> tuple[ir.Value, Any]:
    offset = _INTEGER(getattr(owner.kind, name).offset)
    return builder.gep(address, [offset], inbounds=True), dict(owner.kind._fields_)[name]  # type: ignore[arg-type]


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, owner: RecordType, name: str) -> types.Type | None:
        c_type = dict(owner.kind._fields_).get(name)  # type: ignore[arg-type]
        return None if c_type is None else _numba_type(c_type)


@imputils.lower_getattr_generic(RecordType)
def _get_field(
    context: BaseContext, builder: ir.IRBuilder, owner: RecordType, address: ir.Value, name: str
) -> ir.Value:
    place, c_type = _field(builder, owner, address, name)
    if issubclass(c_type, Record):
        return place
    kind = _numba_type(c_type)
    return context.unpack_value(
        builder, kind, builder.bitcast(place, context.get_data_type(kind).as_pointer())
    )


@imputils.lower_setattr_generic(RecordType)
def _set_field(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: templates.Signature,
    arguments: Sequence[ir.Value],
    name: str,
) -> None:
    (owner, given), (address, value) = signature.args, arguments
    place, c_type = _field(builder, owner, address, name)
    if issubclass(c_type, Record):
        _copy_record(builder, place, value, c_type)
        return
    kind = _numba_type(c_type)
    pointer = builder.bitcast(place, context.get_data_type(kind).as_pointer())
    context.pack_value(builder, kind, context.cast(builder, value, given, kind), pointer)


def _copy_record(
    builder: ir.IRBuilder, destination: ir.Value, source: ir.Value, kind: type[Record]
) -> None:
    block = ir.ArrayType(_INTEGER, ctypes.sizeof(kind) // 8).as_pointer()
    builder.store(builder.load(builder.bitcast(source, block)), builder.bitcast(destination, block))


def _item(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, kind: RecordType) -> ir.Value:
    return builder.gep(array, [builder.mul(index, _INTEGER(ctypes.sizeof(kind.kind)))], True)


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, arguments: Types, _: object) -> templates.Signature | None:
        array = arguments[0]
        return array(array, types.int64) if isinstance(array, RecordType) else None


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, arguments: Types, _: object) -> templates.Signature | None:
        array = arguments[0]
        return types.none(array, types.int64, array) if isinstance(array, RecordType) else None


@imputils.lower_builtin(operator.getitem, RecordType, types.Integer)
def _get_item(
    _: object, builder: ir.IRBuilder, signature: templates.Signature, arguments: Sequence[ir.Value]
) -> ir.Value:
    return _item(builder, arguments[0], arguments[1], signature.args[0])


@imputils.lower_builtin(operator.setitem, RecordType, types.Integer, RecordType)
def _set_item(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: templates.Signature,
    arguments: Sequence[ir.Value],
) -> ir.Value:
    kind = signature.args[0]
    _copy_record(builder, _item(builder, arguments[0], arguments[1], kind), arguments[2], kind.kind)
    return context.get_dummy_value()


# Arithmetic on packs.


def _float_or_pack(kind: types.Type) -> types.Type:
    return pack if kind == pack else types.float64


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if isinstance(value.type, ir.VectorType):
        return value
    kind = ir.VectorType(value.type, PACK)
    first = builder.insert_element(kind(ir.Undefined), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, PACK)([0] * PACK))


def _define_arithmetic(function: Callable[..., object], instruction: str) -> None:
    @templates.infer_global(function)
    class _Arithmetic(templates.AbstractTemplate):
        def generic(self, arguments: Types, _: object) -> templates.Signature | None:
            if pack not in arguments:
                return None
            return pack(*map(_float_or_pack, arguments))

    def lower(
        _: object, builder: ir.IRBuilder, __: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return getattr(builder, instruction)(*[_spread(builder, value) for value in arguments])

    for operands in ((PackType, PackType), (PackType, types.Float), (types.Float, PackType)):
        imputils.lower_builtin(function, *operands)(lower)


for _function, _instruction in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define_arithmetic(_function, _instruction)


# Primitives. Each is keyed by the name that it has in `engine.primitives`.

PRIMITIVES: dict[str, Any] = {}


def as_intrinsic(resolve: Callable[..., tuple[templates.Signature, Emitter]], arity: int) -> Any:
    """Make a function for compiled code to call.

    Given the types of the arguments, `resolve` returns a signature and a function that emits code.
    """

    def typer(_: object, *arguments: types.Type) -> tuple[templates.Signature, Emitter]:
        signature, emit = resolve(*arguments)

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]
        ) -> ir.Value:
            result = emit(builder, *values)
            return context.get_dummy_value() if result is None else result

        return signature, generate

    names = ["context", *[f"argument{place}" for place in range(arity)]]
    typer.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )
    return intrinsic(typer)


def _primitive(signature: Callable[..., templates.Signature]) -> Callable[[Emitter], None]:
    """Define a primitive from a function of its argument types, and one that emits its code."""

    def define(emit: Emitter) -> None:
        PRIMITIVES[emit.__name__.lstrip("_")] = as_intrinsic(
            lambda *arguments: (signature(*arguments), emit), emit.__code__.co_argcount - 1
        )

    return define


def _fixed(result: types.Type, *arguments: types.Type) -> Callable[[Emitter], None]:
    return _primitive(lambda *_: result(*arguments))


def _llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _pack_at(builder: ir.IRBuilder, array: ir.Value, first: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(array, [first], True), _VECTOR.as_pointer())


@_fixed(pack, floats, types.int64)
def _load(builder: ir.IRBuilder, array: ir.Value, first: ir.Value) -> ir.Value:
    return builder.load(_pack_at(builder, array, first), align=8)


@_fixed(types.none, floats, types.int64, pack)
def _store(builder: ir.IRBuilder, array: ir.Value, first: ir.Value, value: ir.Value) -> None:
    builder.store(value, _pack_at(builder, array, first), align=8)


@_fixed(pack, types.float64)
def _splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _spread(builder, value)


@_fixed(pack, types.float64, pack)
def _shift_in(builder: ir.IRBuilder, value: ir.Value, rest: ir.Value) -> ir.Value:
    order = ir.VectorType(_LANE, PACK)([PACK, *range(PACK - 1)])
    return builder.shuffle_vector(rest, _spread(builder, value), order)


def _halves(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, start: int) -> ir.Value:
    places = [start + offset + place for offset in (0, PACK) for place in range(PACK // 2)]
    return builder.shuffle_vector(first, second, ir.VectorType(_LANE, PACK)(places))


@_fixed(pack, pack, pack)
def _low_halves(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    return _halves(builder, first, second, 0)


@_fixed(pack, pack, pack)
def _high_halves(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    return _halves(builder, first, second, PACK // 2)


def _like_left(left: types.Type, right: types.Type) -> templates.Signature:
    return _float_or_pack(left)(_float_or_pack(left), _float_or_pack(right))


def _right_if(builder: ir.IRBuilder, comparison: str, left: ir.Value, right: ir.Value) -> ir.Value:
    right = _spread(builder, right) if left.type == _VECTOR else right
    return builder.select(builder.fcmp_ordered(comparison, right, left), right, left)


@_primitive(_like_left)
def _larger(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return _right_if(builder, ">", left, right)


@_primitive(_like_left)
def _smaller(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return _right_if(builder, "<", left, right)


def _elementwise(builder: ir.IRBuilder, name: str, value: ir.Value) -> ir.Value:
    kind = f"v{PACK}f64" if value.type == _VECTOR else "f64"
    return _llvm(builder, f"llvm.{name}.{kind}", value.type, value)


_on_floats = _primitive(lambda kind: _float_or_pack(kind)(_float_or_pack(kind)))


@_on_floats
def _magnitude(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _elementwise(builder, "fabs", value)


@_on_floats
def _root(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _elementwise(builder, "sqrt", value)


@_on_floats
def _floor(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _elementwise(builder, "floor", value)


@_primitive(lambda *kinds: pack(*map(_float_or_pack, kinds)))
def _if_above(
    builder: ir.IRBuilder, left: ir.Value, right: ir.Value, chosen: ir.Value, other: ir.Value
) -> ir.Value:
    is_above = builder.fcmp_ordered(">", left, _spread(builder, right))
    return builder.select(is_above, _spread(builder, chosen), _spread(builder, other))


@_fixed(types.int64, pack, pack)
def _above(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    bits = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(PACK))
    return builder.zext(bits, _INTEGER)


@_fixed(types.int64, types.int64)
def _count_bits(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.ctpop(bits)


@_fixed(types.int64, types.int64)
def _lowest_bit(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.cttz(bits, ir.IntType(1)(0))


@_fixed(floats, floats, types.int64)
def _at(builder: ir.IRBuilder, array: ir.Value, first: ir.Value) -> ir.Value:
    return builder.gep(array, [first])


@_primitive(lambda destination, source, _: types.none(destination, source, types.int64))
def _copy_words(
    builder: ir.IRBuilder, destination: ir.Value, source: ir.Value, count: ir.Value
) -> None:
    cgutils.raw_memcpy(builder, destination, source, count, 8)


@_primitive(lambda *kinds: types.none(types.int64, floats, floats, floats, kinds[-1]))
def _call(  # noqa: PLR0913
    builder: ir.IRBuilder,
    routine: ir.Value,
    time: ir.Value,
    state: ir.Value,
    out: ir.Value,
    context: ir.Value,
) -> None:
    def field(name: str, kind: ir.Type) -> ir.Value:
        place = builder.gep(context, [_INTEGER(getattr(Context, name).offset)], True)
        return builder.load(builder.bitcast(place, kind.as_pointer()))

    pointer = _DOUBLE.as_pointer()
    address = builder.load(builder.gep(field("routines", _INTEGER.as_pointer()), [routine]))
    arguments = [time, state, field("slots", pointer), out, field("scratch", pointer)]
    arguments += [field("matrices", pointer), field("callback", _INTEGER)]
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


_on_bits = _fixed(types.int64, types.int64, types.int64)


@_on_bits
def _wrapping_add(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.add(left, right)


@_on_bits
def _wrapping_multiply(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.mul(left, right)


@_on_bits
def _shift_left(builder: ir.IRBuilder, bits: ir.Value, places: ir.Value) -> ir.Value:
    return builder.shl(bits, places)


@_on_bits
def _shift_right(builder: ir.IRBuilder, bits: ir.Value, places: ir.Value) -> ir.Value:
    return builder.lshr(bits, places)
