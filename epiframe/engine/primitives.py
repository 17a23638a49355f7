"""The few operations that the engine needs beyond Python's own, as uncompiled code runs them.

`native.numba_support` gives each the same meaning in machine code. A `Pack` is eight floats that
are worked on at once: eight runs, eight instants, or eight entries of one long vector.
"""

import ctypes
import functools
import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from epiframe.engine.memory import Array

PACK = 8
ALL_OF_PACK = 2**PACK - 1

Pack: TypeAlias = NDArray[np.float64]
Floats: TypeAlias = Array[float]
FloatOrPack = TypeVar("FloatOrPack", float, Pack)

_BITS = 2**64 - 1
_PLACE_VALUES = 2 ** np.arange(PACK)
_FLOATS = ctypes.POINTER(ctypes.c_double)
_ROUTINE = ctypes.CFUNCTYPE(None, *[_FLOATS] * 6, ctypes.c_int64)
_routine_at = functools.lru_cache(maxsize=4096)(_ROUTINE)


def load(array: Floats, first: int) -> Pack:
    """Read a pack."""
    return np.array(array[first : first + PACK])  # type: ignore[index]


def store(array: Floats, first: int, pack: Pack) -> None:
    """Write a pack."""
    ctypes.memmove(_address(array, first), pack.tobytes(), 8 * PACK)


def splat(value: float) -> Pack:
    """Make a pack of one value."""
    return np.full(PACK, value)


def shift_in(value: float, pack: Pack) -> Pack:
    """Put a value in front of a pack, dropping its last float."""
    return np.concatenate(([value], pack[:-1]))


def low_halves(first: Pack, second: Pack) -> Pack:
    """Join the first four floats of two packs."""
    return np.concatenate((first[: PACK // 2], second[: PACK // 2]))


def high_halves(first: Pack, second: Pack) -> Pack:
    """Join the last four floats of two packs."""
    return np.concatenate((first[PACK // 2 :], second[PACK // 2 :]))


def larger(left: FloatOrPack, right: FloatOrPack | float) -> FloatOrPack:
    """Return `right` where it is above `left`, and otherwise `left`, even if that is NaN."""
    if isinstance(left, np.ndarray):
        return np.where(right > left, right, left)
    return right if right > left else left


def smaller(left: FloatOrPack, right: FloatOrPack | float) -> FloatOrPack:
    """Return `right` where it is below `left`, and otherwise `left`."""
    if isinstance(left, np.ndarray):
        return np.where(right < left, right, left)
    return right if right < left else left


def magnitude(values: FloatOrPack) -> FloatOrPack:
    """Return absolute values."""
    return abs(values)


def root(values: FloatOrPack) -> FloatOrPack:
    """Return square roots."""
    return np.sqrt(values) if isinstance(values, np.ndarray) else math.sqrt(values)


def floor(values: FloatOrPack) -> FloatOrPack:
    """Round down, without passing through an integer that could overflow."""
    return np.floor(values) if isinstance(values, np.ndarray) else float(np.floor(values))


def if_above(left: Pack, right: Pack | float, chosen: Pack | float, other: Pack | float) -> Pack:
    """Return `chosen` where `left` is above `right`, and otherwise `other`."""
    return np.where(left > right, chosen, other)


def above(left: Pack, right: Pack) -> int:
    """Return an integer whose bit k is set if `left[k] > right[k]`."""
    return int(_PLACE_VALUES @ (left > right))


def count_bits(bits: int) -> int:
    """Count the bits that are set."""
    return int(bits).bit_count()


def lowest_bit(bits: int) -> int:
    """Return the place of the lowest bit that is set."""
    return (bits & -bits).bit_length() - 1


def at(array: Floats, first: int) -> Floats:
    """Return the part of an array that starts at an index."""
    return ctypes.cast(_address(array, first), _FLOATS)


def copy_words(destination: Array[Any], source: Array[Any], count: int) -> None:
    """Copy memory, whatever it holds, eight bytes to a word."""
    ctypes.memmove(_address(destination, 0), _address(source, 0), 8 * count)


def call(routine: int, time: Floats, state: Floats, out: Floats, context: Any) -> None:
    """Run one of a model's generated routines."""
    _routine_at(context.routines[routine])(
        time, state, context.slots, out, context.scratch, context.matrices, context.callback
    )


def wrapping_add(left: int, right: int) -> int:
    """Add in 64 bits."""
    return (left + right) & _BITS


def wrapping_multiply(left: int, right: int) -> int:
    """Multiply in 64 bits."""
    return (left * right) & _BITS


def shift_left(bits: int, places: int) -> int:
    """Shift 64 bits up."""
    return (bits << places) & _BITS


def shift_right(bits: int, places: int) -> int:
    """Shift 64 bits down, filling with zeros."""
    return (bits & _BITS) >> places


def _address(array: Any, index: int) -> int:
    return (ctypes.cast(array, ctypes.c_void_p).value or 0) + 8 * index
