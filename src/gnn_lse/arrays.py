"""Array types, arrays as kernels want them, and the core count that sizes parallel work."""

import math
import os
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
NO_TABLE = np.empty((0, 0))  # in place of a table that a kernel is to leave out
_LEAST_RECYCLED, _MOST_RECYCLED = 2**17, 2**28  # bytes


def read_only(table: Array) -> Array:
    """Numba compiles anew for each mix of writable and read-only arguments, so inputs are all the latter."""
    table = np.ascontiguousarray(table)
    if table.flags.writeable:
        table = table.view()
        table.setflags(write=False)
    return table


def row_sums(table: Array) -> Array:
    """Rounded alike whatever the other rows: NumPy's order of summing depends on the layout."""
    return np.ascontiguousarray(table).sum(axis=1)


class Recycler:
    """Large arrays whose memory serves again once no view of it is left: fresh pages are slow."""

    def __init__(self, kept: int = 1) -> None:
        self._idle: deque[Array] = deque(maxlen=kept)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not _LEAST_RECYCLED <= size <= _MOST_RECYCLED:
            return np.empty(shape, dtype)
        memory = self._taken(size)
        lent = np.frombuffer(memory.data[:size], dtype)  # views keep this alive, and not `memory` itself
        weakref.finalize(lent, self._idle.append, memory).atexit = False
        return lent.reshape(shape)

    def _taken(self, size: int) -> Array:
        """The latest that fits, since the cache may still hold it."""
        with suppress(IndexError):  # another thread took the last
            for _ in range(len(self._idle)):
                if size <= len(memory := self._idle.pop()) <= 2 * size:
                    return memory
                self._idle.appendleft(memory)
        return aligned_zeros((size,), np.uint8)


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


def physical_memory() -> float:
    """In bytes."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def available_cores() -> int:
    """Cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
