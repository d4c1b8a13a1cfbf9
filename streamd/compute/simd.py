"""One cache line of numbers as a single SIMD value, so that many systems are solved at once.

A block has a row for each node. A row is 16 float32 or 8 float64 lanes, which never mix.

Beside loops over the lanes, this makes Markov centrality's row operations 2.4 times as fast, the
entropies of its rows 7 times, and its sketch's exponentials 3.7 times.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike

from streamd.compute.kernels import Array, emit_prefetch

LINE_BYTES = 64
# Callers leave out the `typing_context` that numba passes to each of these.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


def new_block(rows: int, dtype: DTypeLike) -> Array:
    """Zeros, each row on a cache line of its own."""
    raw = np.zeros((rows + 1) * LINE_BYTES, np.uint8)
    skip = -raw.ctypes.data % LINE_BYTES
    lanes = LINE_BYTES // np.dtype(dtype).itemsize
    return raw[skip : skip + rows * LINE_BYTES].view(dtype).reshape(rows, lanes)


class _Line(types.Type):
    def __init__(self, number: Any) -> None:
        self.number = number
        self.lanes = 8 * LINE_BYTES // number.bitwidth
        super().__init__(f"Line({number})")


class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        number = manager.lookup(line.number).get_value_type()
        super().__init__(manager, line, ir.VectorType(number, line.lanes))


register_model(_Line)(_LineModel)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, row = signature.args[:2]
    data = context.make_array(block)(context, builder, arguments[0]).data
    lines = builder.bitcast(data, context.get_value_type(_Line(block.dtype)).as_pointer())
    return builder.gep(lines, [context.cast(builder, arguments[1], row, types.intp)])


@_intrinsic
def load(typing_context: Any, block: Any, row: Any) -> Any:
    """`load(block, row)` gives that row as a line."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Line(block.dtype)(block, row), generate


@_intrinsic
def store(typing_context: Any, block: Any, row: Any, line: Any) -> Any:
    """`store(block, row, line)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(block, row, line), generate


@_intrinsic
def zeros(typing_context: Any, block: Any) -> Any:
    """A line of zeros, of the block's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Line(block.dtype)(block), generate


@_intrinsic
def add_scaled(typing_context: Any, total: Any, weight: Any, line: Any) -> Any:
    """`total + weight * line`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.cast(builder, arguments[1], weight, line.number)
        empty = ir.Constant(arguments[2].type, None)
        first = builder.insert_element(empty, number, cgutils.int32_t(0))
        mask = ir.Constant(ir.VectorType(cgutils.int32_t, line.lanes), None)
        repeated = builder.shuffle_vector(first, empty, mask)
        # Not fused, so that processors with and without FMA agree to the last bit.
        return builder.fadd(arguments[0], builder.fmul(repeated, arguments[2]))

    return line(total, weight, line), generate


@_intrinsic
def is_zero(typing_context: Any, line: Any) -> Any:
    """Whether every lane is 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        differs = builder.fcmp_unordered("!=", arguments[0], ir.Constant(arguments[0].type, None))
        bits = builder.bitcast(differs, ir.IntType(line.lanes))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(line), generate


@_intrinsic
def window(typing_context: Any, numbers: Any, start: Any) -> Any:
    """The line that starts at any place of a flat array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(numbers)(context, builder, arguments[0]).data
        first = builder.gep(data, [context.cast(builder, arguments[1], start, types.intp)])
        line = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(first, line.as_pointer()), align=4)

    return _Line(numbers.dtype)(numbers, start), generate


@_intrinsic
def sum_as_bits(typing_context: Any, line: Any) -> Any:
    """Truncate each float32 lane to an integer, read its bits as a float, and add those up."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = arguments[0].type
        least = ir.Constant(shape, [2.0**23] * line.lanes)  # the least normal float
        clamped = builder.select(
            builder.fcmp_ordered(">", arguments[0], least), arguments[0], least
        )
        words = ir.VectorType(cgutils.int32_t, line.lanes)
        total, half = builder.bitcast(builder.fptosi(clamped, words), shape), line.lanes
        while half := half // 2:
            swap = ir.Constant(words, [lane ^ half for lane in range(line.lanes)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, swap))
        return builder.extract_element(total, cgutils.int32_t(0))

    return types.float32(line), generate


@_intrinsic
def larger(typing_context: Any, line: Any, other: Any) -> Any:
    """The greater of two values in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return line(line, other), generate


@_intrinsic
def times_log2(typing_context: Any, line: Any) -> Any:
    """x log2 x, for x of 0 or more.

    x = m 2**e with m near 1, and log m = 2 artanh((m - 1) / (m + 1)), summed as a series.
    """
    width = line.number.bitwidth
    mantissa, terms = (23, 4) if width == 32 else (52, 9)
    root_half = int(np.sqrt(0.5).astype(f"float{width}").view(f"int{width}"))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape, words = arguments[0].type, ir.VectorType(ir.IntType(width), line.lanes)

        def each(value: float) -> Any:
            return ir.Constant(shape if isinstance(value, float) else words, [value] * line.lanes)

        bits = builder.bitcast(arguments[0], words)
        exponent = builder.ashr(builder.sub(bits, each(root_half)), each(mantissa))
        near_one = builder.bitcast(builder.sub(bits, builder.shl(exponent, each(mantissa))), shape)
        ratio = builder.fdiv(builder.fsub(near_one, each(1.0)), builder.fadd(near_one, each(1.0)))
        square, series = builder.fmul(ratio, ratio), each(0.0)
        for power in range(2 * terms - 1, 0, -2):
            series = builder.fadd(builder.fmul(series, square), each(2 / power / math.log(2)))
        logarithm = builder.fadd(builder.sitofp(exponent, shape), builder.fmul(ratio, series))
        return builder.fmul(arguments[0], logarithm)

    return line(line), generate


@_intrinsic
def fetch(typing_context: Any, block: Any, row: Any) -> Any:
    """Start loading a row, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_prefetch(context, builder, _address(context, builder, signature, arguments))

    return types.void(block, row), generate
