"""Telling the user that kernels are being compiled, and how that goes on."""

import logging
import sys
from contextlib import ExitStack
from typing import Any

from numba.core import event

from gnn_lse.memory import collector_paused

_NOTICE = "gnn-lse is compiling its kernels for this CPU. That takes some seconds, and later runs reuse them."
_PROGRESS_LINE = "compiling {desc}: {n} functions, {elapsed}"


class CompilationListener(event.Listener):
    """Logs a notice at the first compilation. On a terminal, it also counts the functions of each kernel.

    Loading a cached kernel raises no event. Numba compiles under a lock, so no two threads get here at once.
    """

    def __init__(self) -> None:
        self._notice_logged = False
        self._depth = 0  # of nested compilations: a kernel's own starts those of the functions that it calls
        self._during_kernel = ExitStack()
        self._counter: Any = None

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if self._depth:
            self._depth += 1
        elif str(function.__module__).startswith("gnn_lse."):
            self._begin_kernel(function.__name__)
            self._depth = 1

    def on_end(self, compilation: Any) -> None:
        if self._depth:
            self._depth -= 1
            if self._counter is not None:
                self._counter.update()
            if not self._depth:
                self._during_kernel.close()

    def _begin_kernel(self, name: str) -> None:
        logger = logging.getLogger("gnn_lse")
        if not self._notice_logged:
            logger.warning(_NOTICE)
            self._notice_logged = True
        self._during_kernel.enter_context(collector_paused())
        self._counter = None
        if logger.isEnabledFor(logging.WARNING) and getattr(sys.stderr, "isatty", bool)():
            from tqdm import tqdm  # a run with cached kernels does not wait for this import

            counter = tqdm(desc=name, bar_format=_PROGRESS_LINE, leave=False, miniters=1)
            self._counter = self._during_kernel.enter_context(counter)
