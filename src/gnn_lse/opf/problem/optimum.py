"""An optimum as solvers hand it on: of one scenario, or with a row for each and NaN where there is none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios


class Optimum(NamedTuple):
    """Enough for a power flow to find the rest."""

    pg: Array  # MW
    vm: Array  # 1 where unsupplied
    va: Array  # degrees

    @property
    def solved(self) -> Array:
        """The rows that have an optimum."""
        return np.flatnonzero(np.isfinite(self.pg).all(axis=1))

    @property
    def voltage(self) -> Array:
        return self.vm * np.exp(1j * np.deg2rad(self.va))

    def applied(self, scenarios: Scenarios, network: Network) -> Scenarios:
        """The scenarios with these outputs and set-points."""
        return replace(scenarios, pg=self.pg, vg=self.vm[:, network.gen_bus])


class KKTPoint(NamedTuple):
    """Enough to check that it is one."""

    pg: Array  # as in `Optimum`
    vm: Array
    va: Array
    qg: Array
    shed: Array  # MW at each bus
    price: Array  # per MWh
    price_q: Array
    limit_price: Array  # for each branch: of the flow at its from and its to end, then of ANGMIN and ANGMAX
    flexible: Array  # the outputs of `OPFProblem.flexible`, p.u.

    @property
    def optimum(self) -> Optimum:
        return Optimum(self.pg, self.vm, self.va)


def cost_gap(cost: Array, optimum: Array) -> Array:
    """Percent above the optimum."""
    with np.errstate(all="ignore"):
        return np.where(cost == optimum, 0.0, 100 * (cost - optimum) / np.abs(optimum))
