"""Small float32 matrix products, a tile of the result at a time, with the tile held in registers.

A BLAS call would repack both matrices and wake its threads for each of a layer's hundreds of products.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import intrinsic


def _cpu_features() -> set[str]:
    """Those that Numba compiles for."""
    chosen = getattr(config, "CPU_FEATURES", None)
    return set((binding.get_host_cpu_features().flatten() if chosen is None else chosen).split(","))


_FEATURES = _cpu_features()
SUITS_THIS_CPU = {"+avx2", "+fma"} <= _FEATURES
# Intel's bfloat16 dot product has no more throughput than its float32 multiply-add; AMD's has twice.
HAS_FAST_BFLOAT16 = (
    "+avx512bf16" in _FEATURES
    and binding.get_host_cpu_name().startswith("znver")
    and binding.llvm_version_info[0] >= 17  # earlier ones declare the instruction otherwise
)
# Floats in a register, and registers across a tile: AVX-512 has 32 registers, AVX2 has 16.
_FLOATS, _ACROSS = (16, 4) if "+avx512f" in _FEATURES else (8, 2)
ROWS = 6
_NARROW_ROWS = 8
_SHAPES = ((ROWS, _ACROSS), (ROWS, 2), (_NARROW_ROWS, 1))

_LINE = 64  # bytes
Prefetch = tuple[int, int, int, int]  # two addresses, each with its bytes

_INDEX = ir.IntType(64)
_LANE = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), _FLOATS)
_ZERO = ir.Constant(_VECTOR, None)


class _Bfloat(ir.Type):
    def _to_string(self) -> str:
        return "bfloat"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bfloat)

    def __hash__(self) -> int:
        return hash(_Bfloat)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, _FLOATS), None), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, _FLOATS), None))


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


class _Row:
    """Vectors of a row in memory. With a mask there is one, and only its marked floats exist."""

    def __init__(self, builder: Any, start: Any, mask: Any) -> None:
        self.builder = builder
        self.mask = mask
        self.start = builder.bitcast(start, _VECTOR.as_pointer())

    def load(self, k: int) -> Any:
        if self.mask is None:
            return self.builder.load(self.builder.gep(self.start, [_INDEX(k)]), align=4)
        name = f"llvm.masked.load.v{_FLOATS}f32.p0"
        return _call(self.builder, name, _VECTOR, self.start, _LANE(4), self.mask, _ZERO)

    def store(self, k: int, value: Any) -> None:
        if self.mask is None:
            self.builder.store(value, self.builder.gep(self.start, [_INDEX(k)]), align=4)
        else:
            name = f"llvm.masked.store.v{_FLOATS}f32.p0"
            _call(self.builder, name, ir.VoidType(), value, self.start, _LANE(4), self.mask)


def _multiply_add(builder: Any, left: Any, right: Any, total: Any, pairs: bool) -> Any:
    if not (pairs and HAS_FAST_BFLOAT16):
        return _call(builder, f"llvm.fmuladd.v{_FLOATS}f32", _VECTOR, left, right, total)
    rounded = (builder.bitcast(vector, ir.VectorType(_Bfloat(), 2 * _FLOATS)) for vector in (left, right))
    return _call(builder, "llvm.x86.avx512bf16.dpbf16ps.512", _VECTOR, total, *rounded)


def _tile(rows: int, vectors: int, pairs: bool) -> Any:
    """An intrinsic for one tile. Rows past `m` repeat the last; a lone vector stops at column `n`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, out_row, a, a_row, a_column, b, b_row, m, n, depth, accumulate, *prefetch = cgutils.unpack_tuple(
            builder, arguments[0]
        )
        mask = None
        if vectors == 1:
            lanes = ir.Constant(ir.VectorType(_LANE, _FLOATS), list(range(_FLOATS)))
            mask = builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(n, _LANE)))

        def at(address: Any, index: Any, stride: Any) -> Any:
            return builder.add(address, builder.mul(index, stride))

        def floats(address: Any) -> Any:
            return builder.inttoptr(address, ir.FloatType().as_pointer())

        last = builder.sub(m, _INDEX(1))
        numbers = [
            builder.select(builder.icmp_signed("<", _INDEX(i), m), _INDEX(i), last) for i in range(rows)
        ]
        results = [_Row(builder, floats(at(out, i, out_row)), mask) for i in numbers]
        sums = [[cgutils.alloca_once_value(builder, _ZERO) for _ in range(vectors)] for _ in numbers]
        cells = [
            (row, k, total) for row, own in zip(results, sums, strict=True) for k, total in enumerate(own)
        ]
        with builder.if_then(accumulate):
            for row, k, total in cells:
                builder.store(row.load(k), total)
        with cgutils.for_range(builder, depth) as loop:
            for address, stride in (prefetch[:2], prefetch[2:]):  # for reading, into the second-level cache
                line = floats(at(address, loop.index, stride))
                _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _LANE(0), _LANE(2), _LANE(1))
            right = _Row(builder, floats(at(b, loop.index, b_row)), mask)
            factors = [right.load(k) for k in range(vectors)]
            for i, own in zip(numbers, sums, strict=True):
                left = _splat(builder, builder.load(floats(at(at(a, i, a_row), loop.index, a_column))))
                for factor, total in zip(factors, own, strict=True):
                    builder.store(_multiply_add(builder, left, factor, builder.load(total), pairs), total)
        for row, k, total in cells:
            row.store(k, builder.load(total))

    def typer(_: Any, tile: Any) -> tuple[Any, Callable[..., Any]]:
        return types.void(tile), generate

    return intrinsic(typer)


_wide, _double, _narrow = (_tile(*shape, pairs=False) for shape in _SHAPES)
_wide_pairs, _double_pairs, _narrow_pairs = (_tile(*shape, pairs=True) for shape in _SHAPES)


@inner
def _product(
    out: Any, a: Any, b: Any, size: tuple[int, int, int], accumulate: bool, pairs: bool, prefetch: Prefetch
) -> None:
    """Each matrix is its address and its strides in bytes."""
    m, n, depth = size
    steps = max(1, depth * -(-m // ROWS) * -(-n // (_ACROSS * _FLOATS)))
    first = min(-(-prefetch[1] // steps), _LINE)
    second = min(-(-prefetch[3] // steps), _LINE)
    column = step = 0
    while column < n:
        vectors = _ACROSS if n - column >= _ACROSS * _FLOATS else 2 if n - column >= 2 * _FLOATS else 1
        for row in range(0, m, ROWS if vectors > 1 else _NARROW_ROWS):
            result = (out[0] + row * out[1] + 4 * column, out[1])
            factors = (a[0] + row * a[1], a[1], a[2], b[0] + 4 * column, b[1])
            fetched = (prefetch[0] + step * first, first, prefetch[2] + step * second, second)
            tile = (*result, *factors, m - row, n - column, depth, accumulate, *fetched)
            if vectors == _ACROSS:
                _wide_pairs(tile) if pairs else _wide(tile)
            elif vectors == 2:
                _double_pairs(tile) if pairs else _double(tile)
            else:
                _narrow_pairs(tile) if pairs else _narrow(tile)
            step += depth
        column += vectors * _FLOATS


@inlined
def prefetch_ranges(first: Array, second: Array) -> Prefetch:
    """Two contiguous tables for a product to fetch from memory while it multiplies."""
    return _address(first), 4 * first.size, _address(second), 4 * second.size


@inlined
def prefetching_product(
    out: Array, a: Array, b: Array, accumulate: bool, pairs: bool, prefetch: Prefetch
) -> None:
    """With `pairs`, `a` comes from `paired_columns` and `b` from `paired_rows`. The sums stay in float32."""
    _product(
        (_address(out), out.strides[0]),
        (_address(a), a.strides[0], a.strides[1]),
        (_address(b), b.strides[0]),
        (len(out), out.shape[1], a.shape[1]),
        bool(accumulate),
        bool(pairs),
        prefetch,
    )


@inlined
def product(out: Array, a: Array, b: Array, accumulate: bool) -> None:
    """out = a b, added to out if `accumulate`. The rows of `out` and `b` are contiguous."""
    prefetching_product(out, a, b, accumulate, False, (_address(b), 0, _address(b), 0))


@inlined
def _pair(low: Array, high: Array, out: Array) -> None:
    """Round two rows to bfloat16, and put one of each in every 32 bits. `high` may be shorter."""
    lows = low.view(np.uint32)
    highs = high.view(np.uint32)
    words = out.view(np.uint32)
    for k in range(len(highs)):
        words[k] = _rounded(lows[k]) >> np.uint32(16) | _rounded(highs[k])
    for k in range(len(highs), len(lows)):
        words[k] = _rounded(lows[k]) >> np.uint32(16)


@inlined
def _rounded(bits: np.uint32) -> np.uint32:
    return np.uint32(np.uint32(bits + np.uint32(0x8000)) & np.uint32(0xFFFF0000))


@inner
def paired_rows(table: Array, out: Array) -> None:
    """`out` has half as many rows, rounded up."""
    for row in range(len(out)):
        partner = row + len(out)
        _pair(table[row], table[partner] if partner < len(table) else table[row][:0], out[row])


@inner
def paired_columns(table: Array, out: Array) -> None:
    """`out` has half as many columns, rounded up."""
    for row in range(len(table)):
        _pair(table[row][: out.shape[1]], table[row][out.shape[1] :], out[row])


@intrinsic
def _address(_: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, arguments[0]).data, _INDEX)

    return types.int64(array), generate
