"""How kernels are compiled."""

import gc
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from gnn_lse.simd.cache import KernelCache, digest

_NOTICE = "gnn-lse is compiling its kernels for this CPU. That takes some seconds, and later runs reuse them."
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}  # unused wrappers cost compile time
njit: Any = numba.njit  # its annotations lack these options


class _Compilations(event.Listener):
    """Tells of the first, and pauses the garbage collector, which would walk Numba's many objects in vain.

    Loading a cached kernel raises no such event.
    """

    told = False
    depth = 0
    collecting = False

    def on_start(self, compilation: Any) -> None:
        if self.depth or str(compilation.data["dispatcher"].__module__).startswith("gnn_lse."):
            if not self.told:
                logging.getLogger("gnn_lse").warning(_NOTICE)
            if not self.depth:
                self.told = True
                self.collecting = gc.isenabled()
                gc.disable()
            self.depth += 1

    def on_end(self, compilation: Any) -> None:
        if self.depth:
            self.depth -= 1
            if not self.depth and self.collecting:
                gc.enable()


event.register("numba:compile", _Compilations())


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call.

    It counts no references, which would cost an atomic operation for each array in each record at each call.
    So it can neither allocate nor return an array.
    """
    return njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, for what is called once a lane or more: a call copies every field of its records."""
    return njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, for sums that may be reordered to run in SIMD."""
    return njit(function, no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"}, **_OPTIONS)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, for a function that makes arrays."""
    return njit(function, no_cpython_wrapper=True, _nrt=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL, cached on disk wherever that is possible."""
    package = function.__module__.split(".")[-2]  # `one_lane` shares the files of `kernels`
    function.__qualname__ += f"_{package}_{digest(Path(function.__code__.co_filename).parent)}"
    compiled = njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = KernelCache(function)  # where `cache=True` puts Numba's own
    return compiled
