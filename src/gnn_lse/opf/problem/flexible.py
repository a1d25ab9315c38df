"""Controllable loads. Each is a part of its bus's load, so it has no number among the generators."""

import numpy as np
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid, extra_opf_data_of, network_of
from gnn_lse.grid.scenarios import share_of_load
from gnn_lse.opf.problem.costs import costs_of_rows


class FlexibleLoads:
    """Their *outputs* are what each one injects of P, then of Q, in p.u."""

    def __init__(self, case: Grid) -> None:
        network = network_of(case)
        loads = [load for load in extra_opf_data_of(case).loads if network.supplied[load.bus]]
        self.labels = [load.label for load in loads]
        self._base = case.base_mva
        self.bus = np.array([load.bus for load in loads], np.int64)
        limits = np.reshape([load.limits for load in loads], (-1, 2, 2)) / case.base_mva
        self.low, self.high = limits.T.reshape(2, -1)
        for output in np.flatnonzero(
            ~(self.low <= self.high) | (self.low == np.inf) | (self.high == -np.inf)
        ):
            raise InputError(
                f"{case.name}: {self.labels[output % len(loads)]}: dispatch needs its limits to be numbers, "
                "with the lower no larger."
            )
        self.costs, self.convex_costs = (
            costs_of_rows([load.costs for load in loads], f"{case.name}: controllable loads", convex)
            for convex in (False, True)
        )
        scheduled = np.array([load.load for load in loads], complex)
        self.scheduled = -np.concatenate([scheduled.real, scheduled.imag]) / case.base_mva
        entries = np.ones(len(loads)), (np.arange(len(loads)), self.bus)
        self._to_bus = sparse.csr_array(entries, shape=(len(loads), network.n_bus))
        self._parts = [(case.pd, scheduled.real @ self._to_bus), (case.qd, scheduled.imag @ self._to_bus)]

    def __len__(self) -> int:
        return len(self.bus)

    def fixed(self, pd: Array, qd: Array) -> tuple[Array, Array]:
        """The rest of the buses' loads, in MW and MVAr."""
        if not len(self):
            return pd, qd
        return pd - share_of_load(pd, *self._parts[0]), qd - share_of_load(qd, *self._parts[1])

    def as_scheduled(self, pd: Array, qd: Array) -> Array:
        """(rows, outputs): their parts of these loads."""
        parts = [
            share_of_load(load[:, self.bus], whole[self.bus], own[self.bus])
            / np.where(own[self.bus] != 0, own[self.bus], 1)
            + (own[self.bus] == 0)
            for load, (whole, own) in zip(np.broadcast_arrays(pd, qd), self._parts, strict=True)
        ]
        return self.scheduled * np.hstack(parts)

    def at_buses(self, outputs: Array) -> Array:
        """(rows, buses), complex."""
        return (outputs[:, : len(self)] + 1j * outputs[:, len(self) :]) @ self._to_bus

    def cost(self, outputs: Array, live: Array) -> Array:
        """(rows,) per hour, of those whose bus is `live`."""
        return self.costs.total(outputs * self._base, np.tile(live[:, self.bus], 2))
