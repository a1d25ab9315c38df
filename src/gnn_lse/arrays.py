"""Array types, and the core count that sizes parallel work."""

import os
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def available_cores() -> int:
    """Cores this process may use, which on a cluster is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
