"""Starting voltages that need no solved case: flat, DC and fast-decoupled."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios, mismatch


class ColdStarts:
    """Makes (scenarios, buses) start phasors in p.u. for the scenarios of `network`."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._unknown = np.flatnonzero(network.kind <= BusType.PV)
        self._island = network.islands()
        island_angle = np.zeros(self._island.max() + 1)
        island_angle[self._island[network.slack]] = network.stored_va[network.slack]
        self._flat_angle = np.where(
            network.kind == BusType.SLACK, network.stored_va, island_angle[self._island]
        )

        self._susceptance = self._dc_model(network.r + 1j * network.x)
        branches = np.tile(np.arange(network.n_branch), 2)
        ends = np.concatenate([network.from_bus, network.to_bus])
        signs = np.repeat([1.0, -1.0], network.n_branch)
        self._incidence = sparse.csr_array((signs, (branches, ends)), shape=(network.n_branch, network.n_bus))

    def flat(self, scenarios: Scenarios) -> Array:
        """Set-points or 1 p.u., at the angle of each island's slack."""
        return scenarios.setpoint(self._network) * np.exp(1j * self._flat_angle)

    def dc(self, scenarios: Scenarios) -> Array:
        """Set-points or 1 p.u., at the angles of the DC power flow."""
        network = self._network
        power = scenarios.power(network).real - network.shunt.real
        outages = scenarios.outage_rows()
        impedance = scenarios.impedance(network)
        changed = (outages >= 0).any(axis=1) | (impedance is not None)
        angle = self._dc_angles(power, self._susceptance, self._dc_factors)
        for row in np.flatnonzero(changed):
            susceptance = self._susceptance.copy() if impedance is None else self._dc_model(impedance[row])
            susceptance[outages[row][outages[row] >= 0]] = 0
            angle[[row]] = self._dc_angles(power[[row]], susceptance, self._factorise_dc(susceptance))
        return scenarios.setpoint(network) * np.exp(1j * angle)

    def decoupled(self, scenario: Scenarios, iterations: int) -> Array:
        """One intact scenario after some fast-decoupled (XB) iterations from the DC power flow.

        The losses are unknown at first. Left to the slack, they can wind its few branches past 90 degrees, so
        the loads share what the slack would take on; that share is withdrawn as the losses appear.
        """
        network = self._network
        unknown = self._unknown
        pq = self._network.pq
        power = scenario.power(network)[0].real - network.shunt.real
        load = np.where(network.supplied, np.abs(scenario.pd[0]), 0) + 1e-9
        share = load / np.bincount(self._island, load)[self._island]
        spread = share * np.bincount(self._island, power)[self._island]
        angle = self._dc_angles((power - spread)[None], self._susceptance, self._dc_factors)[0]
        vm = scenario.setpoint(network)[0].copy()
        reactive = _factorise(-network.ybus().imag[pq][:, pq])
        for iteration in range(iterations):
            error = mismatch(network, scenario, (vm * np.exp(1j * angle))[None])[0]
            vm[pq] = np.clip(vm[pq] - reactive.solve(error.imag[pq] / vm[pq]), 0.5, 1.5)
            error = mismatch(network, scenario, (vm * np.exp(1j * angle))[None])[0].real
            if iteration < iterations // 2:
                error = error - share * np.bincount(self._island, error)[self._island]
            angle[unknown] -= self._dc_factors.solve(error[unknown] / vm[unknown])
        return vm * np.exp(1j * angle)

    def _dc_model(self, impedance: Array) -> Array:
        """Susceptances. A branch with no reactance has none; its resistance stands in."""
        network = self._network
        reactance = np.where(impedance.imag != 0, impedance.imag, impedance.real) * network.tap
        return network.branch_on / np.where(network.branch_on, reactance, 1.0)

    @cached_property
    def _dc_factors(self) -> SuperLU:
        return self._factorise_dc(self._susceptance)

    def _factorise_dc(self, susceptance: Array) -> SuperLU:
        incidence = self._incidence[:, self._unknown]
        return _factorise(incidence.T @ sparse.diags_array(susceptance) @ incidence)

    def _dc_angles(self, power: Array, susceptance: Array, factors: SuperLU) -> Array:
        flat_flow = susceptance * (self._incidence @ self._flat_angle - self._network.shift)
        angle = np.tile(self._flat_angle, (len(power), 1))
        angle[:, self._unknown] += factors.solve((power - flat_flow @ self._incidence)[:, self._unknown].T).T
        return angle


def _factorise(matrix: sparse.sparray) -> SuperLU:
    # A trace of grounding keeps the matrix regular when part of the grid is cut off.
    grounding = 1e-13 * np.maximum(np.abs(matrix.diagonal()), 1.0)
    return splu(sparse.csc_array(matrix + sparse.diags_array(grounding)))
