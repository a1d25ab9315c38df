"""Checks users' arrays and lists of outages, and converts each to a table with a row for each scenario."""

from collections.abc import Iterable, Iterator, Sized
from itertools import chain
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.first_reading import legacy_generator_count
from gnn_lse.grid.frames import align_columns, align_rows, is_pandas
from gnn_lse.grid.grid import Grid

# For each scenario the rows of the elements that are out, or a (scenarios, elements) mask of them.
Outages = Iterable[Iterable[int]] | Array


def default_values(grid: Grid, name: str) -> Array:
    """Return each element's value of the quantity `name`, such as "pd", in a scenario that leaves it out."""
    if name == "cost_scale":
        return np.ones(len(grid.pg))
    if name == "qg":
        return np.full(len(grid.pg), np.nan)
    if name in ("vm_start", "va_start"):
        return np.full(len(grid.pd), np.nan)
    return getattr(grid, name)


def number_table(name: str, values: Any, grid: Grid, element: str, rows: Any = None) -> Array:
    """Convert one numeric argument, such as `pd`, to a table.

    Args:
        name: The argument's name. For a bus or a generator, it chooses the `default_values`.
        values: An (elements,) or (scenarios, elements) array, list or pandas object. None gives the default.
        grid: The grid that it belongs to.
        element: What a column stands for: "bus", "generator" or "branch".
        rows: The index by which a DataFrame's rows are ordered, if any.

    Returns:
        A C-contiguous (rows, elements) float64 array, with NaN for masked entries. It may share the memory of
        `values`.

    Raises:
        InputError: If the values are not real numbers, or have the wrong shape.
    """
    default = grid.rating if element == "branch" else default_values(grid, name)
    if values is None:
        return default[None]
    if type(values) is np.ndarray and values.dtype == np.float64 and values.shape == default.shape:
        return np.ascontiguousarray(values)[None]

    try:
        if type(values) is not np.ndarray:
            if is_pandas(values):
                if values.ndim == 2:
                    values = align_rows(name, values, rows)
                bus_ids = {"bus": grid.bus_ids, "generator": grid.gen_bus_ids}.get(element)
                values = align_columns(name, values, default, bus_ids)
            elif isinstance(values, list | tuple | Iterator):
                values = list(values)
                if any(map(is_pandas, values)) or any(isinstance(row, Iterator) for row in values):
                    values = np.vstack([number_table(name, row, grid, element) for row in values])
                elif any(isinstance(row, np.ma.MaskedArray) for row in values):
                    values = np.ma.stack(values)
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
        if element == "generator" and table.ndim < 3 and table.shape[-1] == legacy_generator_count(grid):
            # The array stops after the machines, so the converters keep their defaults.
            table = np.atleast_2d(table)
            remaining = np.tile(default[table.shape[1] :], (len(table), 1))
            return np.hstack([table, remaining])
        raise InputError(
            f"{name} has shape {np.shape(values)}; it needs one column per {element}: "
            f"({len(default)},) or (scenarios, {len(default)})."
        )
    return table if table.ndim == 2 else table[None]


def outage_table(name: str, outages: Any, count: int, element: str, rows: Any = None) -> Array:
    """Convert an argument that lists outages to a table.

    Args:
        name: The argument's name, for messages.
        outages: For each scenario the zero-based rows of the elements that are out, or a mask with `count`
            columns. None means no outage.
        count: How many such elements the grid has.
        element: "branch" or "generator".
        rows: The index by which a pandas object's rows are ordered, if any.

    Returns:
        A (scenarios, most outages in a scenario) int64 array. Each scenario has distinct rows in falling
        order, and -1 in any slot that it does not use.

    Raises:
        InputError: If `outages` has neither form, or names a row that the grid lacks.

    Examples:
        >>> outage_table("outages", [[], [3], [3, 7]], 9, "branch").tolist()
        [[-1, -1], [3, -1], [7, 3]]
    """
    if outages is None:
        return np.empty((1, 0), np.int64)
    usage = f"{name} holds a sequence of {element} rows for each scenario, such as [[], [3], [3, 7]]"
    try:
        if is_pandas(outages):
            outages = align_rows(name, outages, rows)
        lengths, entries = _flatten(outages, count)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{usage}.") from None
    if np.ma.is_masked(entries):
        raise InputError(f"{name} has masked entries, which name no {element}.")

    n_scenarios = len(lengths)
    has_shape_of_mask = entries.ndim == 1 and n_scenarios > 0 and (lengths == count).all()
    if has_shape_of_mask and _is_mask(entries.reshape(n_scenarios, count)):
        mask = entries.reshape(n_scenarios, count) != 0
        lengths = mask.sum(axis=1)
        entries = mask.nonzero()[1]
    if entries.size and (entries.dtype.kind not in "iu" or entries.ndim != 1):
        raise InputError(f"{usage}, or a mask with {count} columns; the rows must be integers.")
    unknown = np.flatnonzero((entries < 0) | (entries >= count))
    if unknown.size:
        scenario = np.searchsorted(lengths.cumsum(), unknown[0], side="right")
        raise InputError(
            f"{name}[{scenario}] {'opens' if element == 'branch' else 'switches off'} {element} row "
            f"{entries[unknown[0]]}; the grid's rows are 0 to {count - 1}."
        )

    table = np.full((n_scenarios, lengths.max(initial=0)), -1, np.int64)
    used_slots = np.arange(table.shape[1]) < lengths[:, None]
    table[used_slots] = entries
    if table.shape[1] > 1:
        table = -np.sort(-table, axis=1)
        repeated = table[:, 1:] == table[:, :-1]
        table[:, 1:][repeated] = -1  # a branch named twice opens once
    return table


def _flatten(outages: Any, count: int) -> tuple[Array, Array]:
    """Return how many entries each scenario has, and the entries of all scenarios in one array."""
    if is_pandas(outages, ("DataFrame",)):
        outages = outages.to_numpy()
    if isinstance(outages, np.ndarray) and outages.ndim == 2:
        flat = outages.ravel() if np.ma.is_masked(outages) else np.asarray(outages).ravel()
        return np.full(len(outages), outages.shape[1]), flat

    lists = outages if isinstance(outages, list) else list(outages)
    if len(lists) == count and lists and np.isscalar(lists[0]) and _is_mask(np.array([lists])):
        lists = [lists]  # the mask of a single scenario
    try:
        lengths = np.fromiter(map(len, lists), np.int64)
    except TypeError:  # some scenarios are iterators
        lists = [rows if isinstance(rows, Sized) else list(rows) for rows in lists]
        lengths = np.fromiter(map(len, lists), np.int64)
    entries = list(chain.from_iterable(lists))
    if type(np.ma.masked) in set(map(type, entries)):
        return lengths, np.ma.masked_all(1)  # for the caller to refuse
    return lengths, np.array(entries)


def _is_mask(table: Array) -> bool:
    """Tell whether a table with a column for each element is a mask, and not lists of rows.

    A mask holds only zeros and ones. On a grid of two elements so may a list, such as [0, 1]. Integers are
    then taken as a mask only if some scenario repeats a value.
    """
    if table.dtype.kind not in "biuf" or not ((table == 0) | (table == 1)).all():
        return False
    if table.dtype.kind in "bf" or table.shape[1] > 2:
        return True
    return bool((table[:, 1:] == table[:, :-1]).any())
