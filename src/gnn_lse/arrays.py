"""Array types, arrays as kernels want them, and the core count that sizes parallel work."""

import math
import os
import weakref
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
NO_TABLE = np.empty((0, 0))  # in place of a table that a kernel is to leave out
_LEAST_RECYCLED, _MOST_RECYCLED = 2**20, 2**28  # bytes


def read_only(table: Array) -> Array:
    """Numba compiles anew for each mix of writable and read-only arguments, so inputs are all the latter."""
    table = np.ascontiguousarray(table)
    if table.flags.writeable:
        table = table.view()
        table.setflags(write=False)
    return table


class Recycler:
    """Large arrays whose memory serves again once no view of it is left: fresh pages are slow."""

    def __init__(self) -> None:
        self._idle: deque[Array] = deque(maxlen=1)

    def empty(self, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if not _LEAST_RECYCLED <= 8 * size <= _MOST_RECYCLED:
            return np.empty(shape)
        try:
            memory = self._idle.pop()
        except IndexError:
            memory = np.empty(0)
        memory = memory if size <= len(memory) <= 2 * size else np.empty(size)
        lent = np.frombuffer(memory.data, count=size)  # views keep this alive, and not `memory` itself
        weakref.finalize(lent, self._idle.append, memory).atexit = False
        return lent.reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """They start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 64, dtype)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + size].reshape(shape)


def aligned(values: Array) -> Array:
    copy = aligned_zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


def available_cores() -> int:
    """Cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
