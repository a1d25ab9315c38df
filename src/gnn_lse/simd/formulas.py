"""Straight-line mathematics for kernels, written in plain Python and NumPy.

A function decorated with `formula` is traced, as by `torch.jit.trace`: at compilation it runs on `Symbol`s,
which emit an instruction for each operation on them. Its loops and matrix products are thereby unrolled,
products with a literal 0 vanish, and Numba has nothing to analyse. A kernel calls it like any function.

Inside a formula:

- An array argument is a `SymbolicArray`. `array[k]` is lanes if it has two dimensions, and a number if one.
- A record keeps its fields, and a plain tuple becomes a NumPy vector of symbols.
- `if` cannot test a symbol. Use `where` to choose values, and `only_if` to skip work.
- Use this module's `where`, `maximum` and so on, not those of `lanes.py`.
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


class _TraceState:
    """The formula that is being traced. It can be global, because Numba compiles under a lock.

    Each formula runs twice: first with no `builder`, only to find its result's type, and then to emit code.
    """

    builder: Any = None
    width = 0


_context: Any = cpu_target.target_context


@cache
def _resolve_call(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """Numba's type of the function, and its signature for arguments of these types."""
    numba_type = _context.typing_context.resolve_value_type(function)
    return numba_type, _context.typing_context.resolve_function_type(numba_type, arguments, {})


def _as_symbol(value: Any) -> Any:
    if isinstance(value, Symbol | SymbolicArray):
        return value
    return Symbol(typeof(value), _context.get_constant(typeof(value), value))


def _emit(function: Any, *operands: Any) -> Any:
    """Emit a call of a function that Numba knows, and return its result as a symbol."""
    symbols = [_as_symbol(operand) for operand in operands]
    builder = _TraceState.builder
    numba_type, signature = _resolve_call(function, tuple(symbol.numba_type for symbol in symbols))
    if builder is None:
        return Symbol(signature.return_type, None)
    values = [
        _context.cast(builder, symbol.value, symbol.numba_type, wanted)
        for symbol, wanted in zip(symbols, signature.args, strict=True)
    ]
    return Symbol(signature.return_type, _context.get_function(numba_type, signature)(builder, values))


def _operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    """A binary method of `Symbol`. It emits no sum with the integer 0, and no product with 0, 1 or -1."""

    def method(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented  # NumPy then applies it to each element
        if isinstance(other, int | np.integer):
            if function is operator.mul and other == 0:
                return 0
            if function is operator.mul and other in (1, -1):
                return self if other == 1 else -self
            if function in (operator.add, operator.sub) and other == 0:
                return -self if reflected and function is operator.sub else self
        return _emit(function, other, self) if reflected else _emit(function, self, other)

    return method


class Symbol:
    """A number, lanes or a mask in a formula: its `numba_type`, and its LLVM `value` once code is emitted."""

    def __init__(self, numba_type: Any, value: Any) -> None:
        self.numba_type = numba_type
        self.value = value

    __add__ = _operator(operator.add)
    __radd__ = _operator(operator.add, reflected=True)
    __sub__ = _operator(operator.sub)
    __rsub__ = _operator(operator.sub, reflected=True)
    __mul__ = _operator(operator.mul)
    __rmul__ = _operator(operator.mul, reflected=True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, reflected=True)
    __lt__ = _operator(operator.lt)
    __le__ = _operator(operator.le)
    __gt__ = _operator(operator.gt)
    __and__ = _operator(operator.and_)
    __or__ = _operator(operator.or_)

    def __neg__(self) -> Any:
        return _emit(lanes.negative if isinstance(self.numba_type, lanes.LanesType) else operator.neg, self)

    def __abs__(self) -> Any:
        return _emit(lanes.absolute, self)

    def __invert__(self) -> Any:
        return _emit(lanes.negate, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a symbol: use `where` or `only_if`")


class SymbolicArray:
    """An array in a formula, with its `numba_type` and LLVM `value`. Indices are not checked, nor wrapped."""

    def __init__(self, numba_type: Any, value: Any) -> None:
        self.numba_type = numba_type
        self.value = value

    def __getitem__(self, row: Any) -> Any:
        if self.numba_type.ndim == 2:
            return _emit(of_width(_TraceState.width).load, self, row)
        return _emit(operator.getitem, self, _emit(np.uint64, row))

    def __setitem__(self, row: Any, value: Any) -> None:
        if self.numba_type.ndim == 2:
            _emit(of_width(_TraceState.width).store, self, row, value)
        else:
            _emit(operator.setitem, self, _emit(np.uint64, row), value)

    def read(self, group: Any, size: int) -> Array:
        """The vector of `size` consecutive rows that starts at row `size * group`."""
        first = size * group
        return vector(self[first + k] for k in range(size))

    def write(self, group: Any, values: Iterable[Any]) -> None:
        """Store n `values` in the consecutive rows that start at row `n * group`."""
        values = list(values)
        first = len(values) * group
        for k, value in enumerate(values):
            self[first + k] = value

    def add(self, group: Any, values: Iterable[Any]) -> None:
        """Add n `values` to the rows that start at `n * group`. One that is no symbol is taken to be zero."""
        values = list(values)
        first = len(values) * group
        for k, value in enumerate(values):
            if isinstance(value, Symbol):
                self[first + k] += value


def vector(values: Iterable[Any]) -> Array:
    """The `values` as a NumPy vector of objects, on which `@`, `+` and slices work symbol by symbol."""
    return np.array(list(values), object)


def _for_symbols(function: Any) -> Callable[..., Any]:
    return lambda *operands: _emit(function, *operands)


where = _for_symbols(lanes.where)
maximum = _for_symbols(lanes.maximum)
minimum = _for_symbols(lanes.minimum)
max_abs = _for_symbols(lanes.max_abs)
sqrt = _for_symbols(lanes.sqrt)
any_lane = _for_symbols(lanes.any_lane)


def spread(number: Any) -> Any:
    """The `number` in every lane, as float64."""
    return _emit(of_width(_TraceState.width).double, number)


def only_if(condition: Symbol, work: Callable[[], Any]) -> Array:
    """Emit a branch that runs `work` only if `condition`, a plain boolean and no mask, is true.

    Returns:
        The values that `work` returns, as a vector. Its symbols are zero when the work is skipped.
    """

    def run_work() -> list[Any]:
        returned = work()
        return [] if returned is None else list(returned)

    builder = _TraceState.builder
    if builder is None:
        return vector(run_work())
    before = builder.block
    with builder.if_then(condition.value):
        results = run_work()
        inside = builder.block
    for k, symbol in enumerate(results):
        if isinstance(symbol, Symbol):
            merged = builder.phi(symbol.value.type)
            merged.add_incoming(symbol.value, inside)
            merged.add_incoming(symbol.value.type(None), before)  # LLVM's zero
            results[k] = Symbol(symbol.numba_type, merged)
    return vector(results)


def _unpack_argument(numba_type: Any, value: Any) -> Any:
    """What a formula sees for an argument of this type and LLVM value."""
    if isinstance(numba_type, types.BaseTuple):
        builder = _TraceState.builder
        field_types: Any = numba_type
        fields = []
        for k, field_type in enumerate(field_types):
            field = None if builder is None else builder.extract_value(value, k)
            fields.append(_unpack_argument(field_type, field))
        record_class = getattr(numba_type, "instance_class", None)
        return record_class(*fields) if record_class else vector(fields)
    if numba_type == types.none:
        return None
    if isinstance(numba_type, types.Array):
        return SymbolicArray(numba_type, value)
    return Symbol(numba_type, value)


def _pack_result(result: Any) -> Symbol:
    """What a formula returns, as one value for the kernel. A vector becomes a tuple."""
    if result is None:
        return Symbol(types.none, _context.get_dummy_value())
    if not isinstance(result, tuple | np.ndarray):
        return _as_symbol(result)
    items = [_pack_result(item) for item in result]
    tuple_class = type(result) if isinstance(result, tuple) else None
    tuple_type = types.BaseTuple.from_types([item.numba_type for item in items], tuple_class)
    builder = _TraceState.builder
    if builder is None:
        return Symbol(tuple_type, None)
    return Symbol(tuple_type, _context.make_tuple(builder, tuple_type, [item.value for item in items]))


def formula_decorator(width: int) -> Callable[[Callable[..., Any]], Any]:
    """Make the decorator `formula`, for row arrays of `width` lanes."""

    def formula(function: Callable[..., Any]) -> Any:
        def trace(builder: Any, argument_types: Any, values: Any) -> Symbol:
            _TraceState.builder = builder
            _TraceState.width = width
            return _pack_result(function(*map(_unpack_argument, argument_types, values)))

        def typer(_: Any, *given: Any) -> lanes.Typed:
            argument_types = [types.unliteral(each) for each in given]
            return_type = trace(None, argument_types, [None] * len(argument_types)).numba_type

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return trace(builder, argument_types, values).value

            return return_type(*argument_types), generate

        # Numba reads an intrinsic's parameters from its signature, after a first one for the typing context.
        hidden = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [hidden, *inspect.signature(function).parameters.values()]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return lanes.intrinsic(typer)

    return formula
