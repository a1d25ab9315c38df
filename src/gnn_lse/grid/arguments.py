"""Users' arrays and lists of outages, checked and in one form."""

from collections.abc import Iterable, Iterator, Sized
from itertools import chain
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.first_reading import first_generators
from gnn_lse.grid.frames import by_label, in_row_order, is_pandas
from gnn_lse.grid.grid import Grid

Outages = Iterable[Iterable[int]] | Array


def number_table(name: str, values: Any, grid: Grid, element: str, rows: Any = None) -> Array:
    """(rows, elements), with NaN for what is masked. `rows` is the index that DataFrames follow."""
    default = grid.rating if element == "branch" else getattr(grid, name, None)
    default = np.ones(len(grid.pg)) if default is None else default  # a factor
    if values is None:
        return default[None]
    if type(values) is np.ndarray and values.dtype == np.float64 and values.shape == default.shape:
        return np.ascontiguousarray(values)[None]
    try:
        if type(values) is not np.ndarray:
            if is_pandas(values):
                buses = {"bus": grid.bus_ids, "generator": grid.gen_bus_ids}.get(element)
                values = in_row_order(name, values, rows) if values.ndim == 2 else values
                values = by_label(name, values, default, buses)
            elif isinstance(values, list | tuple | Iterator) and len(values := list(values)):
                if any(map(is_pandas, values)) or any(isinstance(row, Iterator) for row in values):
                    values = np.vstack([number_table(name, row, grid, element) for row in values])
                elif any(isinstance(row, np.ma.MaskedArray) for row in values):
                    values = np.ma.stack(list(values))
        table = np.asarray(values)
        if table.dtype.kind == "c":
            raise TypeError("it is complex")
        table = np.ascontiguousarray(table, dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if isinstance(values, np.ma.MaskedArray):
        table = np.where(np.ma.getmaskarray(values), np.nan, table)
    if table.ndim > 2 or table.shape[-1] != len(default):
        if element == "generator" and table.ndim < 3 and table.shape[-1] == first_generators(grid):
            table = np.atleast_2d(table)  # converters may be left out
            return np.hstack([table, np.tile(default[table.shape[1] :], (len(table), 1))])
        raise InputError(
            f"{name} has shape {np.shape(values)}; it needs one column per {element}: "
            f"({len(default)},) or (scenarios, {len(default)})."
        )
    return table if table.ndim == 2 else table[None]


def outage_table(name: str, outages: Any, count: int, element: str, rows: Any = None) -> Array:
    """(scenarios, most outages): distinct rows, padded with -1."""
    if outages is None:
        return np.empty((1, 0), np.int64)
    form = f"{name} holds a sequence of {element} rows for each scenario, such as [[], [3], [3, 7]]"
    try:
        counts, listed = _flattened(
            in_row_order(name, outages, rows) if is_pandas(outages) else outages, count
        )
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{form}.") from None
    if np.ma.is_masked(listed):
        raise InputError(f"{name} has masked entries, which name no {element}.")
    if (
        listed.ndim == 1
        and len(counts)
        and (counts == count).all()
        and _is_mask(listed.reshape(len(counts), count))
    ):
        mask = listed.reshape(len(counts), count) != 0
        counts = mask.sum(axis=1)
        listed = mask.nonzero()[1]
    if listed.size and (listed.dtype.kind not in "iu" or listed.ndim != 1):
        raise InputError(f"{form}, or a mask with {count} columns; the rows must be integers.")
    for unknown in np.flatnonzero((listed < 0) | (listed >= count))[:1]:
        scenario = np.searchsorted(counts.cumsum(), unknown, side="right")
        raise InputError(
            f"{name}[{scenario}] {'opens' if element == 'branch' else 'switches off'} {element} row "
            f"{listed[unknown]}; the grid's rows are 0 to {count - 1}."
        )
    table = np.full((len(counts), counts.max(initial=0)), -1, np.int64)
    table[np.arange(table.shape[1]) < counts[:, None]] = listed
    if table.shape[1] > 1:
        table = -np.sort(-table, axis=1)
        table[:, 1:][table[:, 1:] == table[:, :-1]] = -1  # a branch named twice opens once
    return table


def _flattened(outages: Any, count: int) -> tuple[Array, Array]:
    """How many entries each scenario has, and all of them."""
    if is_pandas(outages, ("DataFrame",)):
        outages = outages.to_numpy()
    if isinstance(outages, np.ndarray) and outages.ndim == 2:
        flat = outages.ravel() if np.ma.is_masked(outages) else np.asarray(outages).ravel()
        return np.full(len(outages), outages.shape[1]), flat
    lists = outages if isinstance(outages, list) else list(outages)
    if len(lists) == count and lists and np.isscalar(lists[0]) and _is_mask(np.array([lists])):
        lists = [lists]
    try:
        counts = np.fromiter(map(len, lists), np.int64)
    except TypeError:
        lists = [rows if isinstance(rows, Sized) else list(rows) for rows in lists]
        counts = np.fromiter(map(len, lists), np.int64)
    listed = list(chain.from_iterable(lists))
    return counts, np.ma.masked_all(1) if type(np.ma.masked) in set(map(type, listed)) else np.array(listed)


def _is_mask(table: Array) -> bool:
    """Of a table with a column for each element. Zeros and ones that never repeat in a row are rows."""
    if table.dtype.kind not in "biuf" or not ((table == 0) | (table == 1)).all():
        return False
    return table.dtype.kind in "bf" or table.shape[1] > 2 or bool((table[:, 1:] == table[:, :-1]).any())
