"""Choosing a width for this CPU, and compiling a package of kernels at a second width.

A block of lanes costs the same however few scenarios it holds, so a lone scenario, or a few, are quicker in
narrow kernels. `kernel_at_width` gives those without a second copy of the source:

1. Python looks for a package's modules in the folders of its `__path__`. We make an empty package with the
   `__path__` of the real one. Importing its `chord` then runs `chord.py` again, as a separate module.
2. That file imports `.width` relatively, and so gets a `width.py` that reads the new package's `WIDTH`.
3. Its siblings, also imported relatively, come from the new package in the same way.

There is no simpler way, because the width is part of the type of every value, and Numba takes `load`, `store`
and every function that a kernel calls from the module's globals, which it freezes at compilation. Two widths
therefore need two sets of globals. The alternatives are to pass the width through every call, or to wrap
every file in a factory function.

A file that is compiled so must import everything that has a width relatively: wider code would write beyond
its arrays. `tests/test_imports.py` checks that.
"""

import sys
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

from numba.core import codegen, config


def has_avx512() -> bool:
    """Whether Numba compiles for a CPU whose vector registers hold eight float64 values."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)


@cache
def kernel_at_width(package: ModuleType, name: str, width: int) -> Any:
    """The kernel `name` of the `package`'s file `<name>.py`, for row arrays of `width` lanes."""
    if width != package.WIDTH:
        twin = ModuleType(f"{package.__name__}_{width}_wide")
        vars(twin).update(__path__=package.__path__, WIDTH=width)
        package = sys.modules.setdefault(twin.__name__, twin)
    return getattr(import_module(f"{package.__name__}.{name}"), name)
