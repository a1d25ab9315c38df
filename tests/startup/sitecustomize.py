"""At its defaults, the collector walks the millions of objects of torch and Numba again and again."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
