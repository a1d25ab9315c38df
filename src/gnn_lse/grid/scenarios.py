"""A batch of operating points on one grid, and the power balance they must meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, first_generators
from gnn_lse.grid.network import Network

Outages = Sequence[Sequence[int]] | Array


@dataclass(frozen=True)
class Scenarios:
    """Each array has one row per scenario, or a single row that all scenarios share."""

    pd: Array  # (rows, buses), MW
    qd: Array  # (rows, buses), MVAr
    pg: Array  # (rows, generators), MW
    vg: Array  # (rows, generators), p.u.
    outages: Array  # (rows, most outages in a scenario): distinct branch rows, padded with -1
    gen_outages: Array | None = None  # the same, of generators
    r: Array | None = None  # (rows, branches), p.u.; None keeps the case's
    x: Array | None = None
    tap: Array | None = None  # 0 means 1
    shift: Array | None = None  # degrees

    @classmethod
    def of(
        cls,
        grid: Grid,
        pd: ArrayLike | None = None,
        qd: ArrayLike | None = None,
        pg: ArrayLike | None = None,
        vg: ArrayLike | None = None,
        outages: Outages | None = None,
        gen_outages: Outages | None = None,
        **branches: ArrayLike | None,
    ) -> "Scenarios":
        """Check users' arrays; what is left out keeps the case's value."""
        tables = {
            "pd": _table("pd", pd, grid.pd, "bus"),
            "qd": _table("qd", qd, grid.qd, "bus"),
            "pg": _table("pg", pg, grid.pg, "generator", grid),
            "vg": _table("vg", vg, grid.vg, "generator", grid),
            "outages": _outage_table("outages", outages, len(grid.rating), "branch"),
        }
        if gen_outages is not None:
            tables["gen_outages"] = _outage_table("gen_outages", gen_outages, len(grid.pg), "generator")
        for name, values in branches.items():
            if values is not None:
                tables[name] = _table(name, values, grid.rating, "branch")
        if len({1, *map(len, tables.values())}) > 2:
            counts = {name: len(table) for name, table in tables.items() if len(table) != 1}
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"The arguments disagree on the number of scenarios: {listed}.")
        return cls(**tables)

    def __len__(self) -> int:
        for table in vars(self).values():
            if table is not None and len(table) != 1:
                return len(table)
        return 1

    def __getitem__(self, rows: slice | Array) -> "Scenarios":
        tables = {name: table for name, table in vars(self).items() if table is not None}
        shared = len(self) != 1
        picked = {name: t if shared and len(t) == 1 else t[rows] for name, t in tables.items()}
        return Scenarios(**picked)

    def keeps_network(self) -> bool:
        """Only loads and set-points differ from the case."""
        return (
            not self.outages.size and self.gen_outages is self.r is self.x is self.tap is self.shift is None
        )

    def outage_rows(self) -> Array:
        """`outages` with one row for every scenario."""
        return np.broadcast_to(self.outages, (len(self), self.outages.shape[1]))

    def opened(self) -> list[list[int]]:
        """`outages` as users give them, without padding."""
        return [[row for row in rows if row >= 0] for rows in self.outages.tolist()]

    def stamps(self, network: Network) -> Array | None:
        """(rows, 8 branches), as `Network.stamps` in real pairs; not finite where a value is unusable."""
        if self.r is None and self.x is None and self.tap is None and self.shift is None:
            return None
        r, x = (
            own[None] if given is None else given for own, given in ((network.r, self.r), (network.x, self.x))
        )
        tap = network.tap if self.tap is None else np.where(self.tap == 0, 1, self.tap)
        shift = network.shift if self.shift is None else np.deg2rad(self.shift)
        with np.errstate(all="ignore"):
            stamps = network.branch_stamps(r, x, np.where((tap > 0) & (tap < np.inf), tap, np.nan), shift)
        stamps[np.broadcast_to(~np.isfinite(r + x), stamps.shape[:2])] = np.nan
        stamps[:, ~network.branch_on] = network.stamps[~network.branch_on]
        return stamps.view(np.float64).reshape(len(stamps), 8 * network.n_branch)

    def power(self, network: Network) -> Array:
        """(scenarios, buses): specified complex injection in p.u. Regulating generators add no Q."""
        p = (self.pg @ network.gen_to_bus - self.pd) / network.base_mva
        q = network.qg @ network.gen_to_bus - self.qd / network.base_mva
        return np.broadcast_to(p + 1j * q, (len(self), network.n_bus))

    def setpoint(self, network: Network) -> Array:
        """(scenarios, buses): the magnitude held at PV and slack buses, and 1 elsewhere."""
        held = np.where(network.regulator >= 0, self.vg[:, network.regulator], 1.0)
        return np.broadcast_to(held, (len(self), network.n_bus))


def injection(network: Network, voltage: Array, outages: Array) -> Array:
    """S = V conj(Y V) for (scenarios, buses) phasors, each scenario with its own branches open."""
    current = voltage @ network.ybus().T
    outages = np.broadcast_to(outages, (len(voltage), outages.shape[1]))
    scenario, slot = np.nonzero(outages >= 0)
    branch = outages[scenario, slot]
    rows, columns = (index[branch] for index in network.stamp_positions())
    scenario = scenario[:, None]
    np.subtract.at(current, (scenario, rows), network.stamps[branch] * voltage[scenario, columns])
    return voltage * current.conj()


def mismatch(network: Network, scenarios: Scenarios, voltage: Array) -> Array:
    """Computed minus specified power in p.u.: P at PQ and PV buses, Q at PQ buses, zero elsewhere."""
    voltage = np.where(network.supplied, voltage, 0)
    error = injection(network, voltage, scenarios.outages) - scenarios.power(network)
    error.imag[:, network.kind != BusType.PQ] = 0
    error.real[:, network.kind >= BusType.SLACK] = 0
    return error


def _table(
    name: str, values: ArrayLike | None, default: Array, element: str, grid: Grid | None = None
) -> Array:
    """With a `grid`, the generators that its first reading lacks may be left out."""
    if values is None:
        return default[None]
    try:
        table = np.asarray(values)
        if table.dtype.kind == "c":
            raise TypeError("it is complex")
        table = np.ascontiguousarray(table, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if table.ndim > 2 or table.shape[-1] != len(default):
        if grid is not None and table.ndim < 3 and table.shape[-1] == first_generators(grid):
            rest = np.tile(default[table.shape[-1] :], (len(np.atleast_2d(table)), 1))
            return np.hstack([np.atleast_2d(table), rest])
        raise InputError(
            f"{name} has shape {np.shape(values)}; it needs one column per {element}: "
            f"({len(default)},) or (scenarios, {len(default)})."
        )
    return table if table.ndim == 2 else table[None]


def _outage_table(name: str, outages: Outages | None, count: int, element: str) -> Array:
    if outages is None:
        return np.empty((1, 0), np.int64)
    form = f"{name} holds a sequence of {element} rows for each scenario, such as [[], [3], [3, 7]]"
    try:
        if isinstance(outages, np.ndarray) and outages.ndim == 2:
            counts, rows = np.full(len(outages), outages.shape[1]), outages.ravel()
        else:
            counts = np.fromiter(map(len, outages), np.int64)
            rows = np.array(list(chain.from_iterable(outages)))
    except (TypeError, ValueError):
        raise InputError(f"{form}.") from None
    if rows.size and (rows.dtype.kind not in "iu" or rows.ndim != 1):
        raise InputError(f"{form}; the rows must be integers.")
    for unknown in np.flatnonzero((rows < 0) | (rows >= count))[:1]:
        scenario = np.searchsorted(counts.cumsum(), unknown, side="right")
        raise InputError(
            f"{name}[{scenario}] {'opens' if element == 'branch' else 'switches off'} {element} row "
            f"{rows[unknown]}; the grid's rows are 0 to {count - 1}."
        )
    table = np.full((len(counts), counts.max(initial=0)), -1, np.int64)
    table[np.arange(table.shape[1]) < counts[:, None]] = rows
    if table.shape[1] > 1:
        table = -np.sort(-table, axis=1)
        table[:, 1:][table[:, 1:] == table[:, :-1]] = -1  # a branch named twice opens once
    return table
