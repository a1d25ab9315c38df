"""Between arrays and lanes of one width.

A *row array* is either (rows, width), with a value per scenario, or (rows,), shared by all scenarios.
`load` reads both, so one kernel serves both.
"""

from functools import cache
from typing import Any, NamedTuple

from numba import types

from gnn_lse.simd.lanes import LanesType, Typed, convert, intrinsic, require_writable


class RowAccess(NamedTuple):
    load: Any  # (array, row)
    store: Any  # (array, row, value), into a (rows, width) array and in its precision
    single: Any  # a scalar or lanes as float32 lanes
    double: Any


@cache
def of_width(width: int) -> RowAccess:
    def pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = signature.args[0]
        assert array.layout == "C"
        data = context.make_array(array)(context, builder, args[0]).data
        if array.ndim == 2:
            data = builder.bitcast(data, context.get_value_type(LanesType(array.dtype, width)).as_pointer())
        row = context.cast(builder, args[1], signature.args[1], types.intp)
        return builder.gep(data, [row], inbounds=True)

    def load(_: Any, array: Any, row: Any) -> Typed:
        lanes = LanesType(array.dtype, width)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = builder.load(pointer(context, builder, signature, args), align=array.dtype.bitwidth // 8)
            return value if array.ndim == 2 else convert(context, builder, value, array.dtype, lanes)

        return lanes(array, row), generate

    def store(_: Any, array: Any, row: Any, value: Any) -> Typed:
        assert array.ndim == 2
        require_writable(array)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            lanes = convert(context, builder, args[2], value, LanesType(array.dtype, width))
            builder.store(lanes, pointer(context, builder, signature, args), align=array.dtype.bitwidth // 8)

        return types.none(array, row, value), generate

    def cast_to(lanes: LanesType) -> Any:
        def cast(_: Any, value: Any) -> Typed:
            return lanes(value), lambda context, builder, _, args: convert(
                context, builder, args[0], value, lanes
            )

        return cast

    casts = (cast_to(LanesType(dtype, width)) for dtype in (types.float32, types.float64))
    return RowAccess._make(map(intrinsic, (load, store, *casts)))
