"""Post-outage limits linearised at a dispatch, by the adjoint of each outage's exact power flow.

The adjoint gives a quantity's gradient g by the bus injections when one slack bus takes up the balance. Under
a shared slack, the units take it up in the shares a. With s the gradient of the slack bus's own P, less 1 at
that bus, a change dP then moves the shared imbalance by -(s dP) / (s a). So the gradient becomes

    g - s (g a) / (s a)
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import NO_TABLE, Array, read_only, row_sums
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import voltage_band
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.secure.controls import InjectionGradients
from gnn_lse.opf.secure.outage_flows import OutageFlows
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE
from gnn_lse.powerflow.conditions.operation import PreparedScenarios
from gnn_lse.powerflow.kernels.adjoint import GradientTables
from gnn_lse.powerflow.results.flows import select_voltage_rows
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.setup.prepared import prepare


class Terms(NamedTuple):
    """The terms of some sums over post-outage quantities, with an entry of each field for each term.

    A term is a bus's voltage times its weight, or Re(conj(weight) S) for the power S into one end of a
    branch.
    """

    row: Array  # the sum that it belongs to
    column: Array  # the bus, or the number of buses plus the branch
    end: Array  # of a branch: 0 for from, and 1 for to
    weight: Array  # complex


class SolvedOutages:
    """The power flows of some outages, each in its scenario, and the gradients of what they hold."""

    def __init__(self, flows: OutageFlows, bases: Scenarios, scenario: Array, outage: Array) -> None:
        self._flows = flows
        self._grid: Grid = flows.grid
        self._network = network_of(flows.grid)
        self._solution: Solution = flows.solve(bases, scenario, outage)
        self._prepared = prepare(flows.grid)
        self._conditions = PreparedScenarios(
            flows.grid, self._prepared.compiled, self._solution.scenarios, flows.options
        )

    def voltage_limits(self, pair: Array, bus: Array) -> tuple[Array, Array, Array]:
        """For each `bus` in its `pair`, the weight, value and bound of its nearer limit on |V|."""
        vm = self._solution.vm[pair, bus]
        low, high = (limit[bus] for limit in voltage_band(self._grid))
        is_upper = vm - high > low - vm
        weight = np.where(is_upper, MVA_PER_VOLTAGE, -MVA_PER_VOLTAGE)
        return weight, weight * vm, weight * np.where(is_upper, high, low)

    def powers(self, pair: Array, branch: Array, end: Array | int) -> Array:
        """Return the complex MVA into that `end` of each `branch`, in its `pair`."""
        _, _, own, mutual = self._branch_terms(pair, branch, end)
        return own + mutual

    def gradients(self, pair: Array, terms: Terms, held: Array) -> InjectionGradients:
        """Return the gradient of each sum of `terms`. Row k is of the power flow `pair[k]`.

        `held` lists the buses by whose log |V| the gradient is wanted.
        """
        network = self._network
        conditions = self._conditions.conditions
        is_shared = conditions is not None and len(conditions.share) > 0
        count = len(pair)
        if is_shared:  # one more row for each power flow: the P of its slack buses
            slack_terms, slack_buses = self._slack_terms(count)
            terms = Terms._make(map(np.append, terms, slack_terms))
            pair = np.append(pair, np.arange(len(self._solution)))
        d_vm, d_va = self._by_voltages(pair, terms)
        if is_shared:
            row, bus = slack_buses
            shunt_mw = network.base_mva * network.shunt.real[bus]
            d_vm[count + row, bus] += 2 * shunt_mw * self._solution.vm[row, bus]
        p, q, log_vm = self._by_injections(pair, d_vm, d_va, held)

        own = pair[:count]
        if is_shared:
            p[count + row, bus] = -1
            tables = [(table[:count], table[count + own]) for table in (p, q, log_vm)]
            self._share_the_slack(own, tables, held)
        on = self._conditions.gen_on[own % len(self._conditions.gen_on)]
        pg, qg = (table[:count, network.gen_bus] * on for table in (p, q))
        if isinstance(self._flows.options.slack, str) and self._flows.options.slack == "pg":
            # A unit's share grows with its schedule.
            scheduled = self._solution.scenarios.pg[own]
            has_share = (scheduled > 0) & ~network.devices.converter
            pg *= np.where(has_share, self._solution.units.pg[own] / np.where(has_share, scheduled, 1), 1)
        return InjectionGradients(p[:count], q[:count], log_vm[:count], pg, qg)

    def _branch_terms(
        self, pair: Array, branch: Array, end: Array | int
    ) -> tuple[Array, Array, Array, Array]:
        """The buses i and k, and the two terms of S_ik = conj(y_ii) |V_i|^2 + V_i conj(y_ik V_k), in MVA."""
        network = self._network
        near = np.where(end, network.to_bus[branch], network.from_bus[branch])
        far = np.where(end, network.from_bus[branch], network.to_bus[branch])
        y_own = network.stamps[branch, 3 * end]
        y_mutual = network.stamps[branch, 1 + end]
        vm, va = self._solution.vm, self._solution.va
        across = np.exp(1j * np.deg2rad(va[pair, near] - va[pair, far]))
        scale = network.base_mva * vm[pair, near]
        return (
            near,
            far,
            scale * vm[pair, near] * y_own.conj(),
            scale * vm[pair, far] * y_mutual.conj() * across,
        )

    def _by_voltages(self, pair: Array, terms: Terms) -> tuple[Array, Array]:
        """(rows, buses) gradients by |V| in p.u. and by the angles in degrees."""
        n_bus = self._network.n_bus
        d_vm, d_va = np.zeros((2, len(pair), n_bus))
        is_bus = terms.column < n_bus
        np.add.at(d_vm, (terms.row[is_bus], terms.column[is_bus]), terms.weight[is_bus].real)

        row, column, end, weight = (field[~is_bus] for field in terms)
        near, far, own, mutual = self._branch_terms(pair[row], column - n_bus, end)
        own, mutual = weight.conj() * own, weight.conj() * mutual
        vm = self._solution.vm
        np.add.at(d_vm, (row, near), (2 * own + mutual).real / vm[pair[row], near])
        np.add.at(d_vm, (row, far), mutual.real / vm[pair[row], far])
        np.add.at(d_va, (row, near), -np.deg2rad(mutual.imag))
        np.add.at(d_va, (row, far), np.deg2rad(mutual.imag))
        return d_vm, d_va

    def _by_injections(
        self, pair: Array, d_vm: Array, d_va: Array, held: Array
    ) -> tuple[Array, Array, Array]:
        """Run the adjoint, with the bus types that each power flow was solved with."""
        network = self._network
        inputs = self._conditions.inputs
        outages, kind = (read_only(table[pair % len(table)]) for table in (inputs.outages, inputs.kind))
        d_pd, d_qd = np.zeros((2, *d_vm.shape))
        d_vg = np.zeros((len(pair), network.n_gen))
        settled = np.ones((len(pair), 1), np.int8)
        self._prepared.compiled.adjoint(
            inputs._replace(outages=outages, kind=kind),
            select_voltage_rows(self._solution.voltages, pair),
            self._prepared.reference,
            GradientTables(read_only(d_vm), read_only(d_va), d_pd, d_qd, NO_TABLE, d_vg, settled),
            threads=1,
        )
        vm = np.nan_to_num(self._solution.vm[:, held])[pair]
        return -d_pd, -d_qd, d_vg[:, network.regulator[held]] * vm

    def _slack_terms(self, first_row: int) -> tuple[Terms, tuple[Array, Array]]:
        """The flows out of each power flow's slack buses, and those buses as (power flow, bus)."""
        network = self._network
        assert self._conditions.conditions is not None
        count = len(self._solution)
        slacks = self._conditions.conditions.slack
        is_slack = np.zeros((count, network.n_bus + 1), bool)
        is_slack[np.arange(count)[:, None], slacks] = True  # an island with none hits the spare column
        is_slack = is_slack[:, :-1] & self._solution.converged[:, None]
        closed = np.tile(np.append(network.branch_on, False), (count, 1))
        closed[np.arange(count)[:, None], self._solution.scenarios.outages] = False
        at_end = np.stack([is_slack[:, network.from_bus], is_slack[:, network.to_bus]], axis=2)
        pair, branch, end = np.nonzero(at_end & closed[:, :-1, None])
        row, bus = np.nonzero(is_slack)
        return Terms(first_row + pair, network.n_bus + branch, end, np.ones(len(pair), complex)), (row, bus)

    def _share_the_slack(self, pair: Array, tables: list[tuple[Array, Array]], held: Array) -> None:
        """Correct the gradients g in place, island by island. `tables` has (g, s) by P, Q and log |V|."""
        network = self._network
        assert self._conditions.conditions is not None
        share = self._conditions.conditions.share
        at_buses = np.asarray(share @ network.gen_to_bus)[pair % len(share)]
        g, s = tables[0]
        for island in range(len(network.first_slacks)):
            inside = network.island == island
            a = at_buses * inside
            through_slack = row_sums(s * a)
            factor = row_sums(g * a) / np.where(through_slack == 0, np.inf, through_slack)
            for (gradient, of_slack), mask in zip(tables, (inside, inside, inside[held]), strict=True):
                gradient -= factor[:, None] * of_slack * mask
