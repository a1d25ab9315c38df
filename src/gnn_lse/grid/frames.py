"""pandas DataFrames and Series among the arguments, read by their labels. pandas is never imported."""

import re
import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError, listed

_WHOLE = re.compile(r"\s*([0-9]{1,18})(?:\.0*)?\s*")


def is_pandas(values: object, kinds: tuple[str, ...] = ("DataFrame", "Series")) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(values, getattr(pandas, kind, ())) for kind in kinds)


def _is_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None)


def row_labels(*arguments: Any) -> Any:
    """The index of the first DataFrame with several rows, else of any; None without one."""
    found = None
    for values in arguments:
        plain = values is None or type(values) is np.ndarray
        if not plain and is_pandas(values, ("DataFrame",)) and (found is None or len(found) == 1):
            found = values.index
    return found


def in_row_order(name: str, values: Any, rows: Any) -> Any:
    """A DataFrame, or a Series with an entry per scenario, in the order of the index `rows`."""
    index = values.index
    if rows is None or len(index) == 1 or len(index) != len(rows) or index.equals(rows):
        return values
    shared = index.isin(rows)
    if shared.all() and index.is_unique and rows.is_unique:
        return values.iloc[index.get_indexer(rows)]
    if _is_default(index) or _is_default(rows):
        return values
    if shared.any():
        cause = (
            f"{listed(index[~shared].tolist(), 3)} is in one only" if not shared.all() else "labels repeat"
        )
        raise InputError(f"The rows of {name} cannot be matched with the other tables': {cause}.")
    message = f"The rows of {name} share no label with the other tables', so they are taken in order."
    warnings.warn(message, GridWarning, stacklevel=5)
    return values


def by_label(name: str, values: Any, default: Array, bus_ids: Array | None) -> Array:
    """(rows, elements). `bus_ids` is each element's bus; an element with no column keeps its default."""
    labels = values.columns if values.ndim == 2 else values.index
    while labels.nlevels > 1 and len(labels.unique(0)) == 1:  # as a pivot on a list of values leaves them
        labels = labels.droplevel(0)
    if any(dtype.kind in "cMm" for dtype in (values.dtypes if values.ndim == 2 else [values.dtype])):
        raise TypeError("it holds complex numbers or times")
    table = np.atleast_2d(values.to_numpy(np.float64, na_value=np.nan))
    if _is_default(labels):
        return table
    numbers = [int(whole[1]) if (whole := _WHOLE.fullmatch(str(label))) else None for label in labels]
    buses = [] if bus_ids is None else bus_ids.tolist()
    counts = Counter(buses)
    unknown = [label for label, number in zip(labels, numbers, strict=True) if counts[number] != 1]
    if not unknown:
        if repeated := [number for number, count in Counter(numbers).items() if count > 1]:
            raise InputError(f"{name} has more than one column for bus {listed(repeated, 3)}.")
        column = {number: k for k, number in enumerate(buses)}
        whole_table = np.tile(default, (len(table), 1))
        whole_table[:, [column[number] for number in numbers]] = table
        return whole_table
    if numbers != list(range(len(numbers))) and numbers != buses:
        cause = f"{name} has labels that name no one bus of its own ({listed(unknown, 3)})"
        if len(numbers) != len(default):
            raise InputError(f"{cause}, and {len(numbers)} columns where {len(default)} are needed in order.")
        warnings.warn(f"{cause}, so its columns are taken in the case's order.", GridWarning, stacklevel=5)
    return table
