"""The decorators that compile a function with Numba. The package's docstring says which to use when.

All of them divide by zero as NumPy does, to infinity or NaN, and none lets the compiler assume NaN away: a
scenario that has become NaN must fail its convergence test.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

from gnn_lse.simd.cache import KernelCache, source_digest
from gnn_lse.simd.pipeline import LeanCompiler
from gnn_lse.simd.progress import CompilationListener

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": LeanCompiler}
njit: Any = numba.njit  # its annotations lack these options


event.register("numba:compile", CompilationListener())


def _callee(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a `function` that Python cannot call, once for each set of argument types.

    Numba gives every constant a type of its own, and would compile the function again for each.
    """
    compiled = njit(function, no_cpython_wrapper=True, **options, **_OPTIONS)
    resolve_call = compiled.get_call_template
    compiled.get_call_template = lambda args, keywords: resolve_call(tuple(map(unliteral, args)), keywords)
    return compiled


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `function` that only compiled code calls.

    It counts no references, which would cost an atomic operation for each array of each record at each call.
    So it can neither allocate nor return an array.
    """
    return _callee(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but paste `function` into its callers, since a call copies every field of its records."""
    return _callee(function, _nrt=False, forceinline=True)


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but the `function`'s sums may be reordered, so that its scalar loops run as SIMD."""
    return _callee(function, _nrt=False, fastmath={"reassoc", "contract"})


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `inner`, but the `function` counts references, so that it may make and return arrays."""
    return _callee(function, _nrt=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `function` that Python calls. It releases the GIL, and is cached on disk where possible."""
    package = function.__module__.split(".")[-2]  # each width has its own package, but the same files
    function.__qualname__ += f"_{package}_{source_digest(Path(function.__code__.co_filename).parent)}"
    compiled = njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = KernelCache(function)  # where `cache=True` puts Numba's own
    return compiled
