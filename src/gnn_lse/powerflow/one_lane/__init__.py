"""The kernels' own files, compiled one lane wide. See `kernels/width.py`."""

from functools import cache
from importlib import import_module
from typing import Any

from gnn_lse.powerflow import kernels

WIDTH = 1
__path__ = list(kernels.__path__)


@cache
def narrow(name: str) -> Any:
    """The kernel of that name, from the file of that name."""
    return getattr(import_module(f"{__name__}.{name}"), name)
