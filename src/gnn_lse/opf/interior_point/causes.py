"""Why a scenario is infeasible: the constraints that its point of least violation breaks."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.problem.constraints import OperatingPoint, constraints
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem

# For each constraint that may give: what to call a value above its range, and one below.
_NAMES = {
    "p_balance": ("short_p", "surplus_p"),
    "q_balance": ("short_q", "surplus_q"),
    "voltage": ("high_voltage", "low_voltage"),
    "from_rating": ("overload", "overload"),
    "angle": ("angle_difference", "angle_difference"),
}
KINDS = np.array(list(_NAMES.values())).ravel()
_LEAST_AMOUNT = 1e-5  # on the optimiser's base; the elastic program is solved no better
_LEAST_SHARE = 1e-3  # of a scenario's largest


class InfeasibilityCauses(NamedTuple):
    """An entry for each."""

    row: Array
    kind: Array  # in `KINDS`
    element: Array  # a bus's number, or a branch's from 1
    amount: Array  # MW, MVAr, p.u. of voltage, MVA or degrees
    size: Array  # p.u. on the optimiser's base, or radians

    @classmethod
    def concatenate(cls, parts: list["InfeasibilityCauses"]) -> "InfeasibilityCauses":
        """By scenario, and the largest first."""
        none = cls(*np.empty((3, 0), np.int64), *np.empty((2, 0)))
        whole = cls._make(map(np.concatenate, zip(none, *parts, strict=True)))
        return whole.picked(np.lexsort((-whole.size, whole.row)))

    def picked(self, entries: Array) -> "InfeasibilityCauses":
        return InfeasibilityCauses._make(column[entries] for column in self)


def causes_at(problem: OPFProblem, data: OPFData, point: OperatingPoint) -> InfeasibilityCauses:
    """Where the point is NaN, only load that is cut off counts."""
    network = problem.network
    stated = constraints(problem, data, point)
    units = {"voltage": 1.0, "angle": 180 / np.pi}
    excesses = {name: stated[name].excess for name in _NAMES}
    excesses["from_rating"] = np.maximum(excesses["from_rating"], stated["to_rating"].excess)
    for name, load in (("p_balance", data.pd), ("q_balance", data.qd)):
        excesses[name] = np.where(data.live, excesses[name], load * (1 - point.shed))
    bases = {name: 1.0 if name in units else problem.power_base for name in _NAMES}
    excesses = {name: np.nan_to_num(excess) / bases[name] for name, excess in excesses.items()}
    largest = np.max([np.abs(excess).max(axis=1, initial=0) for excess in excesses.values()], axis=0)
    least = np.maximum(_LEAST_SHARE * largest, _LEAST_AMOUNT)[:, None]
    parts = []
    for index, (name, excess) in enumerate(excesses.items()):
        at_buses = stated[name].element == "bus"
        cut_off = ~data.live & (excess != 0) if at_buses else False  # however small
        row, column = np.nonzero((np.abs(excess) > least) | cut_off)
        element = network.bus_ids[column] if at_buses else column + 1
        size = np.abs(excess[row, column])
        kind = 2 * index + (excess[row, column] < 0)
        amount = size * bases[name] * units.get(name, network.base_mva)
        parts.append(InfeasibilityCauses(row, kind, element, amount, size))
    return InfeasibilityCauses.concatenate(parts)


def surplus_causes(problem: OPFProblem, surplus: Array) -> InfeasibilityCauses:
    """Return a cause for each entry of `surplus` above zero: (scenarios, buses) of `problem`, in p.u."""
    row, bus = np.nonzero(surplus > 0)
    power = surplus[row, bus]
    kind = np.full(len(row), KINDS.tolist().index("surplus_p"))
    network = problem.network
    return InfeasibilityCauses(
        row, kind, network.bus_ids[bus], power * network.base_mva, power / problem.power_base
    )
