"""Kernels on disk: named after their sources, and never a reason to fail."""

import re
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

_STORED = re.compile(r".*_([0-9a-f]{10})-\d+\.py\w+\.(nbi|\d+\.nbc)")


# Numba's cache notices edits only in a kernel's own file, not in what it calls. Naming each cached
# kernel after all the sources that it may call keeps an upgrade from running old machine code.
@cache
def digest(folder: Path) -> str:
    """Of the folder's files, of `simd`, and of every other folder of kernels that they import."""
    here = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    imported = re.findall(r"from gnn_lse\.([\w.]*\bkernels)\b", sources.decode())
    others = {here, *(here.parent.joinpath(*name.split(".")) for name in imported)} - {folder}
    return sha256(sources + "".join(map(digest, sorted(others))).encode()).hexdigest()[:10]


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._digest = digest(Path(function.__code__.co_filename).parent)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file fails in many ways; the kernel is compiled again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # such as a full disk, or a damaged index that cannot be replaced
            super().save_overload(sig, data)
        with suppress(OSError):
            for path in Path(self.cache_path).iterdir():  # each folder of sources has its own
                if (stored := _STORED.fullmatch(path.name)) and stored[1] != self._digest:
                    path.unlink(missing_ok=True)
