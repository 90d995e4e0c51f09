"""Machine operations that kernels need and Numba lacks: vectors, prefetching, wide loads.

They are written in portable LLVM, which picks the instructions. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

BYTE_LANES = 32
intrinsic: Any = extending.intrinsic  # Its declared type fits these builders, not the calls in kernels.
INT32, INT64 = ir.IntType(32), ir.IntType(64)


def address_of(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """A pointer to `arguments[0]`, a contiguous array, at the flat index `arguments[1]`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def repeated(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(INT32, count), None))


@intrinsic
def never_inline(typing_context: Any) -> Any:
    """Marks the function that calls it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), build


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of a flat index. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments, ir.IntType(8))
        shape = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        name = "llvm.prefetch.p0"
        function = builder.module.globals.get(name) or ir.Function(builder.module, shape, name)
        builder.call(function, [address, INT32(0), INT32(3), INT32(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def at(typing_context: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` as an int64, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments, context.get_data_type(array.dtype))
        return context.cast(builder, builder.load(address), array.dtype, types.int64)

    return types.int64(array, types.int64), build


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments, context.get_data_type(array.dtype))
        builder.store(context.cast(builder, arguments[2], types.int64, array.dtype), address)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64), build


@intrinsic
def eight_bytes(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index : index + 8]` as one little-endian integer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address_of(context, builder, signature, arguments, INT64), align=1)

    return types.int64(array, types.int64), build


@intrinsic
def put_eight_bytes(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], address_of(context, builder, signature, arguments, INT64), align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64), build


@intrinsic
def copy_bytes(typing_context: Any, array: Any, index: Any, data: Any, position: Any, count: Any) -> Any:
    """`array[index : index + count] = data[position : position + count]`, where the two do not overlap."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = address_of(context, builder, signature, arguments, ir.IntType(8))
        source = address_of(context, builder, types.void(*signature.args[2:]), arguments[2:], ir.IntType(8))
        cgutils.raw_memcpy(builder, target, source, arguments[4], 1)
        return context.get_dummy_value()

    return types.void(array, types.int64, data, types.int64, types.int64), build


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
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), INT64)

    return types.int64(types.int64, types.int64), build


@intrinsic
def bytes_between(typing_context: Any, data: Any, index: Any, low: Any, high: Any) -> Any:
    """Bit j, below BYTE_LANES, is set if `low <= data[index + j] <= high`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), BYTE_LANES)
        values = builder.load(address_of(context, builder, signature, arguments, vector), align=1)
        lows, highs = (repeated(builder, bound, BYTE_LANES) for bound in arguments[2:])
        within = builder.icmp_unsigned("<=", builder.sub(values, lows), builder.sub(highs, lows))
        return builder.zext(builder.bitcast(within, ir.IntType(BYTE_LANES)), INT64)

    return types.int64(data, types.int64, types.uint8, types.uint8), build


@intrinsic
def unpack_eight(
    typing_context: Any, array: Any, index: Any, data: Any, byte: Any, bit: Any, bits: Any
) -> Any:
    """Set eight int32 values to the numbers of up to 28 bits that start at a bit of `data[byte]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, byte, bit, bits = arguments[2:]
        four = ir.VectorType(INT64, 4)
        pairs = shifts = four(None)
        for lane in range(4):
            first = builder.add(bit, builder.mul(bits, INT64(2 * lane)))
            place = builder.add(byte, builder.lshr(first, INT64(3)))
            source = address_of(context, builder, types.void(*signature.args[2:]), [data, place], INT64)
            pairs = builder.insert_element(pairs, builder.load(source, align=1), INT32(lane))
            shifts = builder.insert_element(shifts, builder.and_(first, INT64(7)), INT32(lane))
        pairs = builder.lshr(pairs, shifts)
        mask = repeated(builder, builder.sub(builder.shl(INT64(1), bits), INT64(1)), 4)
        second = builder.and_(builder.lshr(pairs, repeated(builder, bits, 4)), mask)
        both = builder.or_(builder.and_(pairs, mask), builder.shl(second, four([32] * 4)))
        builder.store(both, address_of(context, builder, signature, arguments, four), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, data, types.int64, types.int64, types.int64), build


@intrinsic
def widen_bytes(typing_context: Any, array: Any, index: Any, data: Any, position: Any, shift: Any) -> Any:
    """`array[index + j] = data[position + j] << shift` for j below BYTE_LANES, in an array of int32."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow, wide = (ir.VectorType(lane, BYTE_LANES) for lane in (ir.IntType(8), INT32))
        source = address_of(context, builder, types.void(*signature.args[2:]), arguments[2:], narrow)
        values = builder.zext(builder.load(source, align=1), wide)
        values = builder.shl(values, repeated(builder, arguments[4], BYTE_LANES))
        builder.store(values, address_of(context, builder, signature, arguments, wide), align=4)
        return context.get_dummy_value()

    return types.void(array, types.int64, data, types.int64, types.int32), build
