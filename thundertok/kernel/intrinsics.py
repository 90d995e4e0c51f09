"""Machine operations that kernels need and Numba lacks: vectors, prefetching, wide loads.

They are written in portable LLVM, which picks the instructions: one AVX-512 register for `Lanes`,
or two AVX2 or four NEON ones. Nothing here checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

LANES, BYTE_LANES = 16, 32
BLANK = -(1 << 15)
intrinsic: Any = extending.intrinsic  # Its declared type fits these builders, not the calls in kernels.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_INT32, LANES)


class Lanes(types.Type):
    """Sixteen int32 values that stay in registers."""


_lanes = Lanes("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_rows(count: int) -> np.ndarray:
    """An uninitialised table in which no row of `LANES` int16 values straddles two cache lines."""
    room = np.empty((count + 1) * LANES, np.int16)
    skip = -room.ctypes.data % (2 * LANES) // 2
    return room[skip : skip + count * LANES].reshape(count, LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """A pointer to `arguments[0]`, a contiguous array, at the flat index `arguments[1]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def _repeated(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INT32, count), None))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_VECTOR, picks))


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of a flat index. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        shape = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        name = "llvm.prefetch.p0"
        function = builder.module.globals.get(name) or ir.Function(builder.module, shape, name)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def at(typing_context: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` as an int64, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, context.get_data_type(array.dtype))
        return context.cast(builder, builder.load(address), array.dtype, types.int64)

    return types.int64(array, types.int64), build


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, context.get_data_type(array.dtype))
        builder.store(context.cast(builder, arguments[2], types.int64, array.dtype), address)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64), build


@intrinsic
def eight_bytes(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index : index + 8]` as one little-endian integer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _INT64), align=1)

    return types.int64(array, types.int64), build


@intrinsic
def trailing_zeros(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


@intrinsic
def bytes_between(typing_context: Any, data: Any, index: Any, low: Any, high: Any) -> Any:
    """Bit j, below BYTE_LANES, is set if `low <= data[index + j] <= high`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), BYTE_LANES)
        values = builder.load(_address(context, builder, signature, arguments, vector), align=1)
        lows, highs = (_repeated(builder, bound, BYTE_LANES) for bound in arguments[2:])
        within = builder.icmp_unsigned("<=", builder.sub(values, lows), builder.sub(highs, lows))
        return builder.zext(builder.bitcast(within, ir.IntType(BYTE_LANES)), _INT64)

    return types.int64(data, types.int64, types.uint8, types.uint8), build


@intrinsic
def load_lanes(typing_context: Any, array: Any, index: Any, shifts: Any, blanks: Any) -> Any:
    """Widen sixteen int16 values: lane j is `value << shift | j + 1`, or the blank for BLANK."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.VectorType(ir.IntType(16), LANES))
        values = builder.sext(builder.load(address, align=2), _VECTOR)
        numbered = builder.or_(builder.shl(values, arguments[2]), _VECTOR(list(range(1, LANES + 1))))
        return builder.select(
            builder.icmp_signed("==", values, _VECTOR([BLANK] * LANES)), arguments[3], numbered
        )

    return _lanes(array, types.int64, _lanes, _lanes), build


@intrinsic
def fill_lanes(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0], LANES)

    return _lanes(types.int32), build


@intrinsic
def first_lane(typing_context: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(builder.extract_element(arguments[0], _INT32(0)), _INT64)

    return types.int64(_lanes), build


@intrinsic
def max_lanes(typing_context: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed(">", *arguments), *arguments)

    return _lanes(_lanes, _lanes), build


@intrinsic
def slide_lanes(typing_context: Any, lanes: Any, incoming: Any, mask: Any) -> Any:
    """Drop lane 0, append a lane of `incoming`, and subtract `lane 0 & mask` from every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new, bits = arguments
        moved = _shuffle(builder, old, new, list(range(1, LANES + 1)))
        return builder.sub(moved, builder.and_(_shuffle(builder, old, old, [0] * LANES), bits))

    return _lanes(_lanes, _lanes, _lanes), build
