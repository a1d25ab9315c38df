"""Runs many calls of one function in worker processes."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_PARENT_POLL_SECONDS = 0.5


def map_in_processes(
    function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], workers: int
) -> Iterator[Any]:
    """Return an iterator over `function(*arguments)` for each entry of `calls`, in order.

    Args:
        function: What to call. Worker processes get it, and its arguments, pickled.
        calls: The positional arguments of each call.
        workers: The most processes to use. The CPU count, or a container's CPU quota, may lower it. With
            one, the calls run in this process.
    """
    if workers > 1:
        from joblib import Parallel, cpu_count, delayed

        workers = min(workers, cpu_count())
        if workers > 1:
            pool = Parallel(
                workers,
                backend="loky",
                return_as="generator",
                max_nbytes=None,
                initializer=_exit_with_parent,
                initargs=(os.getpid(),),
            )
            return pool(delayed(function)(*arguments) for arguments in calls)
    return (function(*arguments) for arguments in calls)


def _exit_with_parent(parent_pid: int) -> None:
    """Make this worker exit when its parent has gone: a parent that is killed cannot stop its workers."""

    def watch() -> None:
        while os.getppid() == parent_pid:
            time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    if os.getppid() == parent_pid or os.name == "posix":  # on Windows a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()
