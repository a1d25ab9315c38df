"""The cache of compiled kernels on disk.

Numba's own cache notices an edit in a kernel's file, but not in the files that it calls. So each cached
kernel is named after a digest of all the sources that it may call, and an upgrade never runs old machine
code. A cache that is damaged or cannot be written costs a compilation, and never raises an error.
"""

import re
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Numba's index (.nbi) and code (.nbc) files. The first group is the digest.
_CACHE_FILE = re.compile(r".*_([0-9a-f]{10})-\d+\.py\w+\.(nbi|\d+\.nbc)")
_KERNELS_IMPORT = re.compile(r"from gnn_lse\.([\w.]*\bkernels)\b")


@cache
def source_digest(folder: Path) -> str:
    """Ten hex digits that change with any source that a kernel in `folder` may call.

    They cover the folder's own files, this package, and every folder named `kernels` that those files import
    from. So compiled code must live in such a folder, and not in a sub-folder of it.
    """
    simd_folder = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    packages = _KERNELS_IMPORT.findall(sources.decode())
    imported = {simd_folder.parent.joinpath(*package.split(".")) for package in packages}
    dependencies = sorted((imported | {simd_folder}) - {folder})
    their_digests = "".join(source_digest(dependency) for dependency in dependencies)
    return sha256(sources + their_digests.encode()).hexdigest()[:10]


class KernelCache(FunctionCache):
    """Numba's cache for one `function`, made to survive damage and to delete the code of other sources."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._digest = source_digest(Path(function.__code__.co_filename).parent)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The code stored for the signature `sig`, loaded into `target_context`; None if there is none."""
        try:
            # Numba's own method first imports all that it can compile. Finished code needs only its runtime.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file fails in many ways; the kernel is compiled again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the compiled `data` for the signature `sig`, and delete the files with another digest."""
        with suppress(Exception):  # such as a full disk, or a damaged index that cannot be replaced
            super().save_overload(sig, data)
        with suppress(OSError):
            for path in Path(self.cache_path).iterdir():  # each folder of sources has its own
                match = _CACHE_FILE.fullmatch(path.name)
                if match and match[1] != self._digest:
                    path.unlink(missing_ok=True)
