"""Reads the pandas DataFrames and Series among users' arguments by their labels.

A DataFrame has a row for each scenario and a column for each element. Rows are matched between arguments by
their index, and columns are matched to buses by number. pandas is never imported: if a user passes one of its
objects, it is loaded already.
"""

import re
import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, format_list

_WHOLE_NUMBER = re.compile(r"\s*([0-9]{1,18})(?:\.0*)?\s*")
_USER_STACK_LEVEL = 5  # from a function here up to the user's call of `solve`


def is_pandas(values: object, kinds: tuple[str, ...] = ("DataFrame", "Series")) -> bool:
    """Tell whether `values` is an instance of one of the pandas classes named in `kinds`."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(values, getattr(pandas, kind, ())) for kind in kinds)


def _is_default_index(index: Any) -> bool:
    """Tell whether pandas made up these labels (0, 1, 2, ...), so that they mean only an order."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None)


def row_labels(*arguments: Any) -> Any:
    """Return the index that labels the scenarios, or None if none of the `arguments` is a DataFrame.

    It is that of the first DataFrame with several rows, or else that of one with a single row.
    """
    index = None
    for values in arguments:
        if values is None or type(values) is np.ndarray:  # the usual case, checked quickly
            continue
        if is_pandas(values, ("DataFrame",)) and (index is None or len(index) == 1):
            index = values.index
    return index


def align_rows(name: str, values: Any, rows: Any) -> Any:
    """Put an argument's rows in the order of the scenarios' labels, where both have labels.

    Args:
        name: The argument's name, for messages.
        values: A DataFrame, or a Series with an entry for each scenario.
        rows: The index from `row_labels`, or None.

    Raises:
        InputError: If only some of the labels match, or they repeat.
    """
    index = values.index
    if rows is None or len(index) == 1 or len(index) != len(rows) or index.equals(rows):
        return values
    shared = index.isin(rows)
    if shared.all() and index.is_unique and rows.is_unique:
        return values.iloc[index.get_indexer(rows)]
    if _is_default_index(index) or _is_default_index(rows):
        return values
    if shared.any():
        unmatched = index[~shared].tolist()
        cause = f"{format_list(unmatched, 3)} is in one only" if unmatched else "labels repeat"
        raise InputError(f"The rows of {name} cannot be matched with the other tables': {cause}.")
    message = f"The rows of {name} share no label with the other tables', so they are taken in order."
    warnings.warn(message, GridWarning, stacklevel=_USER_STACK_LEVEL)
    return values


def align_columns(name: str, values: Any, default: Array, bus_ids: Array | None) -> Array:
    """Convert a DataFrame or Series to an array with the elements in the case's order.

    If every label is the number of a bus with exactly one such element, the columns are placed by label, and
    an element with no column keeps its default. Otherwise they are taken in the order given.

    Args:
        name: The argument's name, for messages.
        values: A DataFrame, or a Series with an entry for each element.
        default: (elements,) The case's own values.
        bus_ids: (elements,) The number of each element's bus, or None for branches.

    Returns:
        A (rows, elements) float64 array. The caller checks its width.
    """
    is_frame = values.ndim == 2
    labels = values.columns if is_frame else values.index
    while labels.nlevels > 1 and len(labels.unique(0)) == 1:  # as a pivot on a list of values leaves them
        labels = labels.droplevel(0)
    dtypes = values.dtypes if is_frame else [values.dtype]
    if any(dtype.kind in "cMm" for dtype in dtypes):
        raise TypeError("it holds complex numbers or times")
    table = np.atleast_2d(values.to_numpy(np.float64, na_value=np.nan))
    if _is_default_index(labels):
        return table

    matches = [_WHOLE_NUMBER.fullmatch(str(label)) for label in labels]
    numbers = [int(match[1]) if match else None for match in matches]
    buses = [] if bus_ids is None else bus_ids.tolist()
    elements_at = Counter(buses)
    unknown = [label for label, number in zip(labels, numbers, strict=True) if elements_at[number] != 1]
    if not unknown:
        repeated = [number for number, count in Counter(numbers).items() if count > 1]
        if repeated:
            raise InputError(f"{name} has more than one column for bus {format_list(repeated, 3)}.")
        column_of = {number: k for k, number in enumerate(buses)}
        full_table = np.tile(default, (len(table), 1))
        full_table[:, [column_of[number] for number in numbers]] = table
        return full_table

    in_case_order = numbers == list(range(len(numbers))) or numbers == buses
    if not in_case_order:
        cause = f"{name} has labels that name no one bus of its own ({format_list(unknown, 3)})"
        if len(numbers) != len(default):
            raise InputError(f"{cause}, and {len(numbers)} columns where {len(default)} are needed in order.")
        message = f"{cause}, so its columns are taken in the case's order."
        warnings.warn(message, GridWarning, stacklevel=_USER_STACK_LEVEL)
    return table
