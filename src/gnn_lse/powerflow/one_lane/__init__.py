"""The files of `kernels/`, imported a second time so that they compile one lane wide.

A block of 16 lanes costs the same however few scenarios it holds, so a lone scenario, or a few, are quicker
in kernels of width 1. This package gives those without a second copy of the source:

1. Python looks for a package's modules in the folders of its `__path__`. Ours is set to that of `kernels`, so
   importing `one_lane.chord` runs `kernels/chord.py` again, as a separate module.
2. That file imports `.width` relatively, and so gets `one_lane.width`, which reads the `WIDTH` below.
3. Its siblings, also imported relatively, come from this package in the same way.

There is no simpler way, because the width is part of the type of every value, and Numba takes `load`, `store`
and every function that a kernel calls from the module's globals, which it freezes at compilation. Two widths
therefore need two sets of globals. The alternatives are to pass the width through every call, or to wrap
every file in a factory function.

A file that is compiled here must import everything that has a width relatively: code that is 16 lanes wide
would write beyond these arrays. `tests/test_imports.py` checks that.
"""

from functools import cache
from importlib import import_module
from typing import Any

from gnn_lse.powerflow import kernels

WIDTH = 1
__path__ = list(kernels.__path__)


@cache
def narrow(name: str) -> Any:
    """The one-lane kernel `name` of the file `kernels/<name>.py`, such as `narrow("chord")`.

    Its row arrays have the shape (rows, 1), and its blocks the shape (blocks, 1).
    """
    return getattr(import_module(f"{__name__}.{name}"), name)
