"""Cutting a batch into chunks and sharing them among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from numbers import Integral
from typing import TypeVar

from gnn_lse.arrays import available_cores
from gnn_lse.errors import InputError
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.kernels.lanes import WIDTH

_CHUNK_BUSES = 2**18  # scenarios times buses in one chunk: a few milliseconds, a few megabytes
_THREAD_BUSES = 2**14  # below this, waking a thread costs more than it saves
_OUTAGE_EFFORT = 2  # an outage costs about this many intact scenarios
_Item = TypeVar("_Item")


def thread_count(threads: int | None) -> int:
    if threads is None:
        return available_cores()
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
    return int(threads)


def try_pop(items: list[_Item]) -> _Item | None:
    try:
        return items.pop()  # atomic, unlike a test followed by a pop
    except IndexError:
        return None


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "gnn-lse")


def in_chunks(scenarios: Scenarios, threads: int, work: Callable[[slice], None]) -> None:
    """Call `work` on consecutive slices of the scenarios, from this thread and up to `threads` - 1 others."""
    count, n_bus = len(scenarios), scenarios.pd.shape[1]
    if count <= WIDTH:
        return work(slice(0, count)) if count else None
    effort = count * n_bus * (_OUTAGE_EFFORT if scenarios.outages.size else 1)
    used = max(1, min(threads, effort // _THREAD_BUSES))
    pieces = used * -(-count // (used * max(_CHUNK_BUSES // n_bus, WIDTH)))  # as many for every thread
    size = WIDTH * -(-count // (WIDTH * pieces))
    pending = [slice(first, min(first + size, count)) for first in reversed(range(0, count, size))]

    def drain() -> None:
        try:
            while (chunk := try_pop(pending)) is not None:
                work(chunk)
        finally:
            pending.clear()  # after an error or Ctrl-C, the other threads stop too

    others = [_pool(threads - 1, os.getpid()).submit(drain) for _ in range(used - 1)]
    drain()
    for other in others:
        if not other.cancel():
            other.result()
