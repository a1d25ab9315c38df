"""Cutting a batch of scenarios into chunks, and sharing work among threads.

The kernels release the GIL, so plain Python threads run them side by side. The *effort* of a piece of work
is its number of scenarios times the number of buses.
"""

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

_CHUNK_EFFORT = 2**18  # a few milliseconds, and a few megabytes
_LONG_CHUNK_FACTOR = 32
_SMALL_BATCH_EFFORT = 2**16  # up to this, a batch stays in one piece
_MIN_THREAD_EFFORT = 2**14  # below this, waking a thread costs more than it saves
_OUTAGE_COST = 2  # a scenario with an outage costs about this many without one
_PASSES_IN_A_SOLVE = 4  # a solve costs about this many light passes, such as computing the flows
_Item = TypeVar("_Item")


def thread_count(threads: int | None) -> int:
    """Check a user's `threads` argument and return it as a number. None means every available core."""
    if threads is None:
        return available_cores()
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
    return int(threads)


def try_pop(items: list[_Item]) -> _Item | None:
    """Remove and return the last of `items`, or None if there is none. Threads may share the list."""
    try:
        return items.pop()  # atomic, unlike a test followed by a pop
    except IndexError:
        return None


@cache
def _thread_pool(workers: int, process_id: int) -> ThreadPoolExecutor:
    """`process_id` gives each process a pool of its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "gnn-lse")


def run_in_threads(items: list[_Item], threads: int, work: Callable[[_Item], None]) -> None:
    """Call `work` on each of the `items`, from this thread and up to `threads` - 1 others."""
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

    pool = _thread_pool(threads - 1, os.getpid())
    futures = [pool.submit(drain) for _ in range(min(threads, len(items)) - 1)]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()


def worthwhile_threads(effort: int, threads: int) -> int:
    """Return how many of the `threads` are worth waking for `effort`, in scenarios times buses."""
    return max(1, min(threads, effort // _MIN_THREAD_EFFORT))


def run_in_slices(count: int, n_bus: int, threads: int, work: Callable[[slice], None]) -> None:
    """Make one light pass over `count` scenarios of `n_bus` buses, on as many of the `threads` as repay it.

    `work` is called with one slice of the scenarios for each thread.
    """
    threads = worthwhile_threads(count * n_bus // _PASSES_IN_A_SOLVE, threads)
    slices = [slice(count * k // threads, count * (k + 1) // threads) for k in range(threads)]
    run_in_threads(slices, threads, work)


def run_in_chunks(
    scenarios: Scenarios, threads: int, work: Callable[[slice, int], None], long: bool = False
) -> None:
    """Solve a batch in chunks of consecutive scenarios.

    Args:
        scenarios: The batch.
        threads: The most threads to use.
        work: Called for each chunk, with its rows and the number of threads that it may use itself.
        long: Make the chunks longer. Where `work` sorts a chunk into groups, these then still fill the
            kernels' blocks.
    """
    count = len(scenarios)
    if not count:
        return
    n_bus = scenarios.pd.shape[1]
    if count * n_bus <= _SMALL_BATCH_EFFORT:
        # Threads would spend this short time handing the GIL back and forth, so only the kernel is shared.
        effort = count * n_bus * (_OUTAGE_COST if scenarios.outages.size else 1)
        work(slice(0, count), worthwhile_threads(effort, threads))
        return

    chunk_effort = _CHUNK_EFFORT * (_LONG_CHUNK_FACTOR if long else 1)
    max_size = max(chunk_effort // n_bus, WIDTH)
    n_chunks = threads * _divide_up(count, threads * max_size)  # equally many for every thread
    size = WIDTH * _divide_up(count, WIDTH * n_chunks)  # in whole blocks
    chunks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    run_in_threads(chunks, threads, lambda rows: work(rows, 1))


def _divide_up(dividend: int, divisor: int) -> int:
    return (dividend + divisor - 1) // divisor
