"""A fixed number of float32 lanes as one Numba value, which stays in registers.

Rows of factors are too short for LLVM's loop vectoriser, whose set-up costs more than the loop.
These intrinsics emit portable LLVM vector instructions instead. They take C-ordered matrices, and
check no bounds. The number of lanes is a power of two, known at compile time.
"""

import functools
import operator
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike, NDArray

intrinsic: Any = extending.intrinsic  # its type hints keep the first argument, which callers omit

NARROWEST = 16
_INT = ir.IntType(32)
_CACHE_LINE = 64


def padded_width(rank: int) -> int:
    return -(-rank // NARROWEST) * NARROWEST


def aligned_zeros(num_rows: int, width: int, dtype: DTypeLike) -> NDArray[Any]:
    """A zero matrix that starts on a cache line, so that no load of lanes straddles two."""
    size = num_rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(num_rows, width)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    """Of `count` entries of the matrix `args[0]`, from row `args[1]` and column `args[2]` on."""
    matrix = context.make_array(signature.args[0])(context, builder, args[0])
    width = builder.extract_value(matrix.shape, 1)
    element = builder.gep(matrix.data, [builder.add(builder.mul(args[1], width), args[2])])
    entry = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(element, ir.VectorType(entry, count).as_pointer())


def _shuffle(builder: Any, value: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(order)), list(order))
    return builder.shuffle_vector(value, value, mask)


def _fold(builder: Any, value: Any, add: Any) -> Any:
    while (half := value.type.count // 2) >= 1:
        value = add(
            _shuffle(builder, value, range(half)), _shuffle(builder, value, range(half, 2 * half))
        )
    return builder.extract_element(value, _INT(0))


@intrinsic(prefer_literal=True)
def load(typing: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    """`matrix[row, column : column + count]`, of float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, signature, args, count.literal_value), align=4
        )

    return _Lanes(count.literal_value)(matrix, types.intp, types.intp, count), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """`matrix[row, column : column + count] = value`, of float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args, value.count), align=4)

    return types.void(matrix, types.intp, types.intp, value), emit


@intrinsic
def add_into(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """`matrix[row, column : column + count] += value`, of float32 or float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, value.count)
        old = builder.load(address, align=4)
        builder.store(builder.fadd(old, builder.fpext(args[3], old.type)), address, align=4)

    return types.void(matrix, types.intp, types.intp, value), emit


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, count: Any) -> Any:
    """`value` in each of `count` lanes."""
    kind = _Lanes(count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(kind), None)
        return _shuffle(builder, builder.insert_element(empty, args[0], _INT(0)), [0] * kind.count)

    return kind(types.float32, count), emit


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], functools.partial(builder.fadd, flags=["contract"]))

    return types.float32(value), emit


def _define_operator(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return left(left, right), emit

    @overload(function, inline="always")
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations
        return (
            (lambda left, right: apply(left, right))
            if isinstance(left, _Lanes) and left == right
            else None
        )


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")

FLUSH_DENORMALS = 0x9FC0  # x86's default control word, with flush-to-zero and denormals-are-zero


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's floating-point control word and return the old one. Only x86 needs it:
    products of small loadings are often denormal, which it multiplies slowly."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        old, new = cgutils.alloca_once(builder, _INT), cgutils.alloca_once_value(builder, args[0])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, slot in (("llvm.x86.sse.stmxcsr", old), ("llvm.x86.sse.ldmxcsr", new)):
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(old)

    return types.int32(types.int32), emit
