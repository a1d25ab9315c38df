"""The array type, helpers that prepare arrays for compiled kernels, and the machine's memory and cores."""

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
_CACHE_LINE_BYTES = 64
_MIN_POOLED_BYTES = 2**17
_MAX_POOLED_BYTES = 2**28


def read_only(table: Array) -> Array:
    """Return `table` as a C-contiguous array that cannot be written to. It is copied only if it must be.

    Numba compiles a kernel anew for each mix of writable and read-only arguments, so all inputs are passed
    as read-only.
    """
    table = np.ascontiguousarray(table)
    if table.flags.writeable:
        table = table.view()
        table.setflags(write=False)
    return table


def row_sums(table: Array) -> Array:
    """Sum each row of `table`, with a rounding that does not depend on the other rows.

    NumPy's order of summing depends on the memory layout, so the layout is fixed first.
    """
    return np.ascontiguousarray(table).sum(axis=1)


class ArrayPool:
    """Allocates large arrays, and reuses an array's memory once no view of it is left.

    Fresh memory is slow, because the system maps each page on its first use.

    Args:
        kept: How many idle buffers to keep at most.
    """

    def __init__(self, kept: int = 1) -> None:
        self._idle: deque[Array] = deque(maxlen=kept)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        """Return an uninitialised array of this `shape` and `dtype`, as `np.empty` does."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not _MIN_POOLED_BYTES <= size <= _MAX_POOLED_BYTES:
            return np.empty(shape, dtype)
        buffer = self._take_buffer(size)
        array = np.frombuffer(buffer.data[:size], dtype)  # views keep this alive, and not `buffer` itself
        return_to_pool = weakref.finalize(array, self._idle.append, buffer)
        return_to_pool.atexit = False
        return array.reshape(shape)

    def _take_buffer(self, size: int) -> Array:
        """Take the most recently used buffer that fits `size` bytes: the CPU's cache may still hold it."""
        with suppress(IndexError):  # another thread took the last
            for _ in range(len(self._idle)):
                buffer = self._idle.pop()
                if size <= len(buffer) <= 2 * size:
                    return buffer
                self._idle.appendleft(buffer)
        return aligned_zeros((size,), np.uint8)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros of this `shape` and `dtype` that start on a cache line, so no SIMD load straddles two."""
    size = math.prod(shape)
    padded = np.zeros(size + _CACHE_LINE_BYTES, dtype)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    first = bytes_to_next_line // padded.itemsize
    return padded[first : first + size].reshape(shape)


def aligned_copy(values: Array) -> Array:
    """Return a copy of `values` that starts on a cache line."""
    copy = aligned_zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where the system does not tell."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf


def available_cores() -> int:
    """Count the cores that this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
