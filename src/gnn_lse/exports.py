"""A package's public names, each imported only when it is first used."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def import_on_first_use(package: str, module_of: Mapping[str, str]) -> Callable[[str], Any]:
    """Return the `__getattr__` of `package`. `module_of` gives each name's module, below `gnn_lse`."""

    def get_attribute(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"gnn_lse.{module_of[name]}"), name)

    return get_attribute
