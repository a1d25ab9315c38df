"""MATLAB's operators, functions and indexing on two-dimensional NumPy arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.io import size_limits
from gnn_lse.io.cases.matlab.parser import CodeError

Subscript = Array | None  # None is a bare colon


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's named columns, in the order in which each function returns them.
COLUMN_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
    ),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def numeric(value: object) -> Array:
    """Return `value` if it is a matrix, and refuse text, structs and cells."""
    if not isinstance(value, np.ndarray):
        raise CodeError("a number or matrix is needed here")
    return value


def scalar(value: object) -> float:
    """Return the one number that `value` must hold."""
    if numeric(value).size != 1:
        raise CodeError("a single number is needed here")
    return float(numeric(value).item())


def matrix(value: Any) -> Array:
    """Return `value` as a two-dimensional array of floats, as MATLAB holds every number."""
    return np.array(value, dtype=float, ndmin=2)


def truth(value: object) -> Array:
    """Return where `value` is not zero, which is MATLAB's meaning of true."""
    if np.isnan(numeric(value)).any():
        raise CodeError("NaN is neither true nor false")
    return numeric(value) != 0


def check_size(*extents: float) -> None:
    """Refuse an array before it is allocated."""
    if not math.prod(max(extent, 1) for extent in extents) <= size_limits.ARRAY_VALUES:
        raise CodeError(f"more than the limit of {size_limits.ARRAY_VALUES:,} values in an array")


def _size_text(value: Array) -> str:
    return "x".join(map(str, value.shape))


def _elementwise(function: Callable[[Array, Array], Array], left: Array, right: Array) -> Array:
    try:
        check_size(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise CodeError(f"sizes {_size_text(left)} and {_size_text(right)} do not agree") from None
    return function(np.asarray(left, float), np.asarray(right, float))


_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": lambda left, right: truth(left) & truth(right),
    "|": lambda left, right: truth(left) | truth(right),
}


def binary(operator: str, left: Array, right: Array) -> Array:
    """Apply `operator` element by element. A true matrix product or division is refused."""
    if operator == "*" and left.shape[1] == 1 == right.shape[0]:
        operator = ".*"  # a column times a row, as in ones(n, 1) * [a b]
    single_left, single_right = left.size == 1, right.size == 1
    needs = {"*": single_left or single_right, "/": single_right, "^": single_left and single_right}
    if not needs.get(operator, True):
        raise CodeError(
            f"'{operator}' as matrix algebra is not supported; '.{operator}' works value by value"
        )
    return _elementwise(_OPERATORS[operator.lstrip(".")], left, right)


def span(first: float, step: float, last: float) -> Array:
    """first:step:last"""
    steps = (last - first) / step if step else -1
    if math.isnan(steps):
        raise CodeError("a range cannot be made of NaN or Inf")
    check_size(steps)
    return matrix(first + step * np.arange(math.floor(max(steps, -1) + 1e-10) + 1))


def _whole(values: Array, least: int, what: str) -> Array:
    if not ((values >= least) & (values == np.floor(values))).all():
        raise CodeError(f"{what} must be a whole number, {least} or more")
    check_size(values.max(initial=0))
    return values.astype(np.int64)


def _extents(*sizes: Array) -> tuple[int, int]:
    extents = [int(extent) for size in sizes for extent in _whole(size.ravel()[:3], 0, "a size")] or [1]
    if len(extents) > 2:
        raise CodeError("arrays of more than two dimensions are not supported")
    check_size(extents[0], extents[-1])
    return extents[0], extents[-1]


def _axis(dimension: Array) -> int:
    if scalar(dimension) not in (1, 2):
        raise CodeError("the dimension must be 1 or 2")
    return int(scalar(dimension)) - 1


def _filled(value: float, *sizes: Array) -> Array:
    return np.full(_extents(*sizes), value)


def _repmat(value: Array, *sizes: Array) -> Array:
    repeats = _extents(*sizes)
    check_size(*value.shape, *repeats)
    return np.tile(value, repeats)


def _reduced(function: Callable[..., Array], value: Array, dimension: Array | None = None) -> Array:
    if dimension is None and value.shape == (0, 0):
        value = value.reshape(0, 1)
    return function(
        value, axis=int(len(value) == 1) if dimension is None else _axis(dimension), keepdims=True
    )


def _extreme(function: np.ufunc, value: Array, other: Array | None = None) -> Array:
    if other is not None:
        return _elementwise(function, value, other)
    return _reduced(function.reduce, value) if value.size else np.empty((0, 0))


def _find(value: Array) -> Array:
    found = matrix(np.flatnonzero(value.T) + 1)
    return found if len(value) == 1 else found.T


def _empty_struct() -> dict[str, Any]:
    return {}


def _mapped(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda value: function(np.asarray(value, float))


_SAME_IN_NUMPY = "sqrt abs exp log log2 log10 sin cos tan asin acos atan floor ceil sign isinf isnan isfinite"
_FILLS = {"zeros": 0.0, "ones": 1.0, "true": True, "false": False}
_FILLS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _mapped(getattr(np, name)) for name in [*_SAME_IN_NUMPY.split(), "deg2rad", "rad2deg"]},
    **{name: partial(_filled, value) for name, value in _FILLS.items()},
    **{name: partial(_reduced, getattr(np, name)) for name in ("any", "all")},
    "sum": partial(_reduced, partial(np.sum, dtype=float)),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "sind": _mapped(lambda degrees: np.sin(np.deg2rad(degrees))),
    "cosd": _mapped(lambda degrees: np.cos(np.deg2rad(degrees))),
    "tand": _mapped(lambda degrees: np.tan(np.deg2rad(degrees))),
    "fix": _mapped(np.trunc),
    "round": _mapped(lambda value: np.trunc(value + np.copysign(0.5, value))),  # halves go away from zero
    "mod": partial(_elementwise, lambda value, divisor: np.where(divisor == 0, value, value % divisor)),
    "atan2": partial(_elementwise, np.atan2),
    "hypot": partial(_elementwise, np.hypot),
    "pi": lambda: matrix(np.pi),
    "eps": lambda: matrix(np.finfo(float).eps),
    "size": lambda value, which=None: matrix(value.shape if which is None else value.shape[_axis(which)]),
    "numel": lambda value: matrix(value.size),
    "length": lambda value: matrix(max(value.shape) if value.size else 0),
    "isempty": lambda value: matrix(value.size) == 0,
    "ismember": lambda value, among: np.isin(value, among),
    "find": _find,
    "repmat": _repmat,
    "struct": _empty_struct,
}


def extents_for(value: Array, subscripts: int) -> tuple[int, ...]:
    """What `end` means in each subscript."""
    if subscripts not in (1, 2):
        raise CodeError("a matrix takes one or two subscripts")
    return value.shape if subscripts == 2 else (value.size,)


def _positions(value: Array, subscripts: list[Subscript], may_grow: bool = False) -> list[Array]:
    """Zero-based positions along each subscript."""
    positions = []
    for subscript, extent in zip(subscripts, extents_for(value, len(subscripts)), strict=True):
        if subscript is None:
            chosen = np.arange(extent)
        elif subscript.dtype == bool:
            chosen = np.flatnonzero(subscript.T)
        else:
            chosen = _whole(subscript.T.ravel(), 1, "an index") - 1
        if not may_grow and chosen.max(initial=-1) >= extent:
            raise CodeError(f"index {chosen.max() + 1} is outside a {_size_text(value)} matrix")
        positions.append(chosen)
    check_size(*map(len, positions))
    return positions


def indexed(value: Array, subscripts: list[Subscript]) -> Array:
    """value(subscripts)"""
    positions = _positions(value, subscripts)
    if len(positions) == 2:
        return value[np.ix_(*positions)]
    picked = value.T.flat[positions[0]]
    subscript = subscripts[0]
    if subscript is None:
        return picked[:, None]
    if 1 in value.shape and value.size > 1 and 1 in subscript.shape:
        return picked[None] if len(value) == 1 else picked[:, None]
    if subscript.dtype == bool:
        return picked[None] if len(subscript) == 1 else picked[:, None]
    return picked.reshape(subscript.shape, order="F")


def assigned(value: Array, subscripts: list[Subscript], new: Array) -> tuple[Array, int]:
    """value(subscripts) = new, in place unless the matrix grows; and how many values that touched."""
    positions = _positions(value, subscripts, may_grow=True)
    if value.shape == (0, 0) and len(positions) == 2:  # a colon then takes its extent from `new`
        positions = [np.arange(new.shape[i]) if subscripts[i] is None else positions[i] for i in (0, 1)]
    counts = [len(chosen) for chosen in positions]
    fits = [n for n in new.shape if n != 1] == [n for n in counts if n != 1] or counts == [new.size]
    if new.size != 1 and not fits:
        raise CodeError(f"{_size_text(new)} values do not fit {'x'.join(map(str, counts))} places")
    if 0 in counts:
        return value, sum(counts)

    reach = [int(chosen.max()) + 1 for chosen in positions]
    if len(reach) == 1:
        if reach[0] > value.size and min(value.shape) > 1:
            raise CodeError(f"index {reach[0]} is outside a {_size_text(value)} matrix")
        reach = [0, 0] if reach[0] <= value.size else [reach[0], 1] if len(value) > 1 else [1, reach[0]]
    growth = [(0, max(needed - extent, 0)) for needed, extent in zip(reach, value.shape, strict=True)]
    touched = math.prod(counts)
    if np.any(growth) or (value.dtype == bool and new.dtype != bool):
        check_size(*np.maximum(reach, value.shape))
        value = np.pad(value.astype(np.result_type(value, new)), growth)
        touched += value.size
    if len(positions) == 1:
        value.T.flat[positions[0]] = new.T.ravel()
    else:
        value[np.ix_(*positions)] = new if new.size == 1 else new.reshape(counts)
    return value, touched


def deleted(value: Array, subscripts: list[Subscript]) -> Array:
    """value(subscripts) = []"""
    positions = _positions(value, subscripts)
    if len(positions) == 1 and 1 in value.shape:
        return np.delete(value, positions[0], axis=int(len(value) == 1))
    if len(positions) == 2:
        for axis in (0, 1):
            if subscripts[1 - axis] is None:
                return np.delete(value, positions[axis], axis=axis)
    raise CodeError("only whole rows or columns can be deleted")
