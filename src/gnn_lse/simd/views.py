"""Other shapes of a contiguous array, at no cost: Numba's `reshape` calls into C each time."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from gnn_lse.simd.lanes import intrinsic
from gnn_lse.simd.wide import WIDTH


def _view(ndim: int, shape_of: Callable[[Any, Any, Any], list[Any]]) -> Any:
    """`shape_of` takes the builder, the array's size and its length."""

    def typer(_: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
        assert array.layout == "C"
        viewed = array.copy(ndim=ndim)

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            old = context.make_array(array)(context, builder, args[0])
            new = context.make_array(viewed)(context, builder)
            shape = shape_of(builder, old.nitems, cgutils.unpack_tuple(builder, old.shape)[0])
            item = context.get_constant(types.intp, array.dtype.bitwidth // 8)
            strides = [builder.mul(shape[-1], item), item][-ndim:]
            populate_array(
                new, data=old.data, shape=shape, strides=strides, itemsize=item, meminfo=old.meminfo
            )
            if context.enable_nrt:
                context.nrt.incref(builder, viewed, new._getvalue())
            return new._getvalue()

        return viewed(array), generate

    return intrinsic(typer)


def rows_view(width: int) -> Any:
    return _view(2, lambda builder, size, length: [builder.udiv(size, size.type(width)), size.type(width)])


flat = _view(1, lambda builder, size, length: [size])
as_rows = rows_view(WIDTH)
as_planes = _view(2, lambda builder, size, length: [length, builder.udiv(size, length)])  # each entry flat
