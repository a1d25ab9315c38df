"""The constraints of the optimal power flow, as PGLib-OPF states them, and those that other formats add.

This is the definition. IPOPT, the kernels and the training loss each restate it for speed, and are
tested against it. Everything is in p.u. and radians, with a row per scenario.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem


class OperatingPoint(NamedTuple):
    """A value of every variable: the voltages by bus, and the outputs by generator."""

    vm: Array  # any number where there is no supply
    va: Array
    pg: Array
    qg: Array
    shed: Array | float = 0.0  # the share of each bus's load
    flexible: Array | None = None  # the outputs of `OPFProblem.flexible`; None is their schedule


class Constraint(NamedTuple):
    """low <= value <= high, for each element of one kind."""

    element: str
    low: Array | float
    value: Array
    high: Array | float

    @property
    def excess(self) -> Array:
        """Positive above the range, negative below it."""
        return self.value - np.clip(self.value, self.low, self.high)


def constraints(problem: OPFProblem, data: OPFData, point: OperatingPoint) -> dict[str, Constraint]:
    """Evaluate every constraint of `problem` at `point`, for the scenarios in `data`, by name."""
    network = problem.network
    voltage = np.where(data.live, point.vm * np.exp(1j * point.va), 0)
    v_from = voltage[:, network.from_bus]
    v_to = voltage[:, network.to_bus]
    y_ff, y_ft, y_tf, y_tt = network.stamps.T
    s_from = data.closed * v_from * np.conj(y_ff * v_from + y_ft * v_to)
    s_to = data.closed * v_to * np.conj(y_tf * v_from + y_tt * v_to)

    shortfall = (data.pd + 1j * data.qd) * (1 - point.shed) + np.abs(voltage) ** 2 * network.shunt.conj()
    shortfall = shortfall - (point.pg + 1j * point.qg) @ network.gen_to_bus
    flexible = problem.flexible.scheduled[None] if point.flexible is None else point.flexible
    shortfall = shortfall - problem.flexible.at_buses(flexible) * data.live
    np.add.at(shortfall.T, network.from_bus, s_from.T)
    np.add.at(shortfall.T, network.to_bus, s_to.T)

    across = point.va[:, network.from_bus] - point.va[:, network.to_bus]
    across = np.where(data.closed, across, np.clip(0, problem.angmin, problem.angmax))
    vm = np.where(data.live, point.vm, np.clip(1, data.vmin, data.vmax))
    at_from, at_to = (
        np.abs(flow) / np.where(problem.by_current & data.live[:, end], vm[:, end], 1)
        for flow, end in ((s_from, network.from_bus), (s_to, network.to_bus))
    )
    stated = {
        "p_balance": Constraint("bus", 0, shortfall.real, 0),
        "q_balance": Constraint("bus", 0, shortfall.imag, 0),
        "voltage": Constraint("bus", data.vmin, vm, data.vmax),
        "p_range": Constraint("gen", data.pmin, point.pg, data.pmax),
        "q_range": Constraint("gen", data.qmin, point.qg, data.qmax),
        "from_rating": Constraint("branch", 0, at_from, data.rating),
        "to_rating": Constraint("branch", 0, at_to, data.rating),
        "angle": Constraint("branch", problem.angmin, across, problem.angmax),
    }
    if len(problem.linked.leader):
        stated["tie"] = Constraint("tie", 0, problem.linked.excess(data.running, point.pg, point.qg), 0)
    if len(problem.flexible):
        flexible = np.broadcast_to(flexible, (len(vm), flexible.shape[1]))
        stated["load_range"] = Constraint("load", data.flexible_low, flexible, data.flexible_high)
    return stated
