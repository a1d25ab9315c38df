"""A package's public names, each imported only when it is first used."""

import sys
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from gnn_lse.memory import collector_paused


def import_on_first_use(package: str, module_of: Mapping[str, str]) -> Callable[[str], Any]:
    """Return the `__getattr__` of `package`. `module_of` gives each name's module, below `gnn_lse`."""

    def get_attribute(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = f"gnn_lse.{module_of[name]}"
        with nullcontext() if module in sys.modules else collector_paused():
            return getattr(import_module(module), name)

    return get_attribute
