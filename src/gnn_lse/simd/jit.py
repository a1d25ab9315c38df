"""How kernels are compiled and cached."""

import gc
import logging
import re
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import event


# Numba's cache notices edits only in a kernel's own file, not in what it calls. Naming each cached
# kernel after all the sources that it may call keeps an upgrade from running old machine code.
@cache
def _digest(folder: Path) -> str:
    """Of the folder's files, of `simd`, and of every other folder of kernels that they import."""
    here, sources = Path(__file__).parent, b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    imported = re.findall(r"from gnn_lse\.([\w.]*\bkernels)\b", sources.decode())
    others = {here, *(here.parent.joinpath(*name.split(".")) for name in imported)} - {folder}
    return sha256(sources + "".join(map(_digest, sorted(others))).encode()).hexdigest()[:10]


_NOTICE = "gnn-lse is compiling its kernels for this CPU. That takes some seconds, and later runs reuse them."
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}  # unused wrappers cost compile time
njit: Any = numba.njit  # its annotations lack these options


class _Compilations(event.Listener):
    """Tells of the first, and pauses the garbage collector, which would walk Numba's many objects in vain.

    Loading a cached kernel raises no such event.
    """

    told, depth, collecting = False, 0, False

    def on_start(self, compilation: Any) -> None:
        if self.depth or str(compilation.data["dispatcher"].__module__).startswith("gnn_lse."):
            if not self.told:
                logging.getLogger("gnn_lse").warning(_NOTICE)
            if not self.depth:
                self.told, self.collecting = True, gc.isenabled()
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
    function.__qualname__ += f"_{package}_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # no cache folder is writable
        return njit(function, nogil=True, **_OPTIONS)
