"""Straight-line mathematics for kernels, written in plain Python and NumPy.

A `formula` runs once, at compilation, on symbols that emit an instruction for each operation. Its loops and
matrix products are thereby unrolled, products with a literal 0 vanish, and Numba has nothing to analyse. A
kernel calls it as any function; inside, `rows[k]` is lanes for a row array and a number for a vector.
"""

import inspect
import operator
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
from numba import typeof, types
from numba.core.registry import cpu_target

from gnn_lse.arrays import Array
from gnn_lse.simd import lanes
from gnn_lse.simd.rows import of_width


class _Trace:
    """The formula that is being run, under Numba's lock. The first run has no builder, and finds types."""

    builder: Any = None
    width = 0


_context: Any = cpu_target.target_context


@cache
def _typed(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    kind = _context.typing_context.resolve_value_type(function)
    return kind, _context.typing_context.resolve_function_type(kind, arguments, {})


def _symbol(value: Any) -> Any:
    if isinstance(value, Symbol | Rows):
        return value
    return Symbol(typeof(value), _context.get_constant(typeof(value), value))


def _apply(function: Any, *operands: Any) -> Any:
    symbols = [_symbol(operand) for operand in operands]
    builder = _Trace.builder
    kind, signature = _typed(function, tuple(symbol.kind for symbol in symbols))
    if builder is None:
        return Symbol(signature.return_type, None)
    values = [
        _context.cast(builder, s.value, s.kind, to) for s, to in zip(symbols, signature.args, strict=True)
    ]
    return Symbol(signature.return_type, _context.get_function(kind, signature)(builder, values))


def _operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if isinstance(other, int | np.integer):
            if function is operator.mul and other in (0, 1, -1):
                return 0 if other == 0 else self if other == 1 else -self
            if function in (operator.add, operator.sub) and other == 0:
                return -self if reflected and function is operator.sub else self
        return _apply(function, *((other, self) if reflected else (self, other)))

    return method


class Symbol:
    """A number, lanes or a mask."""

    def __init__(self, kind: Any, value: Any) -> None:
        self.kind = kind
        self.value = value

    __add__ = _operator(operator.add)
    __radd__ = _operator(operator.add, True)
    __sub__ = _operator(operator.sub)
    __rsub__ = _operator(operator.sub, True)
    __mul__ = _operator(operator.mul)
    __rmul__ = _operator(operator.mul, True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, True)
    __lt__, __le__, __gt__ = map(_operator, (operator.lt, operator.le, operator.gt))
    __and__, __or__ = map(_operator, (operator.and_, operator.or_))

    def __neg__(self) -> Any:
        return _apply(lanes.negative if isinstance(self.kind, lanes.LanesType) else operator.neg, self)

    def __abs__(self) -> Any:
        return _apply(lanes.absolute, self)

    def __invert__(self) -> Any:
        return _apply(lanes.negate, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a symbol: use `where` or `only_if`")


class Rows:
    """An array. No bound is checked, and an index does not wrap."""

    def __init__(self, kind: Any, value: Any) -> None:
        self.kind = kind
        self.value = value

    def __getitem__(self, row: Any) -> Any:
        if self.kind.ndim == 2:
            return _apply(of_width(_Trace.width).load, self, row)
        return _apply(operator.getitem, self, _apply(np.uint64, row))

    def __setitem__(self, row: Any, value: Any) -> None:
        if self.kind.ndim == 2:
            _apply(of_width(_Trace.width).store, self, row, value)
        else:
            _apply(operator.setitem, self, _apply(np.uint64, row), value)

    def read(self, group: Any, size: int) -> Array:
        """The rows from `size` times `group` on."""
        first = size * group
        return vector(self[first + k] for k in range(size))

    def write(self, group: Any, values: Iterable[Any]) -> None:
        values = list(values)
        first = len(values) * group
        for k, value in enumerate(values):
            self[first + k] = value

    def add(self, group: Any, values: Iterable[Any]) -> None:
        values = list(values)
        first = len(values) * group
        for k, value in enumerate(values):
            if isinstance(value, Symbol):
                self[first + k] += value


def vector(values: Iterable[Any]) -> Array:
    return np.array(list(values), object)


def _lifted(function: Any) -> Callable[..., Any]:
    return lambda *operands: _apply(function, *operands)


where, maximum, minimum, peak, sqrt, any_lane = map(
    _lifted, (lanes.where, lanes.maximum, lanes.minimum, lanes.peak, lanes.sqrt, lanes.any_lane)
)


def spread(number: Any) -> Any:
    """The number in every lane."""
    return _apply(of_width(_Trace.width).double, number)


def only_if(condition: Symbol, work: Callable[[], Any]) -> Array:
    """What `work` returns, or zeros where the condition is false and the work is skipped."""
    builder = _Trace.builder
    if builder is None:
        return vector(() if (found := work()) is None else found)
    before = builder.block
    with builder.if_then(condition.value):
        found = [] if (found := work()) is None else list(found)
        inside = builder.block
    for k, symbol in enumerate(found):
        if isinstance(symbol, Symbol):
            merged = builder.phi(symbol.value.type)
            merged.add_incoming(symbol.value, inside)
            merged.add_incoming(symbol.value.type(None), before)
            found[k] = Symbol(symbol.kind, merged)
    return vector(found)


def _unpacked(kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        builder = _Trace.builder
        record = getattr(kind, "instance_class", None)
        fields: Any = kind
        items = [
            _unpacked(item, builder and builder.extract_value(value, k)) for k, item in enumerate(fields)
        ]
        return record(*items) if record else vector(items)
    return None if kind == types.none else (Rows if isinstance(kind, types.Array) else Symbol)(kind, value)


def _packed(result: Any) -> Symbol:
    if result is None:
        return Symbol(types.none, _context.get_dummy_value())
    if not isinstance(result, tuple | np.ndarray):
        return _symbol(result)
    items = [_packed(item) for item in result]
    builder = _Trace.builder
    kind = types.BaseTuple.from_types(
        [item.kind for item in items], type(result) if isinstance(result, tuple) else None
    )
    return Symbol(kind, builder and _context.make_tuple(builder, kind, [item.value for item in items]))


def formulas_of(width: int) -> Callable[[Callable[..., Any]], Any]:
    """The decorator `formula`, for row arrays of this width."""

    def formula(function: Callable[..., Any]) -> Any:
        def run(builder: Any, kinds: Any, values: Any) -> Symbol:
            _Trace.builder = builder
            _Trace.width = width
            return _packed(function(*map(_unpacked, kinds, values)))

        def typer(_: Any, *given: Any) -> lanes.Typed:
            kinds = [types.unliteral(kind) for kind in given]
            returned = run(None, kinds, [None] * len(kinds)).kind
            return returned(*kinds), lambda _, builder, __, values: run(builder, kinds, values).value

        hidden = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [hidden, *inspect.signature(function).parameters.values()]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return lanes.intrinsic(typer)

    return formula
