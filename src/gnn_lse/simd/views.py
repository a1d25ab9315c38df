"""Other shapes of a contiguous array inside compiled code, at no cost: Numba's `reshape` calls into C.

flat(a)         a.reshape(-1)
as_rows(a)      a.reshape(-1, WIDTH), a row array
as_planes(a)    a.reshape(len(a), -1); a *plane* is one a[k], which holds one quantity for all elements
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils

from gnn_lse.simd.lanes import intrinsic
from gnn_lse.simd.wide import WIDTH


def _view(ndim: int, shape_of: Callable[[Any, Any, Any], list[Any]]) -> Any:
    """An intrinsic that reshapes to 1 or 2 dimensions. `shape_of(builder, size, length)` gives them."""

    def typer(_: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
        assert array.layout == "C"
        viewed = array.copy(ndim=ndim)

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            from numba.np.arrayobj import populate_array  # slow to import, and needed only to compile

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
    """Make `as_rows` for row arrays of `width` lanes."""
    return _view(2, lambda builder, size, length: [builder.udiv(size, size.type(width)), size.type(width)])


flat = _view(1, lambda builder, size, length: [size])
as_rows = rows_view(WIDTH)
as_planes = _view(2, lambda builder, size, length: [length, builder.udiv(size, length)])
