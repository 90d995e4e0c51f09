"""Sixteen int32 values that stay in registers, written in portable LLVM.

Lane j is in register j % 4. Moving all lanes on by one then renames three registers and shifts only the
fourth. A *row* is the four registers in memory, so it has lane j at `place_in_row(j)`.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from thundertok.kernel.intrinsics import INT32, INT64, address_of, intrinsic, repeated
from thundertok.kernel.jit import inline

LANES = 16
# Wider registers save little, since moving a lane across their halves is slow.
_WIDTH = 4
_REGISTER = ir.VectorType(INT32, _WIDTH)
_REGISTERS = ir.ArrayType(_REGISTER, LANES // _WIDTH)


class Lanes(types.Type):
    """The type that Numba knows them by."""


_lanes = Lanes("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REGISTERS)


def aligned_rows(count: int) -> np.ndarray:
    """An uninitialised table in which each row is one cache line."""
    room = np.empty((count + 1) * LANES, np.int32)
    skip = -room.ctypes.data % (4 * LANES) // 4
    return room[skip : skip + count * LANES].reshape(count, LANES)


@inline
def place_in_row(lane: int) -> int:
    return (lane & 3) << 2 | lane >> 2


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, _REGISTER(list(picks)))


def _registers(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_value(lanes, index) for index in range(_REGISTERS.count)]


def _joined(builder: Any, registers: Iterable[Any]) -> Any:
    return cgutils.pack_array(builder, list(registers))


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed(">", left, right), left, right)


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    first = address_of(context, builder, signature, arguments, _REGISTER)
    return [builder.gep(first, [INT32(index)]) for index in range(_REGISTERS.count)]


@intrinsic
def load_row(typing_context: Any, array: Any, index: Any) -> Any:
    """The 64 bytes from a flat index on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        return _joined(builder, (builder.load(address, align=1) for address in addresses))

    return _lanes(array, types.int64), build


@intrinsic
def store_row(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        for register, address in zip(_registers(builder, arguments[2]), addresses, strict=True):
            builder.store(register, address, align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, _lanes), build


@intrinsic
def load_in_order(typing_context: Any, array: Any, index: Any) -> Any:
    """Lane j is `array[index + j]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = ir.VectorType(INT32, LANES)
        values = builder.load(address_of(context, builder, signature, arguments, whole), align=4)
        picks = (range(first, LANES, _REGISTERS.count) for first in range(_REGISTERS.count))
        return _joined(builder, map(partial(_shuffle, builder, values, values), picks))

    return _lanes(array, types.int64), build


@intrinsic
def fill_lanes(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _joined(builder, [repeated(builder, arguments[0], _WIDTH)] * _REGISTERS.count)

    return _lanes(types.int32), build


@intrinsic
def first_lane(typing_context: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(builder.extract_element(_registers(builder, arguments[0])[0], INT32(0)), INT64)

    return types.int64(_lanes), build


def _lane_by_lane(operation: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(typing_context: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = (_registers(builder, lanes) for lanes in arguments)
            return _joined(builder, map(partial(operation, builder), *operands))

        return _lanes(_lanes, _lanes), build

    return intrinsic(typed)


max_lanes = _lane_by_lane(_maximum)
add_lanes = _lane_by_lane(lambda builder, left, right: builder.add(left, right))  # Sums wrap at 32 bits.
subtract_lanes = _lane_by_lane(lambda builder, left, right: builder.sub(left, right))
mask_lanes = _lane_by_lane(lambda builder, left, right: builder.and_(left, right))


@intrinsic
def spread_first(typing_context: Any, lanes: Any) -> Any:
    """Lane 0, in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _registers(builder, arguments[0])[0]
        return _joined(builder, [_shuffle(builder, first, first, [0] * _WIDTH)] * _REGISTERS.count)

    return _lanes(_lanes), build


@intrinsic
def spread_greatest(typing_context: Any, lanes: Any) -> Any:
    """The greatest lane, in every lane. The register of lane 0 is waited for last."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        most = reduce(partial(_maximum, builder), reversed(_registers(builder, arguments[0])))
        for picks in ([2, 3, 0, 1], [1, 0, 3, 2]):
            most = _maximum(builder, most, _shuffle(builder, most, most, picks))
        return _joined(builder, [most] * _REGISTERS.count)

    return _lanes(_lanes), build


@intrinsic
def append_lane(typing_context: Any, lanes: Any, incoming: Any) -> Any:
    """Drop lane 0, and add lane 0 of `incoming` after the last."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new = (_registers(builder, lanes) for lanes in arguments)
        return _joined(builder, [*old[1:], _shuffle(builder, old[0], new[0], range(1, _WIDTH + 1))])

    return _lanes(_lanes, _lanes), build


@intrinsic
def prepend_lane(typing_context: Any, lanes: Any, incoming: Any) -> Any:
    """Drop the last lane, and add the last lane of `incoming` before lane 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new = (_registers(builder, lanes) for lanes in arguments)
        shifted = _shuffle(builder, new[-1], old[-1], range(_WIDTH - 1, 2 * _WIDTH - 1))
        return _joined(builder, [shifted, *old[:-1]])

    return _lanes(_lanes, _lanes), build
