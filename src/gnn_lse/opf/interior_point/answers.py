"""The arrays in which the optimiser gathers its answers, and the statuses that they can have."""

from dataclasses import dataclass

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.network import Network
from gnn_lse.opf.interior_point.causes import InfeasibilityCauses
from gnn_lse.opf.interior_point.kernels.records import GAVE_UP, OPFKernelOutput
from gnn_lse.opf.problem.optimum import Optimum

STATUSES = np.array(["optimal", "infeasible", "unsolved", "invalid_input"])
OPTIMAL, INFEASIBLE, UNSOLVED, INVALID_INPUT = range(len(STATUSES))

ANSWER_FIELDS = (
    "mismatch",
    "violation",
    "vm",
    "va",
    "price",
    "price_q",
    "congestion_price",
    "supply",
    "flexible",
)


@dataclass
class OptimiserAnswers:
    """What the optimiser found, with a row for each scenario. A row is NaN unless it is optimal."""

    kernel_output: OPFKernelOutput
    codes: Array  # of `STATUSES`
    used_ipopt: Array
    unserved: Array  # MW that outages cut off
    causes: list[InfeasibilityCauses]
    n_gen: int
    flexible: Array | None = None  # the outputs of `OPFProblem.flexible`, if it has any

    pg = property(lambda self: self.kernel_output.supply[:, : self.n_gen])
    qg = property(lambda self: self.kernel_output.supply[:, self.n_gen : 2 * self.n_gen])
    shed = property(
        lambda self: self.kernel_output.supply[:, 2 * self.n_gen + 1 :]
    )  # no columns without shedding

    @property
    def optimum(self) -> Optimum:
        return Optimum(
            self.pg, np.nan_to_num(self.kernel_output.vm, nan=1.0), np.nan_to_num(self.kernel_output.va)
        )

    def take(self, rows: Array) -> "OptimiserAnswers":
        """Return a copy of the answers in `rows`, without their causes."""
        found = OPFKernelOutput._make(table[rows] if len(table) else table for table in self.kernel_output)
        return OptimiserAnswers(
            found, self.codes[rows], self.used_ipopt[rows], self.unserved[rows], [], self.n_gen
        )

    def adopt(self, rows: Array, other: "OptimiserAnswers", chosen: Array) -> None:
        """Replace the answers in `rows` by the `chosen` ones of `other`, which may lack the shed load."""
        self.codes[rows] = other.codes[chosen]
        self.unserved[rows] = other.unserved[chosen]
        for name in ("outcome", *ANSWER_FIELDS):
            table = getattr(other.kernel_output, name)[chosen]
            if name == "supply":
                table = np.pad(table, [(0, 0), (0, self.kernel_output.supply.shape[1] - table.shape[1])])
            getattr(self.kernel_output, name)[rows] = table


def new_answers(network: Network, count: int, sheds: bool, flexible: int = 0) -> OptimiserAnswers:
    """Allocate the answers to `count` scenarios. `flexible` counts the controllable loads' cost segments."""
    kernel_output = OPFKernelOutput(
        outcome=np.full(count, GAVE_UP, np.int8),
        iterations=np.zeros(count, np.int64),
        mismatch=np.empty(count),
        violation=np.empty(count),
        vm=np.empty((count, network.n_bus)),
        va=np.empty((count, network.n_bus)),
        price=np.empty((count, network.n_bus)),
        price_q=np.empty((count, network.n_bus)),
        congestion_price=np.empty((count, network.n_branch)),
        supply=np.empty((count, 2 * network.n_gen + 1 + sheds * network.n_bus)),
        state=np.empty((0, 0)),
        flexible=np.empty((count, flexible)),
        limit_multipliers=np.empty((0, 0)),
    )
    codes = np.full(count, UNSOLVED, np.int8)
    return OptimiserAnswers(kernel_output, codes, np.zeros(count, bool), np.zeros(count), [], network.n_gen)
