"""Pausing Python's garbage collector while an import or a compilation makes many lasting objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, which would walk the new objects again and again and find little to free."""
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
