"""Array types, arrays as kernels want them, and the core count that sizes parallel work."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NO_TABLE = np.empty((0, 0))  # in place of a table that a kernel is to leave out


def read_only(table: Array) -> Array:
    """Numba compiles anew for each mix of writable and read-only arguments, so inputs are all the latter."""
    table = np.ascontiguousarray(table)
    if table.flags.writeable:
        table = table.view()
        table.setflags(write=False)
    return table


def aligned(values: Array) -> Array:
    """A copy that starts on a cache line, so that no row of lanes straddles two."""
    spare = np.empty(values.size + 64, values.dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    copy = spare[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy


def available_cores() -> int:
    """Cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
