"""Checks that a PYPOWER dict describes a grid that can be solved."""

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
_DC_LINE_STATUS = 2


def checked_tables(ppc: Mapping[str, Any], source: str) -> tuple[float, Array, Array, Array]:
    """Base MVA and float64 copies of the bus, generator and branch tables. An error lists every fault."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in ppc]
    if missing:
        raise InputError(f"{source}: the case has no {', '.join(missing)}.")
    faults: list[str] = []
    base = _numbers(ppc["baseMVA"])
    if base is None or base.size != 1 or not 0 < base.item() < np.inf:
        faults.append("baseMVA must be one positive number")
    bus = _table(ppc["bus"], "bus", len(Bus), faults)
    gen = _table(ppc["gen"], "generator", len(Gen), faults)
    branch = _table(ppc["branch"], "branch", len(Branch), faults, optional=NO_ANGLE_LIMITS)
    if base is None or bus is None or gen is None or branch is None:
        raise _refusal(source, iter(faults))
    found = chain(faults, _bus_faults(bus), _gen_faults(gen, bus), _branch_faults(branch, bus))
    if first := next(found, None):
        raise _refusal(source, chain([first], found))
    _warn_of_unmodelled(ppc, source)
    return base.item(), bus, gen, branch


def _refusal(source: str, faults: Iterator[str]) -> InputError:
    listed = list(islice(faults, _MOST_FAULTS_LISTED))
    if len(listed) == 1:
        return InputError(f"{source}: {listed[0]}.")
    count = f"the first {len(listed)}" if next(faults, None) else len(listed)
    return InputError(f"{source}: {count} faults:" + "".join(f"\n  {fault}" for fault in listed))


def _numbers(values: Any) -> Array | None:
    try:
        return None if np.iscomplexobj(values) else np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return None


def _table(
    values: Any, element: str, width: int, faults: list[str], optional: tuple[int, ...] = ()
) -> Array | None:
    """The table at `width`, or None after adding to `faults`. `optional` fills its last columns."""
    needed = width - len(optional)
    table = _numbers(values)
    if table is None and isinstance(values, list | tuple):
        rows = [_numbers(row) for row in values]
        longest = min(width, max(0 if row is None else row.size for row in rows))
        odd = [
            f"{element} row {number} "
            + ("is not all real numbers" if row is None else f"has {row.size} values, not {longest}")
            for number, row in enumerate(rows, 1)
            if row is None or row.size < longest
        ]
        if odd:
            faults += odd
            return None
        table = _numbers([row.ravel()[:width] for row in rows if row is not None])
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


def _each(wrong: Array, name: Callable[[int], str], fault: str, values: Array | None = None) -> Iterator[str]:
    for row in np.flatnonzero(wrong):
        yield f"{name(int(row))}: {fault.format('' if values is None else _shown(values[row]))}"


def _shown(value: float) -> str:
    return f"{value:.15g}".replace("nan", "NaN").replace("inf", "Inf")


def _unusable(
    table: Array, name: Callable[[int], str], finite: list[Any], limits: list[Any]
) -> Iterator[str]:
    """NaN in any of the columns, and Inf in those that are not limits."""
    for column in finite + limits:
        values = table[:, column]
        wrong = np.isnan(values) if column in limits else ~np.isfinite(values)
        yield from _each(wrong, name, f"{column.name} is {{}}", values)


def _bus_faults(bus: Array) -> Iterator[str]:
    ids = bus[:, Bus.ID]
    kind = bus[:, Bus.TYPE]

    def name(row: int) -> str:
        return f"bus {_shown(ids[row])} (row {row + 1})"

    whole = (ids >= 0) & (ids < _LARGEST_BUS_NUMBER) & (ids == np.floor(ids))
    yield from _each(~whole, name, "a bus number must be a whole number, 0 or more")
    _, first, group = np.unique(ids, return_index=True, return_inverse=True)
    repeated = whole & (first[group] != np.arange(len(ids)))
    yield from _each(repeated, name, "duplicate bus number, first used in row {}", first[group] + 1)
    yield from _each(~np.isin(kind, list(BusType)), name, "type {} is not 1, 2, 3 or 4", kind)
    yield from _unusable(bus, name, [Bus.PD, Bus.QD, Bus.GS, Bus.BS], [Bus.VMAX, Bus.VMIN])
    # Stored voltages are not used, except the angle that a slack holds.
    angle = bus[:, Bus.VA]
    yield from _each((kind == BusType.SLACK) & ~np.isfinite(angle), name, "the slack's angle VA is {}", angle)


def _gen_faults(gen: Array, bus: Array) -> Iterator[str]:
    at = gen[:, Gen.BUS]

    def name(row: int) -> str:
        return f"generator {row + 1} (bus {_shown(at[row])})"

    yield from _each(~np.isin(at, bus[:, Bus.ID]), name, "unknown bus {}", at)
    yield from _unusable(gen, name, [Gen.PG, Gen.QG, Gen.VG, Gen.STATUS], [Gen.QMAX, Gen.QMIN])
    held = np.isin(bus[:, Bus.TYPE], [BusType.PV, BusType.SLACK])
    regulates = (gen[:, Gen.STATUS] > 0) & np.isin(at, bus[held, Bus.ID])
    setpoint = gen[:, Gen.VG]
    yield from _each(regulates & (setpoint <= 0), name, "the voltage set-point VG is {}", setpoint)
    if not regulates.any():
        yield "no possible slack: no generator is in service at a slack (type 3) or PV (type 2) bus"


def _branch_faults(branch: Array, bus: Array) -> Iterator[str]:
    start = branch[:, Branch.FROM]
    end = branch[:, Branch.TO]
    tap = branch[:, Branch.TAP]

    def name(row: int) -> str:
        return f"branch {row + 1} ({_shown(start[row])}-{_shown(end[row])})"

    for ends in (start, end):
        yield from _each(~np.isin(ends, bus[:, Bus.ID]), name, "unknown bus {}", ends)
    electrical = [Branch.R, Branch.X, Branch.B, Branch.TAP, Branch.SHIFT, Branch.STATUS]
    yield from _unusable(branch, name, electrical, [Branch.RATE_A])
    isolated = bus[bus[:, Bus.TYPE] == BusType.ISOLATED, Bus.ID]
    closed = (branch[:, Branch.STATUS] != 0) & ~np.isin(start, isolated) & ~np.isin(end, isolated)
    shorted = np.abs(branch[:, [Branch.R, Branch.X]]).max(axis=1) < _SMALLEST_DIVISOR
    yield from _each(closed & shorted, name, "zero impedance; give it a small reactance or merge its buses")
    yield from _each(closed & (start == end), name, "both ends are at the same bus")
    yield from _each((tap != 0) & (tap < _SMALLEST_DIVISOR), name, "the tap ratio is {}", tap)
    rating = branch[:, Branch.RATE_A]
    yield from _each(rating < 0, name, "the rating RATE_A is {}; 0 means unrated", rating)


def _warn_of_unmodelled(ppc: Mapping[str, Any], source: str) -> None:
    dropped = [f"{what} ({key})" for key, what in _UNMODELLED.items() if _has_rows(ppc.get(key))]
    if _has_rows(ppc.get("dcline")):
        lines = _numbers(ppc["dcline"])
        lines = np.empty((1, 0)) if lines is None else np.atleast_2d(lines)
        on = np.count_nonzero(lines[:, _DC_LINE_STATUS]) if lines.shape[1] > _DC_LINE_STATUS else len(lines)
        dropped += [f"DC lines ({on} in service)"] if on else []
    if dropped:
        message = f"{source}: {', '.join(dropped)} are not modelled; the grid is solved without them."
        warnings.warn(message, GridWarning, stacklevel=2)


def _has_rows(table: Any) -> bool:
    return bool(table.size if hasattr(table, "size") else table)
