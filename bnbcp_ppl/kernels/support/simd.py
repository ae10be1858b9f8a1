"""A fixed number of floating-point lanes as one Numba value, which stays in registers.

Rows of factors are too short for LLVM's loop vectoriser, whose set-up costs more than the loop.
These intrinsics emit portable LLVM vector instructions instead. They take C-ordered arrays, and
check no bounds. The number of lanes is a multiple of eight, known at compile time.
"""

import functools
import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from bnbcp_ppl.kernels.support.cache import cached
from bnbcp_ppl.kernels.support.special import addressed, inlined

intrinsic: Any = extending.intrinsic  # its type hints keep the first argument, which callers omit

_NARROWEST, _WIDEST = 16, 128  # lanes of a tile
_INT = ir.IntType(32)
_CACHE_LINE = 64


def padded_width(rank: int) -> int:
    return rank + -rank % _NARROWEST


extending.register_jitable(padded_width)


def tiled(make: Callable[[int], Any]) -> Callable[..., NDArray[np.intp]]:
    """From `make(lanes)`, a function `tile(first column, *args)` on that many lanes, a function
    `(padded width, *types of args, only=slice)` that gives the tiles' addresses for `cover`.

    Each tile is compiled when first needed. Linked into its callers, it would be compiled again
    with each of them.
    """

    @functools.cache
    def on(lanes: int, kinds: tuple) -> Any:
        tile = make(lanes)
        tile.__qualname__ += str(lanes)  # cached code is found by its name
        return addressed(tile, types.void(types.intp, *kinds))

    def addresses(width: int, *kinds: Any, only: slice = slice(None)) -> NDArray[np.intp]:
        firsts = range(0, width, _WIDEST)
        return np.array(
            [on(min(width - r, _WIDEST), kinds).address if r in firsts[only] else 0 for r in firsts]
        )

    return addresses


@intrinsic
def cover(typing: Any, tiles: Any, arguments: Any) -> Any:
    """Call each tile that has an address on its columns. The `arguments` must have the types that
    it was made for."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        addresses, values = context.make_array(tiles)(context, builder, args[0]), args[1]
        with cgutils.for_range(builder, addresses.nitems) as loop:
            first = builder.mul(loop.index, loop.index.type(_WIDEST))
            given = [first, *cgutils.unpack_tuple(builder, values)]
            kind = ir.FunctionType(cgutils.voidptr_t, [each.type for each in given])
            address = builder.load(builder.gep(addresses.data, [loop.index]))
            with builder.if_then(cgutils.is_not_null(builder, address)):
                builder.call(builder.inttoptr(address, kind.as_pointer()), given)

    return types.void(tiles, arguments), emit


def aligned(num_rows: int, width: int, dtype: np.dtype) -> NDArray[Any]:
    """An empty matrix that starts on a cache line, so that no load of lanes straddles two."""
    raw = np.empty(num_rows * width + _CACHE_LINE, dtype)
    start = _to_next_line(raw)
    return raw[start : start + num_rows * width].reshape(num_rows, width)


def aligned_zeros(num_rows: int, width: int, dtype: np.dtype) -> NDArray[Any]:
    """Written out: Linux breaks up the huge pages of `np.zeros` if they are read first."""
    matrix = aligned(num_rows, width, dtype)
    matrix.fill(0)
    return matrix


extending.register_jitable(aligned)
extending.register_jitable(aligned_zeros)


@cached()  # in Python, asking for an address takes longer than making the array
def _to_next_line(array: NDArray[Any]) -> np.int64:
    return -np.int64(array.ctypes.data) % _CACHE_LINE // array.itemsize


class _Lanes(types.Type):
    def __init__(self, count: int, dtype: Any) -> None:
        self.count, self.dtype = count, dtype
        super().__init__(f"lanes{count}x{dtype}")


def _vector(entry: Any, count: int) -> Any:
    """One piece of `count` lanes. LLVM takes a vector apart unless its length is a power of two."""
    return ir.VectorType(entry, 8 if count % 16 else 16)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        piece = _vector(manager[kind.dtype].get_value_type(), kind.count)
        super().__init__(manager, kind, ir.ArrayType(piece, kind.count // piece.count))


def _addresses(context: Any, builder: Any, signature: Any, args: Any, count: int) -> list[Any]:
    """Of `count` entries of the matrix `args[0]`, from row `args[1]` and column `args[2]` on."""
    matrix = context.make_array(signature.args[0])(context, builder, args[0])
    width = builder.extract_value(matrix.shape, signature.args[0].ndim - 1)
    element = builder.gep(matrix.data, [builder.add(builder.mul(args[1], width), args[2])])
    piece = _vector(context.get_data_type(signature.args[0].dtype), count)
    first = builder.bitcast(element, piece.as_pointer())
    return [builder.gep(first, [_INT(i)]) for i in range(count // piece.count)]


def _shuffle(builder: Any, value: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(order)), list(order))
    return builder.shuffle_vector(value, value, mask)


@intrinsic(prefer_literal=True)
def load(typing: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    """`matrix[row, column : column + count]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _addresses(context, builder, signature, args, count.literal_value)
        return cgutils.pack_array(builder, [builder.load(at, align=4) for at in addresses])

    return _Lanes(count.literal_value, matrix.dtype)(matrix, types.intp, types.intp, count), emit


def _writer(adds: bool) -> Any:
    @intrinsic
    def write(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            addresses = _addresses(context, builder, signature, args, value.count)
            for at, new in zip(addresses, cgutils.unpack_tuple(builder, args[3]), strict=True):
                if matrix.dtype != value.dtype:
                    convert = builder.fpext if matrix.dtype > value.dtype else builder.fptrunc
                    new = convert(new, at.type.pointee)
                if adds:
                    new = _add(builder, builder.load(at, align=4), new)
                builder.store(new, at, align=4)

        return types.void(matrix, types.intp, types.intp, value), emit

    return write


store = _writer(adds=False)  # matrix[row, column : column + count] = value
add_into = _writer(adds=True)  # likewise +=


def _spread_out(builder: Any, value: Any, count: int) -> Any:
    piece = _vector(value.type, count)
    first = builder.insert_element(ir.Constant(piece, None), value, _INT(0))
    filled = _shuffle(builder, first, [0] * piece.count)
    return cgutils.pack_array(builder, [filled] * (count // piece.count))


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, count: Any) -> Any:
    """`value` in each of `count` lanes of float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread_out(builder, args[0], count.literal_value)

    return _Lanes(count.literal_value, types.float32)(types.float32, count), emit


@intrinsic(prefer_literal=True)
def splat_like(typing: Any, matrix: Any, value: Any, count: Any) -> Any:
    """Likewise, in the matrix's precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread_out(builder, args[1], count.literal_value)

    return _Lanes(count.literal_value, matrix.dtype)(matrix, matrix.dtype, count), emit


@intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        add = functools.partial(_add, builder)
        total = functools.reduce(add, cgutils.unpack_tuple(builder, args[0]))
        while half := total.type.count // 2:
            total = add(*(_shuffle(builder, total, range(i, i + half)) for i in (0, half)))
        return builder.extract_element(total, _INT(0))

    return lanes.dtype(lanes), emit


def _add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=["contract"])


def _define_operator(function: Any, on_pieces: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(*(cgutils.unpack_tuple(builder, each) for each in args), strict=True)
            return cgutils.pack_array(builder, [on_pieces(builder, *pair) for pair in pairs])

        return left(left, right), emit

    @overload(function, inline="always")
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations
        are_lanes = isinstance(left, _Lanes) and left == right
        return (lambda left, right: apply(left, right)) if are_lanes else None


_define_operator(operator.add, _add)
_define_operator(operator.sub, lambda builder, *pair: builder.fsub(*pair))
_define_operator(operator.mul, lambda builder, *pair: builder.fmul(*pair, flags=["contract"]))
_define_operator(  # 1 where it holds, else 0
    operator.lt, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type)
)


@intrinsic
def _touch(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read an entry without fail, even if nothing uses it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (address,) = _addresses(context, builder, signature, args, 8)
        return builder.load_atomic(builder.bitcast(address, _INT.as_pointer()), "monotonic", 4)

    return types.int32(matrix, types.intp, types.intp), emit


@intrinsic(prefer_literal=True)
def prefetch(typing: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    """Ask for what `load` would read, and go on without waiting."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for at in _addresses(context, builder, signature, args, count.literal_value):
            builder.call(function, [builder.bitcast(at, cgutils.voidptr_t), *map(_INT, (0, 3, 1))])

    return types.void(matrix, types.intp, types.intp, count), emit


@inlined
def touch_row(matrix: Any, row: int) -> None:
    """Bring the start of a row of float32 into the cache; the processor follows with the rest."""
    for r in range(0, min(matrix.shape[1], 128), _CACHE_LINE // 4):
        _touch(matrix, row, r)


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
