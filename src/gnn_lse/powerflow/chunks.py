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
from gnn_lse.simd.wide import WIDTH

_CHUNK_BUSES = 2**18  # scenarios times buses in one chunk: a few milliseconds, a few megabytes
_LONG = 32
_SMALL_BUSES = 2**16  # up to this, a batch stays in one piece
_THREAD_BUSES = 2**14  # below this, waking a thread costs more than it saves
_OUTAGE_EFFORT = 2  # an outage costs about this many intact scenarios
_PASSES_IN_A_SOLVE = 4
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


def in_threads(items: list[_Item], threads: int, work: Callable[[_Item], None]) -> None:
    """Call `work` on each item, from this thread and up to `threads` - 1 others."""
    if threads == 1:
        for item in items:
            work(item)
        return
    pending = items[::-1]

    def drain() -> None:
        try:
            while (item := try_pop(pending)) is not None:
                work(item)
        finally:
            pending.clear()  # after an error or Ctrl-C, the other threads stop too

    pool = _pool(threads - 1, os.getpid())
    others = [pool.submit(drain) for _ in range(min(threads, len(items)) - 1)]
    drain()
    for other in others:
        if not other.cancel():
            other.result()


def worthwhile_threads(effort: int, threads: int) -> int:
    """`effort` is scenarios times buses."""
    return max(1, min(threads, effort // _THREAD_BUSES))


def in_slices(count: int, n_bus: int, threads: int, work: Callable[[slice], None]) -> None:
    """Share one light pass over the scenarios among the threads that it repays."""
    threads = worthwhile_threads(count * n_bus // _PASSES_IN_A_SOLVE, threads)
    in_threads(
        [slice(count * k // threads, count * (k + 1) // threads) for k in range(threads)], threads, work
    )


def in_chunks(
    scenarios: Scenarios, threads: int, work: Callable[[slice, int], None], long: bool = False
) -> None:
    """Call `work` on consecutive slices of the scenarios, each with the number of threads that it may use.

    Slices that are to be sorted into groups are `long`, so that the groups still fill their blocks.
    """
    count = len(scenarios)
    n_bus = scenarios.pd.shape[1]
    if count * n_bus <= _SMALL_BUSES:
        # Threads would spend this short time handing the GIL back and forth: only the kernel is shared.
        effort = count * n_bus * (_OUTAGE_EFFORT if scenarios.outages.size else 1)
        return work(slice(0, count), worthwhile_threads(effort, threads)) if count else None
    longest = max(_CHUNK_BUSES * (_LONG if long else 1) // n_bus, WIDTH)
    pieces = threads * -(-count // (threads * longest))  # as many for every thread
    size = WIDTH * -(-count // (WIDTH * pieces))
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    in_threads(chunks, threads, lambda rows: work(rows, 1))
