"""The decorators that compile a function with Numba. The package's docstring says which to use when.

All of them divide by zero as NumPy does, to infinity or NaN, and none lets the compiler assume NaN away: a
scenario that has become NaN must fail its convergence test.
"""

import gc
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from gnn_lse.simd.cache import KernelCache, source_digest

_NOTICE = "gnn-lse is compiling its kernels for this CPU. That takes some seconds, and later runs reuse them."
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}  # unused wrappers cost compile time
njit: Any = numba.njit  # its annotations lack these options


class _CompilationListener(event.Listener):
    """Logs a notice at the first compilation, and pauses the garbage collector during each.

    The collector would walk Numba's many objects in vain. Loading a cached kernel raises no event.
    """

    notice_logged = False
    depth = 0  # of nested compilations: a kernel's own starts those of the functions that it calls
    gc_was_enabled = False

    def on_start(self, compilation: Any) -> None:
        if self.depth or str(compilation.data["dispatcher"].__module__).startswith("gnn_lse."):
            if not self.notice_logged:
                logging.getLogger("gnn_lse").warning(_NOTICE)
            if not self.depth:
                self.notice_logged = True
                self.gc_was_enabled = gc.isenabled()
                gc.disable()
            self.depth += 1

    def on_end(self, compilation: Any) -> None:
        if self.depth:
            self.depth -= 1
            if not self.depth and self.gc_was_enabled:
                gc.enable()


event.register("numba:compile", _CompilationListener())


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `function` that only compiled code calls.

    It counts no references, which would cost an atomic operation for each array of each record at each call.
    So it can neither allocate nor return an array.
    """
    return njit(function, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but paste `function` into its callers, since a call copies every field of its records."""
    return njit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but the `function`'s sums may be reordered, so that its scalar loops run as SIMD."""
    return njit(function, no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc", "contract"}, **_OPTIONS)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but the `function` counts references, so that it may make and return arrays."""
    return njit(function, no_cpython_wrapper=True, _nrt=True, **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `function` that Python calls. It releases the GIL, and is cached on disk where possible."""
    package = function.__module__.split(".")[-2]  # `one_lane` shares the files of `kernels`
    function.__qualname__ += f"_{package}_{source_digest(Path(function.__code__.co_filename).parent)}"
    compiled = njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = KernelCache(function)  # where `cache=True` puts Numba's own
    return compiled
