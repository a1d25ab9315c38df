"""A batch of operating points on one grid, and the power balance they must meet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import Outages, number_table, outage_table
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network

_OF_UNITS = ("pmin", "pmax", "cost_scale")


@dataclass  # a frozen one is slow to make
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
    pmin: Array | None = None  # (rows, generators), MW. A power flow uses none of these four.
    pmax: Array | None = None
    cost_scale: Array | None = None
    rating: Array | None = None  # (rows, branches), MVA; 0 is unrated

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
        **others: ArrayLike | None,
    ) -> "Scenarios":
        """Check users' arrays; what is left out keeps the case's value."""
        rows = row_labels(pd, qd, pg, vg, *others.values())
        tables = {
            "pd": number_table("pd", pd, grid, "bus", rows),
            "qd": number_table("qd", qd, grid, "bus", rows),
            "pg": number_table("pg", pg, grid, "generator", rows),
            "vg": number_table("vg", vg, grid, "generator", rows),
            "outages": outage_table("outages", outages, len(grid.rating), "branch", rows),
        }
        if gen_outages is not None:
            tables["gen_outages"] = outage_table("gen_outages", gen_outages, len(grid.pg), "generator", rows)
        for name, values in others.items():
            if values is not None:
                tables[name] = number_table(
                    name, values, grid, "generator" if name in _OF_UNITS else "branch", rows
                )
        if len({1, *map(len, tables.values())}) > 2:
            counts = {name: len(table) for name, table in tables.items() if len(table) != 1}
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"The arguments disagree on the number of scenarios: {listed}.")
        return cls(**tables)

    @classmethod
    def stacked(cls, parts: Sequence["Scenarios"], counts: Sequence[int] | None = None) -> "Scenarios":
        """One after the other; all have the same tables. `counts` are their lengths, if rows may be alike."""
        stacked = {}
        for name in (name for name, table in vars(parts[0]).items() if table is not None):
            tables = [getattr(part, name) for part in parts]
            width = max(table.shape[1] for table in tables)  # lists of outages differ in it
            tables = [np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=-1) for t in tables]
            sized = zip(tables, counts or map(len, parts), strict=True)
            stacked[name] = np.vstack([np.broadcast_to(table, (count, width)) for table, count in sized])
        return cls(**stacked)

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
        return unpadded(self.outages)

    def branch_stamps(self, network: Network) -> Array | None:
        """(rows, branches, 4), as `Network.stamps`; not finite where a value is unusable."""
        if self.r is None and self.x is None and self.tap is None and self.shift is None:
            return None
        r, x = (np.atleast_2d(part) for part in self._series(network))
        tap = network.tap if self.tap is None else np.where(self.tap == 0, 1, self.tap)
        shift = network.shift if self.shift is None else np.deg2rad(self.shift)
        with np.errstate(all="ignore"):
            stamps = network.branch_stamps(r, x, np.where((tap > 0) & (tap < np.inf), tap, np.nan), shift)
        stamps[np.broadcast_to(~np.isfinite(r + x), stamps.shape[:2])] = np.nan
        stamps[:, ~network.branch_on] = network.stamps[~network.branch_on]
        return stamps

    def _series(self, network: Network) -> tuple[Array, Array]:
        return network.r if self.r is None else self.r, network.x if self.x is None else self.x

    def impedance(self, network: Network) -> Array | None:
        """(scenarios, branches) r + jx, unless they are the case's."""
        if self.r is None and self.x is None:
            return None
        r, x = self._series(network)
        return np.broadcast_to(r + 1j * x, (len(self), network.n_branch))

    def running(self, network: Network) -> Array:
        """(rows, generators): those in service."""
        if self.gen_outages is None:
            return network.gen_on[None]
        tripped = np.zeros((len(self.gen_outages), network.n_gen + 1), bool)
        np.put_along_axis(tripped, self.gen_outages, True, axis=1)  # the padding lands on the spare column
        return network.gen_on & ~tripped[:, :-1]

    def regulators(self, network: Network) -> Array:
        """(rows, buses), as `Network.regulator`."""
        if self.gen_outages is None:
            return network.regulator[None]
        return network.last_units(
            self.running(network) & network.gen_regulates, network.gen_bus, network.n_bus
        )

    def roles(self, network: Network) -> Array:
        """(rows, buses): a PV bus that has lost its last regulating unit is PQ."""
        orphaned = (network.kind == BusType.PV) & (self.regulators(network) < 0)
        return np.where(orphaned, np.int8(BusType.PQ), network.kind)

    def power(self, network: Network) -> Array:
        """(scenarios, buses): specified complex injection in p.u. Regulating generators add no Q."""
        pg, qg = self.pg, network.qg
        if self.gen_outages is not None:
            pg, qg = (np.where(self.running(network), output, 0) for output in (pg, qg))
        p = (pg @ network.gen_to_bus - self.pd) / network.base_mva
        q = qg @ network.gen_to_bus - self.qd / network.base_mva
        return np.broadcast_to(p + 1j * q, (len(self), network.n_bus))

    def setpoint(self, network: Network) -> Array:
        """(scenarios, buses): the magnitude held at PV and slack buses, and 1 elsewhere."""
        regulators = self.regulators(network)
        held = np.where(regulators >= 0, np.take_along_axis(self.vg, regulators, axis=1), 1.0)
        return np.broadcast_to(held, (len(self), network.n_bus))


def part_of_load(load: Array, whole: Array, part: Array) -> Array:
    """Of a scenario's `load`, what belongs to those that have `part` of the case's `whole`.

    They keep their share. Where loads of both signs cancel, so that they have none, they keep their size.
    """
    shares = (whole != 0) & (part * whole >= 0) & (np.abs(part) <= np.abs(whole) * (1 + 1e-9))
    return np.where(shares, load * (part / np.where(shares, whole, 1)), part)


def unpadded(outages: Array) -> list[list[int]]:
    return [[row for row in rows if row >= 0] for rows in outages.tolist()]


def injection(network: Network, voltage: Array, outages: Array, stamps: Array | None = None) -> Array:
    """S = V conj(Y V) for (scenarios, buses) phasors, each scenario with its own outages and `stamps`."""
    current = voltage @ network.intact_ybus.T
    outages = np.broadcast_to(outages, (len(voltage), outages.shape[1]))
    scenario, slot = np.nonzero(outages >= 0)
    branch = outages[scenario, slot]
    (rows, columns) = network.stamp_positions()
    if stamps is not None:
        added = (stamps - network.stamps) * voltage[:, columns]
        added[scenario, branch] = 0
        np.add.at(current.T, rows.ravel(), added.reshape(len(voltage), -1).T)
    scenario = scenario[:, None]
    np.subtract.at(
        current, (scenario, rows[branch]), network.stamps[branch] * voltage[scenario, columns[branch]]
    )
    return voltage * current.conj()


def mismatch(network: Network, scenarios: Scenarios, voltage: Array) -> Array:
    """Computed minus specified power in p.u.: P at PQ and PV buses, Q at PQ buses, zero elsewhere."""
    voltage = np.where(network.supplied, voltage, 0)
    computed = injection(network, voltage, scenarios.outages, scenarios.branch_stamps(network))
    error = computed - scenarios.power(network)
    np.copyto(error.imag, 0, where=scenarios.roles(network) != BusType.PQ)
    error.real[:, network.kind >= BusType.SLACK] = 0
    return error


def each_network(network: Network, scenarios: Scenarios) -> Iterator[tuple[sparse.csr_array, Array]]:
    """Each scenario's admittance matrix and bus roles."""
    intact = network.intact_ybus
    stamps = scenarios.branch_stamps(network)
    roles = scenarios.roles(network)
    for row, opened in enumerate(scenarios.outage_rows()):
        own = None if stamps is None else stamps[row % len(stamps)]
        changed = own is not None or (opened >= 0).any()
        yield network.ybus(opened, own) if changed else intact, roles[row % len(roles)]
