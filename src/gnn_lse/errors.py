"""What the package raises and warns about."""

import math
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names it and the cause."""


class GridWarning(UserWarning):
    """A grid is solved, but part of it was dropped or reinterpreted."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error about `name`; empty when nothing known is near."""
    near = get_close_matches(name, list(known), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def listed(names: Sequence[object], most: int) -> str:
    """The first few names for a message, and how many are left out."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def check_version(source: object, found: object, newest: int) -> None:
    """Refuse a stored file whose format version this release cannot read."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{source}: no valid format version; it is damaged or was not written by gnn-lse.")
    if found > newest:
        raise InputError(
            f"{source}: format version {found} is newer than this release reads ({newest}). Upgrade gnn-lse."
        )


def checked_tol(tol: Any) -> float:
    # Trying float first spares most calls the slow check against an abstract class.
    if not isinstance(tol, (float, Real)) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number, not {tol!r}.")
    return float(tol)


def require(holds: bool, key: str, value: object, needed: str) -> None:
    """Refuse an impossible setting."""
    if not holds:
        raise InputError(f"{key}={value} cannot be used; it must be {needed}.")


def require_counts(group: str, **settings: object) -> None:
    for key, value in settings.items():
        require(isinstance(value, int) and value >= 1, f"{group}.{key}", value, "a whole number, at least 1")
