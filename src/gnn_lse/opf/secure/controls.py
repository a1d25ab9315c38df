"""The controls: what the optimiser chooses that the power flow after an outage takes as given.

They are log |V| of the buses that hold their voltage, each unit's P, the Q of the units that hold none, the
load shed at each bus, and the P and Q of the controllable loads. Powers are in MW and MVAr.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.opf.interior_point.answers import OptimiserAnswers
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.problem.data import OPFData


class InjectionGradients(NamedTuple):
    """The gradients of some post-outage quantities, with a row for each."""

    p: Array  # (rows, buses) by the injection, per MW
    q: Array  # (rows, buses) per MVAr
    log_vm: Array  # (rows, held buses)
    pg: Array  # (rows, generators) by a unit's own schedule; 0 for one that the outage takes
    qg: Array


class Controls:
    """The controls of `program`, for power flows on the user's `case`.

    Attributes:
        held: The rows of the buses that hold their voltage. Their controls come first.
        units: The rows of the generators in service. The controls of their P come next.
        of_output: For each of the program's outputs, the control that it is part of, or -1.
        is_power: (controls,) False for the voltages.
    """

    def __init__(self, case: Grid, program: InteriorPointProgram) -> None:
        self._program = program
        self._problem = problem = program.problem
        network = network_of(case)
        self.held = np.flatnonzero(network.regulator >= 0)
        self.units = np.flatnonzero(network.gen_on)

        # Columns of the optimiser's `supply`, followed by the controllable loads' P and Q.
        self._n_supply = 2 * network.n_gen + 1 + program.sheds * network.n_bus
        is_control = [network.gen_on, network.gen_has_fixed_q, [False]]
        is_control += [network.supplied] * program.sheds + [np.ones(2 * len(problem.flexible), bool)]
        self._columns = np.flatnonzero(np.concatenate(is_control))
        self.is_power = np.arange(len(self.held) + len(self._columns)) >= len(self.held)

        column = program.outputs.column.copy()
        segments = program.outputs.flexible.curve
        column[len(column) - len(segments) :] = self._n_supply + segments
        control = len(self.held) + np.searchsorted(self._columns, column)
        self.of_output = np.where(np.isin(column, self._columns), control, -1)

    def __len__(self) -> int:
        return len(self.is_power)

    def values(self, answers: OptimiserAnswers) -> Array:
        """Return the (scenarios, controls) values in `answers`. One that has no supply is 0."""
        found = answers.kernel_output
        flexible = self._program.outputs.flexible.summed(found.flexible) * self._problem.network.base_mva
        powers = np.hstack([found.supply, flexible])[:, self._columns]
        return np.nan_to_num(np.hstack([np.log(found.vm[:, self.held]), powers]))

    def gradients(self, by: InjectionGradients, data: OPFData, scenario: Array) -> Array:
        """Return the (rows, controls) gradients of quantities, each of its own `scenario` in `data`."""
        linked = self._problem.linked
        by_output = np.hstack([by.pg, by.qg])
        np.add.at(by_output.T, linked.leader, (linked.share * by_output[:, linked.follower]).T)
        by_output[:, linked.follower] = 0
        parts = [by_output, np.zeros((len(scenario), 1))]
        if self._program.sheds:  # load is shed at its own power factor
            pd, qd = (load[scenario % len(load)] for load in (data.pd, data.qd))
            parts.append(by.p + by.q * qd / np.where(pd > 0, pd, np.inf))
        buses = self._problem.flexible.bus
        by_power = np.hstack([*parts, by.p[:, buses], by.q[:, buses]])
        return np.hstack([by.log_vm, by_power[:, self._columns]])
