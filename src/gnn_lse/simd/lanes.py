"""A SIMD value for Numba: one number for each of several scenarios.

Kernels read as scalar code on these values, and LLVM maps them to whatever vector registers the CPU has.
What is here serves every width; `rows.py` makes lanes of a given one. No operation assumes away NaN, and none
checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # Numba's own annotations count its hidden first argument

Lanes = Any  # for annotations; inside Numba the type is `LanesType`
Typed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Lanes({dtype} x {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _lane(number: int) -> ir.Constant:
    return ir.Constant(ir.IntType(32), number)


def convert(context: Any, builder: Any, value: Any, source: Any, target: LanesType) -> Any:
    """A scalar or a vector as lanes of the target's precision."""
    vector = context.get_value_type(target)
    if not isinstance(source, LanesType):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(vector, None), scalar, _lane(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), target.width), None)
        return builder.shuffle_vector(first, first, zeros)
    if source == target:
        return value
    return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)


def _common(*operands: Any) -> LanesType | None:
    """The widest lanes type among the operands; scalars adapt to it."""
    lanes = [operand for operand in operands if isinstance(operand, LanesType)]
    return max(lanes, key=lambda each: getattr(each.dtype, "bitwidth", 1), default=None)


def _binary(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that first brings both operands to their common type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        common = _common(*signature.args)
        assert common is not None
        return emit(
            builder,
            *(convert(context, builder, *pair, common) for pair in zip(args, signature.args, strict=True)),
        )

    return generate


def _elementwise(emit: Callable[..., Any]) -> Any:
    def typer(_: Any, left: Any, right: Any) -> Typed:
        common: Any = _common(left, right)
        return common(left, right), _binary(emit)

    return intrinsic(typer)


def _define(operation: Any, emit: Callable[..., Any], returns_mask: bool = False) -> None:
    """Give lanes a binary operator and its in-place form. An `overload` would compile a function for each."""

    def typer(left: Any, right: Any) -> LanesType | None:
        common = _common(left, right)
        return LanesType(types.boolean, common.width) if common and returns_mask else common

    in_place = [] if returns_mask else [getattr(operator, f"i{operation.__name__.rstrip('_')}")]
    for each in (operation, *in_place):
        type_callable(each)(lambda _: typer)
        for other in (LanesType, types.Number, types.Boolean):
            for operands in {(LanesType, other), (other, LanesType)}:
                lower_builtin(each, *operands)(_binary(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])  # allows fused multiply-add


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)  # false where either is NaN


_define(operator.add, _arithmetic("fadd"))
_define(operator.sub, _arithmetic("fsub"))
_define(operator.mul, _arithmetic("fmul"))
_define(operator.truediv, _arithmetic("fdiv"))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))
_define(operator.lt, _comparison("<"), returns_mask=True)
_define(operator.le, _comparison("<="), returns_mask=True)
_define(operator.gt, _comparison(">"), returns_mask=True)
_define(operator.eq, _comparison("=="), returns_mask=True)


def _call(builder: Any, name: str, value: Any) -> Any:
    suffix = f"v{value.type.count}f{64 if value.type.element == ir.DoubleType() else 32}"
    signature = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, [value])


def _unary(emit: Callable[..., Any]) -> Any:
    def typer(_: Any, value: Any) -> Typed:
        return value(value), lambda context, builder, signature, args: emit(builder, args[0])

    return intrinsic(typer)


sqrt = _unary(lambda builder, value: _call(builder, "sqrt", value))
absolute = _unary(lambda builder, value: _call(builder, "fabs", value))
negative = _unary(lambda builder, value: builder.fneg(value))
negate = _unary(lambda builder, mask: builder.not_(mask))


def _peak(builder: Any, so_far: Any, value: Any) -> Any:
    # As integers, non-negative floats keep their order and NaN is above them all.
    value = _call(builder, "fabs", value)
    integers = ir.VectorType(
        ir.IntType(64 if value.type.element == ir.DoubleType() else 32), value.type.count
    )
    old = builder.bitcast(so_far, integers)
    new = builder.bitcast(value, integers)
    return builder.bitcast(builder.select(builder.icmp_signed(">", new, old), new, old), value.type)


peak = _elementwise(_peak)  # max(so_far, |value|), and NaN once any value was NaN
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Typed:
    common = _common(chosen, otherwise) or LanesType(types.float64, mask.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args[1:], signature.args[1:], strict=True)
        return builder.select(args[0], *(convert(context, builder, *pair, common) for pair in pairs))

    return common(mask, chosen, otherwise), generate


@intrinsic
def any_lane(_: Any, mask: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))

    return types.boolean(mask), generate


@intrinsic
def lane_sum(_: Any, value: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (half := total.type.count // 2) >= 1:
            picks = (
                ir.Constant(ir.VectorType(ir.IntType(32), half), [*range(k, k + half)]) for k in (0, half)
            )
            total = builder.fadd(*(builder.shuffle_vector(total, total, pick) for pick in picks))
        return builder.extract_element(total, _lane(0))

    return value.dtype(value), generate


def require_writable(array: Any) -> None:
    """Raw stores bypass Numba's own check, and writing to a read-only mapping is a segfault."""
    if not array.mutable:
        raise TypingError("a kernel cannot write to a read-only array")


def _table(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, list[Any]]:
    """Of a (table, rows, column) call: the row count, the column's top cell, and each lane's cell."""
    assert signature.args[0].layout == "C"
    table = context.make_array(signature.args[0])(context, builder, args[0])
    height, width = cgutils.unpack_tuple(builder, table.shape)
    top = builder.gep(table.data, [context.cast(builder, args[2], signature.args[2], types.intp)])
    rows = (builder.extract_element(args[1], _lane(lane)) for lane in range(signature.args[1].width))
    return height, top, [builder.gep(top, [builder.mul(row, width)]) for row in rows]


@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Typed:
    """table[rows, column] as float64. A table of one row is shared by all scenarios."""
    lanes = LanesType(types.float64, rows.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        height, top, cells = _table(context, builder, signature, args)
        result = cgutils.alloca_once(builder, context.get_value_type(lanes))
        with builder.if_else(builder.icmp_signed("==", height, ir.Constant(height.type, 1))) as (shared, own):
            with shared:
                builder.store(convert(context, builder, builder.load(top), table.dtype, lanes), result)
            with own:
                vector = ir.Constant(context.get_value_type(lanes), None)
                for lane, cell in enumerate(cells):
                    value = context.cast(builder, builder.load(cell), table.dtype, types.float64)
                    vector = builder.insert_element(vector, value, _lane(lane))
                builder.store(vector, result)
        return builder.load(result)

    return lanes(table, rows, column), generate


@intrinsic
def scatter(_: Any, table: Any, rows: Any, column: Any, value: Any) -> Typed:
    """table[rows, column] = value."""
    require_writable(table)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, cell in enumerate(_table(context, builder, signature, args)[2]):
            element = builder.extract_element(args[3], _lane(lane))
            builder.store(context.cast(builder, element, value.dtype, table.dtype), cell)

    return types.none(table, rows, column, value), generate
