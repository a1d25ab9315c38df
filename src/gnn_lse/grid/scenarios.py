"""A batch of operating points on one grid, and the power balance they must meet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import Outages, number_table, outage_table
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.frames import row_labels
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network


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
        rows = row_labels(pd, qd, pg, vg, *branches.values())
        tables = {
            "pd": number_table("pd", pd, grid, "bus", rows),
            "qd": number_table("qd", qd, grid, "bus", rows),
            "pg": number_table("pg", pg, grid, "generator", rows),
            "vg": number_table("vg", vg, grid, "generator", rows),
            "outages": outage_table("outages", outages, len(grid.rating), "branch", rows),
        }
        if gen_outages is not None:
            tables["gen_outages"] = outage_table("gen_outages", gen_outages, len(grid.pg), "generator", rows)
        for name, values in branches.items():
            if values is not None:
                tables[name] = number_table(name, values, grid, "branch", rows)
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
        return unpadded(self.outages)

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


def unpadded(outages: Array) -> list[list[int]]:
    return [[row for row in rows if row >= 0] for rows in outages.tolist()]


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
