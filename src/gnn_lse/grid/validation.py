"""Checks that a PYPOWER dict describes a grid that can be solved.

Each check yields *faults*: short phrases that name an element and what is wrong with it. One error reports
them all. Rows are counted from 1 there, as in the case's file.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Branch, Bus, BusType, Gen

_MOST_FAULTS_LISTED = 100
_LARGEST_BUS_NUMBER = 2**53  # float64 holds every whole number up to here
_SMALLEST_DIVISOR = 1e-100  # the admittances of anything smaller overflow
# Fields of a case that change its power flow elsewhere, and are not modelled here.
_UNMODELLED = {
    "bus3p": "three-phase buses",
    "busdc": "DC grids",
    "dcbus": "DC grids",
    "svc": "static var compensators",
    "tcsc": "controlled series capacitors",
    "ssc": "static synchronous compensators",
    "vsc": "voltage-source converters",
    "storage": "storage units",
}
_DC_LINE_STATUS_COLUMN = 2


def validate_tables(ppc: Mapping[str, Any], source: str) -> tuple[float, Array, Array, Array]:
    """Check a case, and warn of the parts of it that are not modelled.

    Args:
        ppc: A PYPOWER case dict.
        source: The case's name, for messages.

    Returns:
        The base in MVA, and float64 copies of the bus, generator and branch tables, each with just the
        columns that `columns.py` names.

    Raises:
        InputError: If the case has any fault. It lists the first 100.
    """
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in ppc]
    if missing:
        raise InputError(f"{source}: the case has no {', '.join(missing)}.")

    faults: list[str] = []
    base = _as_floats(ppc["baseMVA"])
    if base is None or base.size != 1 or not 0 < base.item() < np.inf:
        faults.append("baseMVA must be one positive number")
    bus = _read_table(ppc["bus"], "bus", len(Bus), faults)
    gen = _read_table(ppc["gen"], "generator", len(Gen), faults)
    branch = _read_table(ppc["branch"], "branch", len(Branch), faults, optional=NO_ANGLE_LIMITS)
    if base is None or bus is None or gen is None or branch is None:
        raise _fault_report(source, iter(faults))

    all_faults = chain(faults, _bus_faults(bus), _gen_faults(gen, bus), _branch_faults(branch, bus))
    if first := next(all_faults, None):
        raise _fault_report(source, chain([first], all_faults))
    _warn_of_unmodelled(ppc, source)
    return base.item(), bus, gen, branch


def _fault_report(source: str, faults: Iterator[str]) -> InputError:
    shown = list(islice(faults, _MOST_FAULTS_LISTED))
    if len(shown) == 1:
        return InputError(f"{source}: {shown[0]}.")
    count = f"the first {len(shown)}" if next(faults, None) else len(shown)
    return InputError(f"{source}: {count} faults:" + "".join(f"\n  {fault}" for fault in shown))


def _as_floats(values: Any) -> Array | None:
    """Return a float64 copy, or None unless `values` is a rectangular array of real numbers."""
    try:
        return None if np.iscomplexobj(values) else np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return None


def _read_table(
    values: Any, element: str, width: int, faults: list[str], optional: tuple[int, ...] = ()
) -> Array | None:
    """Return `values` as a table of `width` columns, or None after adding to `faults`.

    `optional` has the defaults of the last columns, which may be missing.
    """
    needed = width - len(optional)
    table = _as_floats(values)
    if table is None and isinstance(values, list | tuple):  # rows of unequal length, perhaps
        rows = [_as_floats(row) for row in values]
        longest = min(width, max(0 if row is None else row.size for row in rows))
        row_faults = []
        for number, row in enumerate(rows, 1):
            if row is None:
                row_faults.append(f"{element} row {number} is not all real numbers")
            elif row.size < longest:
                row_faults.append(f"{element} row {number} has {row.size} values, not {longest}")
        if row_faults:
            faults += row_faults
            return None
        table = _as_floats([row.ravel()[:width] for row in rows if row is not None])
    if table is None or table.ndim not in (1, 2):
        faults.append(f"the {element} table is not a matrix of real numbers")
        return None
    table = np.atleast_2d(table) if table.size else np.empty((0, width))
    if table.shape[1] < needed:
        faults.append(f"{element} rows are short: they have {table.shape[1]} values and need {needed}")
        return None
    full = np.empty((len(table), width))
    full[:, needed:] = optional
    full[:, : table.shape[1]] = table[:, :width]
    return full


def _row_faults(
    wrong: Array, describe: Callable[[int], str], fault: str, values: Array | None = None
) -> Iterator[str]:
    """Yield `fault` for each row that is `wrong`, with that row's entry of `values` in place of its {}."""
    for row in np.flatnonzero(wrong):
        value = "" if values is None else _format_number(values[row])
        yield f"{describe(int(row))}: {fault.format(value)}"


def _format_number(value: float) -> str:
    return f"{value:.15g}".replace("nan", "NaN").replace("inf", "Inf")


def _non_finite_faults(
    table: Array, describe: Callable[[int], str], finite: list[Any], limits: list[Any]
) -> Iterator[str]:
    """Find NaN or Inf in the `finite` columns, and NaN in the `limits`, which may be infinite."""
    for column in finite + limits:
        values = table[:, column]
        wrong = np.isnan(values) if column in limits else ~np.isfinite(values)
        yield from _row_faults(wrong, describe, f"{column.name} is {{}}", values)


def _bus_faults(bus: Array) -> Iterator[str]:
    ids = bus[:, Bus.ID]
    bus_type = bus[:, Bus.TYPE]

    def describe(row: int) -> str:
        return f"bus {_format_number(ids[row])} (row {row + 1})"

    whole = (ids >= 0) & (ids < _LARGEST_BUS_NUMBER) & (ids == np.floor(ids))
    yield from _row_faults(~whole, describe, "a bus number must be a whole number, 0 or more")
    _, first_rows, which_id = np.unique(ids, return_index=True, return_inverse=True)
    first_row = first_rows[which_id]  # (buses,): where each one's number is first used
    repeated = whole & (first_row != np.arange(len(ids)))
    yield from _row_faults(repeated, describe, "duplicate bus number, first used in row {}", first_row + 1)
    yield from _row_faults(
        ~np.isin(bus_type, list(BusType)), describe, "type {} is not 1, 2, 3 or 4", bus_type
    )
    yield from _non_finite_faults(
        bus, describe, finite=[Bus.PD, Bus.QD, Bus.GS, Bus.BS], limits=[Bus.VMAX, Bus.VMIN]
    )
    # Stored voltages are not used, except the angle that a slack holds.
    angle = bus[:, Bus.VA]
    yield from _row_faults(
        (bus_type == BusType.SLACK) & ~np.isfinite(angle), describe, "the slack's angle VA is {}", angle
    )


def _gen_faults(gen: Array, bus: Array) -> Iterator[str]:
    bus_id = gen[:, Gen.BUS]

    def describe(row: int) -> str:
        return f"generator {row + 1} (bus {_format_number(bus_id[row])})"

    yield from _row_faults(~np.isin(bus_id, bus[:, Bus.ID]), describe, "unknown bus {}", bus_id)
    yield from _non_finite_faults(
        gen, describe, finite=[Gen.PG, Gen.QG, Gen.VG, Gen.STATUS], limits=[Gen.QMAX, Gen.QMIN]
    )
    pv_or_slack = np.isin(bus[:, Bus.TYPE], [BusType.PV, BusType.SLACK])
    regulates = (gen[:, Gen.STATUS] > 0) & np.isin(bus_id, bus[pv_or_slack, Bus.ID])
    setpoint = gen[:, Gen.VG]
    yield from _row_faults(regulates & (setpoint <= 0), describe, "the voltage set-point VG is {}", setpoint)
    if not regulates.any():
        yield "no possible slack: no generator is in service at a slack (type 3) or PV (type 2) bus"


def _branch_faults(branch: Array, bus: Array) -> Iterator[str]:
    start = branch[:, Branch.FROM]
    end = branch[:, Branch.TO]
    tap = branch[:, Branch.TAP]

    def describe(row: int) -> str:
        return f"branch {row + 1} ({_format_number(start[row])}-{_format_number(end[row])})"

    for ends in (start, end):
        yield from _row_faults(~np.isin(ends, bus[:, Bus.ID]), describe, "unknown bus {}", ends)
    electrical = [Branch.R, Branch.X, Branch.B, Branch.TAP, Branch.SHIFT, Branch.STATUS]
    yield from _non_finite_faults(branch, describe, finite=electrical, limits=[Branch.RATE_A])
    isolated = bus[bus[:, Bus.TYPE] == BusType.ISOLATED, Bus.ID]
    closed = (branch[:, Branch.STATUS] != 0) & ~np.isin(start, isolated) & ~np.isin(end, isolated)
    shorted = np.abs(branch[:, [Branch.R, Branch.X]]).max(axis=1) < _SMALLEST_DIVISOR
    yield from _row_faults(
        closed & shorted, describe, "zero impedance; give it a small reactance or merge its buses"
    )
    yield from _row_faults(closed & (start == end), describe, "both ends are at the same bus")
    yield from _row_faults((tap != 0) & (tap < _SMALLEST_DIVISOR), describe, "the tap ratio is {}", tap)
    rating = branch[:, Branch.RATE_A]
    yield from _row_faults(rating < 0, describe, "the rating RATE_A is {}; 0 means unrated", rating)


def _warn_of_unmodelled(ppc: Mapping[str, Any], source: str) -> None:
    dropped = [f"{what} ({key})" for key, what in _UNMODELLED.items() if _has_rows(ppc.get(key))]
    if _has_rows(ppc.get("dcline")):
        in_service = _count_dc_lines_in_service(ppc["dcline"])
        if in_service:
            dropped.append(f"DC lines ({in_service} in service)")
    if dropped:
        message = f"{source}: {', '.join(dropped)} are not modelled; the grid is solved without them."
        warnings.warn(message, GridWarning, stacklevel=2)


def _count_dc_lines_in_service(dcline: Any) -> int:
    """A table that is no matrix counts as one line, and a line with no status is in service."""
    lines = _as_floats(dcline)
    if lines is None:
        return 1
    lines = np.atleast_2d(lines)
    if lines.shape[1] <= _DC_LINE_STATUS_COLUMN:
        return len(lines)
    return int(np.count_nonzero(lines[:, _DC_LINE_STATUS_COLUMN]))


def _has_rows(table: Any) -> bool:
    return bool(table.size if hasattr(table, "size") else table)
