"""Machine operations that kernels need and Numba lacks: vectors, prefetching, wide loads.

They are written in portable LLVM, which picks the instructions. Nothing here checks bounds.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES, BYTE_LANES = 16, 32
intrinsic: Any = extending.intrinsic  # Its declared type fits these builders, not the calls in kernels.
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# Wider registers save little, since moving a lane across their halves is slow.
_WIDTH = 4
_REGISTER = ir.VectorType(_INT32, _WIDTH)
_REGISTERS = ir.ArrayType(_REGISTER, LANES // _WIDTH)


class Lanes(types.Type):
    """Sixteen int32 values that stay in registers."""


_lanes = Lanes("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REGISTERS)


def aligned_rows(count: int) -> np.ndarray:
    """An uninitialised table in which each row of `LANES` int32 values is one cache line."""
    room = np.empty((count + 1) * LANES, np.int32)
    skip = -room.ctypes.data % (4 * LANES) // 4
    return room[skip : skip + count * LANES].reshape(count, LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """A pointer to `arguments[0]`, a contiguous array, at the flat index `arguments[1]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def _repeated(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INT32, count), None))


def _shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, _REGISTER(list(picks)))


def _registers(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_value(lanes, index) for index in range(_REGISTERS.count)]


def _joined(builder: Any, registers: Iterable[Any]) -> Any:
    return cgutils.pack_array(builder, list(registers))


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed(">", left, right), left, right)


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
def choose(typing_context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """A conditional expression that LLVM is asked not to turn into a branch."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = builder.select(*arguments)
        result.set_metadata("unpredictable", builder.module.add_metadata([]))
        return result

    return types.int64(types.boolean, types.int64, types.int64), build


@intrinsic
def count_bits(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), build


@intrinsic
def folded_product(typing_context: Any, left: Any, right: Any) -> Any:
    """The two halves of the unsigned 128-bit product, joined by exclusive or."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(value, wide) for value in arguments))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), _INT64)

    return types.int64(types.int64, types.int64), build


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
def load_lanes(typing_context: Any, array: Any, index: Any) -> Any:
    """Sixteen values of an int32 array, from a flat index on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments, _REGISTER)
        addresses = (builder.gep(first, [_INT32(index)]) for index in range(_REGISTERS.count))
        return _joined(builder, (builder.load(address, align=4) for address in addresses))

    return _lanes(array, types.int64), build


@intrinsic
def fill_lanes(typing_context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _joined(builder, [_repeated(builder, arguments[0], _WIDTH)] * _REGISTERS.count)

    return _lanes(types.int32), build


@intrinsic
def first_lane(typing_context: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sext(builder.extract_element(_registers(builder, arguments[0])[0], _INT32(0)), _INT64)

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
    """The greatest lane, in every lane."""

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
        pairs = pairwise([*old, new[0]])
        return _joined(builder, (_shuffle(builder, *pair, range(1, _WIDTH + 1)) for pair in pairs))

    return _lanes(_lanes, _lanes), build


@intrinsic
def prepend_lane(typing_context: Any, lanes: Any, incoming: Any) -> Any:
    """Drop the last lane, and add the last lane of `incoming` before lane 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old, new = (_registers(builder, lanes) for lanes in arguments)
        picks, pairs = range(_WIDTH - 1, 2 * _WIDTH - 1), pairwise([new[-1], *old])
        return _joined(builder, (_shuffle(builder, *pair, picks) for pair in pairs))

    return _lanes(_lanes, _lanes), build
