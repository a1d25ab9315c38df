"""Writes files atomically, so that they appear whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces `path` if the block ends without error.

    The scratch files that killed processes have left for the same `path` are then removed.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        scratch.touch()
        with locked(scratch):
            yield scratch
            os.replace(scratch, path)
        _clear_killed_writes(path)
    except OSError as error:
        if error.errno and error.filename is None:  # a failed write, as on a full disk, names no file
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _clear_killed_writes(path: Path) -> None:
    """A process that is alive holds a lock on its scratch file."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]{{8}}\.partial")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            with locked(path.with_name(name), wait=False) as is_abandoned:
                if is_abandoned:
                    path.with_name(name).unlink()


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Lock the file or folder at `path` itself, which leaves nothing behind.

    It yields whether that worked, since not every system can. Without `wait`, it fails if the lock is held.
    """
    with ExitStack() as stack:
        is_locked = False
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_locked = True
        yield is_locked
