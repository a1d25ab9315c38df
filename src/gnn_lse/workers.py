"""Sharing calls among processes."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any


def in_processes(
    function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], workers: int
) -> Iterator[Any]:
    """The results in order, from at most as many processes as a container's CPU quota allows."""
    if workers > 1:
        from joblib import Parallel, cpu_count, delayed

        if (workers := min(workers, cpu_count())) > 1:
            ending = {"initializer": _end_with, "initargs": (os.getpid(),)}
            pool = Parallel(workers, backend="loky", return_as="generator", max_nbytes=None, **ending)
            return pool(delayed(function)(*arguments) for arguments in calls)
    return (function(*arguments) for arguments in calls)


def _end_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers, so each watches it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent or os.name == "posix":  # on Windows a launcher may stand between the two
        threading.Thread(target=watch, daemon=True).start()
