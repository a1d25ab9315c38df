"""Keeping Python's garbage collector and the C allocator from work that only costs time."""

import atexit
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # parameters of glibc's `mallopt`
_KEPT_BYTES = 2**28
_LARGEST_HEAP_BLOCK = 2**25  # the most that glibc allows


def tune_own_process() -> None:
    """Make two settings that suit a command, and that a library must not force on its caller's process.

    A study frees its tables after each chunk, and glibc would hand that memory back only to ask for it again,
    page by page. And a process that is ending need not search all its objects for garbage.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    atexit.register(gc.freeze)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector for an import or a compilation, whose many new objects it would walk in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():  # what the program has frozen itself stays frozen
                gc.freeze()
                gc.unfreeze()  # together, these move all objects to the oldest generation without a walk
            gc.enable()
