"""How long torch's idle threads spin before they sleep.

Milliseconds of it are fastest on an idle machine. On a busy one, a thread spins on the core that its partner
is waiting for.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

_LOAD = Path("/proc/loadavg")  # its fourth field begins with the number of threads that want a core now


def spin_settings() -> dict[str, str]:
    """For the environment, before torch is imported. A user's own setting stands."""
    chosen = {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & set(os.environ)
    return {"GOMP_SPINCOUNT": "3000"} if not chosen and _others_are_busy() else {}


def _others_are_busy() -> bool:
    with suppress(OSError):  # only Linux tells
        for _ in range(5):
            if int(_LOAD.read_text().split()[3].partition("/")[0]) <= 1:
                return False
            time.sleep(0.02)
        return True
    return False
