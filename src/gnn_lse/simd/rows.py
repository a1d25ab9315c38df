"""Reading and writing row arrays as lanes of a given width.

A *row array* is either (rows, width), with a value for each scenario, or (rows,), shared by all scenarios.
`load` reads both, and Numba compiles a kernel once for each kind, so one source serves both.
"""

from functools import cache
from typing import Any, NamedTuple

from numba import types

from gnn_lse.simd.lanes import LanesType, Typed, convert, intrinsic, require_writable


class RowAccess(NamedTuple):
    """The operations that depend on the width. Only compiled code can call them, and none checks bounds."""

    load: Any  # load(array, row): one row as lanes, in the array's precision
    store: Any  # store(array, row, value): write lanes or a scalar to a (rows, width) array, in its precision
    single: Any  # single(value): a scalar or lanes as float32 lanes
    double: Any  # double(value): a scalar or lanes as float64 lanes


@cache
def of_width(width: int) -> RowAccess:
    """Make `load`, `store`, `single` and `double` for `width` lanes."""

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
            def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                return convert(context, builder, args[0], value, lanes)

            return lanes(value), generate

        return cast

    return RowAccess(
        load=intrinsic(load),
        store=intrinsic(store),
        single=intrinsic(cast_to(LanesType(types.float32, width))),
        double=intrinsic(cast_to(LanesType(types.float64, width))),
    )
