"""The `Lanes` type, which holds one number for each of several scenarios, and the operations on it.

Inside compiled code, lanes have these operations, each of which works lane by lane:

    + - * /                     on lanes and scalars; float32 with float64 lanes gives float64
    < <= > ==                   give a mask, which is false where either side is NaN
    & |  logical_not            on masks
    sqrt  absolute  negative    of one value
    maximum  minimum  max_abs   of two
    where                       chooses by a mask

A scalar takes the precision of the lanes beside it. There is no unary minus, `>=` or `!=`. Kernels write a
mask that is false everywhere as `mask & logical_not(mask)`, or as a comparison that cannot hold. `any_lane`
and `lane_sum` reduce lanes to a scalar, and `gather` and `scatter` read and write tables.

The rest of this file teaches Numba those operations. Most are *intrinsics*: an intrinsic is called at
compilation with the types of its arguments, and returns a signature and a function that emits LLVM
instructions. LLVM maps those to whatever vector registers the processor has. All of it serves any width;
`rows.py` makes lanes of a given one.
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
    """Numba's type for a vector of `width` numbers of one `dtype`."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Lanes({dtype} x {width})")


class _MaskModel(models.PrimitiveModel):
    """A mask enters and leaves a function as bytes. Passing a one-lane mask as it is can abort LLVM."""

    def get_data_type(self) -> Any:
        return ir.VectorType(ir.IntType(8), self.fe_type.width)

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.sext(value, self.get_data_type())

    def from_data(self, builder: Any, value: Any) -> Any:
        return builder.trunc(value, self.be_type)

    get_argument_type = get_return_type = get_data_type
    as_argument = as_return = as_data
    from_argument = from_return = from_data


@register_model(LanesType)
def _lanes_model(manager: Any, lanes: LanesType) -> Any:
    model = _MaskModel if lanes.dtype == types.boolean else models.PrimitiveModel
    return model(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width))


def _lane_index(number: int) -> ir.Constant:
    return ir.Constant(ir.IntType(32), number)


def convert(context: Any, builder: Any, value: Any, source: Any, target: LanesType) -> Any:
    """Emit the conversion of a `value` of Numba type `source` to the lanes type `target`.

    A scalar is copied to every lane, and lanes change their precision. `context` and `builder` are those that
    Numba gives a code generator.
    """
    vector = context.get_value_type(target)
    if not isinstance(source, LanesType):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(vector, None), scalar, _lane_index(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), target.width), None)
        return builder.shuffle_vector(first, first, zeros)
    if source == target:
        return value
    if target.dtype == types.float64:
        return builder.fpext(value, vector)
    return builder.fptrunc(value, vector)


def _common_type(*operands: Any) -> LanesType | None:
    """The most precise lanes type among the operands, or None if all are scalars."""
    lanes = [operand for operand in operands if isinstance(operand, LanesType)]
    return max(lanes, key=lambda each: getattr(each.dtype, "bitwidth", 1), default=None)


def _binary(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that first brings both operands to their common type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        common = _common_type(*signature.args)
        assert common is not None
        left = convert(context, builder, args[0], signature.args[0], common)
        right = convert(context, builder, args[1], signature.args[1], common)
        return emit(builder, left, right)

    return generate


def _elementwise(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two operands, whose instructions `emit(builder, left, right)` writes."""

    def typer(_: Any, left: Any, right: Any) -> Typed:
        common: Any = _common_type(left, right)
        return common(left, right), _binary(emit)

    return intrinsic(typer)


def _define_operator(operation: Any, emit: Callable[..., Any], returns_mask: bool = False) -> None:
    """Give lanes a binary operator and its in-place form. An `overload` would compile a function for each."""

    def typer(left: Any, right: Any) -> LanesType | None:
        common = _common_type(left, right)
        return LanesType(types.boolean, common.width) if common and returns_mask else common

    forms = [operation]
    if not returns_mask:
        forms.append(getattr(operator, "i" + operation.__name__.rstrip("_")))  # and_ -> iand
    for each in forms:
        type_callable(each)(lambda _: typer)
        for other in (LanesType, types.Number, types.Boolean):
            for operands in {(LanesType, other), (other, LanesType)}:
                lower_builtin(each, *operands)(_binary(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])  # allows fused multiply-add


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)  # false where either is NaN


_define_operator(operator.add, _arithmetic("fadd"))
_define_operator(operator.sub, _arithmetic("fsub"))
_define_operator(operator.mul, _arithmetic("fmul"))
_define_operator(operator.truediv, _arithmetic("fdiv"))
_define_operator(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define_operator(operator.or_, lambda builder, a, b: builder.or_(a, b))
_define_operator(operator.lt, _comparison("<"), returns_mask=True)
_define_operator(operator.le, _comparison("<="), returns_mask=True)
_define_operator(operator.gt, _comparison(">"), returns_mask=True)
_define_operator(operator.eq, _comparison("=="), returns_mask=True)


def _element_bits(value: Any) -> int:
    return 64 if value.type.element == ir.DoubleType() else 32


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    """Emit a call of one of LLVM's own vector functions, such as llvm.sqrt.v16f64."""
    suffix = f"v{value.type.count}f{_element_bits(value)}"
    signature = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, [value])


def _unary(emit: Callable[..., Any]) -> Any:
    """An intrinsic of one operand, whose instructions `emit(builder, value)` writes."""

    def typer(_: Any, value: Any) -> Typed:
        return value(value), lambda context, builder, signature, args: emit(builder, args[0])

    return intrinsic(typer)


sqrt = _unary(lambda builder, value: _call_llvm(builder, "sqrt", value))
absolute = _unary(lambda builder, value: _call_llvm(builder, "fabs", value))
negative = _unary(lambda builder, value: builder.fneg(value))
negate = _unary(lambda builder, mask: builder.not_(mask))


def _emit_max_abs(builder: Any, so_far: Any, value: Any) -> Any:
    # As integers, non-negative floats keep their order and NaN is above them all.
    value = _call_llvm(builder, "fabs", value)
    integers = ir.VectorType(ir.IntType(_element_bits(value)), value.type.count)
    old = builder.bitcast(so_far, integers)
    new = builder.bitcast(value, integers)
    larger = builder.select(builder.icmp_signed(">", new, old), new, old)
    return builder.bitcast(larger, value.type)


# max_abs(so_far, value) is max(so_far, |value|) for so_far >= 0, and stays NaN once any value was NaN.
max_abs = _elementwise(_emit_max_abs)
# These two give their second operand where either is NaN.
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Typed:
    """`chosen` in the lanes where `mask` is true, and `otherwise` in the rest. Two scalars give float64."""
    common = _common_type(chosen, otherwise) or LanesType(types.float64, mask.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if_true = convert(context, builder, args[1], signature.args[1], common)
        if_false = convert(context, builder, args[2], signature.args[2], common)
        return builder.select(args[0], if_true, if_false)

    return common(mask, chosen, otherwise), generate


@intrinsic
def any_lane(_: Any, mask: Any) -> Typed:
    """Whether `mask` is true in any lane, as a plain boolean that `if` can test."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, ir.Constant(bits.type, 0))

    return types.boolean(mask), generate


@intrinsic
def lane_sum(_: Any, value: Any) -> Typed:
    """The sum of `value` over its lanes, as a scalar. The width must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while total.type.count > 1:  # add the upper half to the lower
            half = total.type.count // 2
            indices = ir.VectorType(ir.IntType(32), half)
            lower = builder.shuffle_vector(total, total, ir.Constant(indices, list(range(half))))
            upper = builder.shuffle_vector(total, total, ir.Constant(indices, list(range(half, 2 * half))))
            total = builder.fadd(lower, upper)
        return builder.extract_element(total, _lane_index(0))

    return value.dtype(value), generate


def require_writable(array: Any) -> None:
    """Refuse to compile a store to a read-only `array` type.

    Raw stores bypass Numba's own check, and writing to a read-only mapping is a segfault.
    """
    if not array.mutable:
        raise TypingError("a kernel cannot write to a read-only array")


def _table_cells(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, list[Any]]:
    """For a call f(table, rows, column): the row count, and pointers to the top cell and to each lane's."""
    assert signature.args[0].layout == "C"
    table = context.make_array(signature.args[0])(context, builder, args[0])
    height, width = cgutils.unpack_tuple(builder, table.shape)
    top = builder.gep(table.data, [context.cast(builder, args[2], signature.args[2], types.intp)])
    rows = (builder.extract_element(args[1], _lane_index(lane)) for lane in range(signature.args[1].width))
    return height, top, [builder.gep(top, [builder.mul(row, width)]) for row in rows]


@intrinsic
def gather(_: Any, table: Any, rows: Any, column: Any) -> Typed:
    """table[rows, column] as float64 lanes, where `rows` holds each lane's row number.

    A table of one row is shared by all scenarios, whatever `rows` holds.
    """
    lanes = LanesType(types.float64, rows.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        height, top, cells = _table_cells(context, builder, signature, args)
        result = cgutils.alloca_once(builder, context.get_value_type(lanes))
        has_one_row = builder.icmp_signed("==", height, ir.Constant(height.type, 1))
        with builder.if_else(has_one_row) as (shared, own):
            with shared:
                builder.store(convert(context, builder, builder.load(top), table.dtype, lanes), result)
            with own:
                vector = ir.Constant(context.get_value_type(lanes), None)
                for lane, cell in enumerate(cells):
                    value = context.cast(builder, builder.load(cell), table.dtype, types.float64)
                    vector = builder.insert_element(vector, value, _lane_index(lane))
                builder.store(vector, result)
        return builder.load(result)

    return lanes(table, rows, column), generate


@intrinsic
def scatter(_: Any, table: Any, rows: Any, column: Any, value: Any) -> Typed:
    """table[rows, column] = value, where `rows` holds each lane's row. It casts to the table's type."""
    require_writable(table)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _, _, cells = _table_cells(context, builder, signature, args)
        for lane, cell in enumerate(cells):
            element = builder.extract_element(args[3], _lane_index(lane))
            builder.store(context.cast(builder, element, value.dtype, table.dtype), cell)

    return types.none(table, rows, column, value), generate
