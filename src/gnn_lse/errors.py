"""The package's exception and warning, and helpers that check settings and word messages."""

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
    """Return " Did you mean ...?" with the entry of `known` nearest to `name`, or "" if none is near."""
    nearest = get_close_matches(name, list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def format_list(names: Sequence[object], most: int) -> str:
    """Join the first `most` of `names` for a message, and count the rest.

    Examples:
        >>> format_list([4, 7, 9, 12], most=2)
        '4, 7 and 2 more'
    """
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def check_version(source: object, found: object, newest: int) -> None:
    """Refuse a stored file whose format version this release cannot read.

    Args:
        source: The file, as the message should name it.
        found: The version that the file states.
        newest: The highest version that this release reads.

    Raises:
        InputError: Unless `found` is a whole number from 1 to `newest`.
    """
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{source}: no valid format version; it is damaged or was not written by gnn-lse.")
    if found > newest:
        raise InputError(
            f"{source}: format version {found} is newer than this release reads ({newest}). Upgrade gnn-lse."
        )


def check_tolerance(tol: Any) -> float:
    """Return `tol` as a float, or raise `InputError` unless it is a positive, finite number."""
    # Trying float first spares most calls the slow check against an abstract class.
    if not isinstance(tol, (float, Real)) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number, not {tol!r}.")
    return float(tol)


def require(holds: bool, key: str, value: object, needed: str) -> None:
    """Raise `InputError` for an impossible setting.

    Args:
        holds: Whether the setting is usable. Nothing happens if it is.
        key: The setting's name, such as "data.samples".
        value: Its value.
        needed: The words that complete "it must be ...".
    """
    if not holds:
        raise InputError(f"{key}={value} cannot be used; it must be {needed}.")


def require_counts(group: str, **settings: object) -> None:
    """Raise `InputError` unless all `settings` of the config `group` are whole numbers, at least 1."""
    for key, value in settings.items():
        require(isinstance(value, int) and value >= 1, f"{group}.{key}", value, "a whole number, at least 1")
