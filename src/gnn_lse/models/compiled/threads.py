"""Sharing a kernel's work among torch's own threads.

They may spin for milliseconds after each of torch's operations, so threads of our own would fight them for
the cores, and two would be no faster than one.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from gnn_lse.arrays import Array
from gnn_lse.powerflow.chunks import run_in_threads

_LEAST_FLOATS_A_THREAD = 2**16  # floats that repay a thread
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _openmp() -> Any:
    """The OpenMP library that torch is linked to, or None."""
    try:
        library: Any = ctypes.CDLL(torch._C.__file__)
        library.GOMP_parallel.argtypes = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
        library.thread = ctypes.PyDLL(torch._C.__file__).omp_get_thread_num  # keeps the GIL
    except (OSError, AttributeError):
        return None
    return library


def share_scenarios(table: Array, work: Callable[[int, int], None]) -> None:
    """Call `work(first, last)` on consecutive ranges of the scenarios of a (buses, scenarios, ...) table.

    A thread gets the same range each time, so its activations stay in its own cache.
    """
    count = table.shape[1]
    team = torch.get_num_threads()
    threads = max(1, min(team, count, table.size // _LEAST_FLOATS_A_THREAD))
    parts = {k: (count * k // threads, count * (k + 1) // threads) for k in range(threads)}
    errors: list[BaseException] = []

    def take_own(_: object) -> None:
        try:
            if part := parts.pop(openmp.thread(), None):
                work(*part)
        except BaseException as error:  # none can pass through C
            errors.append(error)

    if threads > 1 and (openmp := _openmp()):
        openmp.GOMP_parallel(_Task(take_own), None, team, 0)
    if errors:
        raise errors[0]
    if parts:  # there is no team, or a smaller one than was asked for
        run_in_threads(list(parts.values()), threads, lambda part: work(*part))
