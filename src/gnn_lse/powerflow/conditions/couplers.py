"""Opening a bus coupler: a closed switch of no impedance between two buses.

A loaded case has all the elements of such joined buses on one of them, their *home* bus. Opening the coupler
splits them, so the scenario is solved on a second grid with the same numbering. There each element is on its
own bus, and each switch is a branch of next to no reactance.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, format_list
from gnn_lse.grid.columns import Branch, Bus, Gen
from gnn_lse.grid.devices import Couplers
from gnn_lse.grid.grid import Grid, costs_and_limits_of, legacy_tables_of, network_of, ppc_of
from gnn_lse.grid.scenarios import Scenarios, share_of_load

# The columns that joining buses has changed.
_BUS_COLUMNS = [Bus.TYPE, Bus.PD, Bus.QD, Bus.GS, Bus.BS]
_BRANCH_COLUMNS = [Branch.FROM, Branch.TO, Branch.X, Branch.STATUS]


def opens_a_coupler(couplers: Couplers | None, outages: Array) -> Array:
    """Return a (rows,) mask of the rows of `outages`, a table of branch rows, that include a coupler."""
    return np.asarray(np.isin(outages, couplers.rows if couplers else []).any(axis=1))


class SplitBusGrid:
    """The second grid of a case with couplers, in which no buses are joined.

    Attributes:
        grid: That grid.
    """

    def __init__(self, case: Grid, couplers: Couplers) -> None:
        self._case = case
        self._couplers = couplers
        network = network_of(case)
        ppc = ppc_of(case)
        bus, gen, branch, devices = couplers.apart
        ppc["devices"] = devices._replace(passive=network.devices.passive)
        ppc["bus"][:, _BUS_COLUMNS] = bus[:, _BUS_COLUMNS]
        ppc["bus"][:, Bus.VA] = ppc["bus"][couplers.home, Bus.VA]
        ppc["gen"][:, Gen.BUS] = gen[:, Gen.BUS]
        ppc["branch"][:, _BRANCH_COLUMNS] = branch[:, _BRANCH_COLUMNS]

        # Set-points that differ across a switch would drive endless Q, so joined buses keep a common one.
        holds_joined_bus = network.gen_holds & (np.bincount(couplers.home)[network.held_bus] > 1)
        own_unit = np.arange(network.n_gen)
        self._setpoint_source = np.where(holds_joined_bus, network.setter[network.held_bus], own_unit)
        ppc["gen"][:, Gen.VG] = case.vg[self._setpoint_source]

        ppc |= {
            "switching": None,
            "offers": costs_and_limits_of(case),
            "first_reading": legacy_tables_of(case),
        }
        with warnings.catch_warnings(action="ignore"):  # they were given when the case was loaded
            self.grid = Grid(ppc, case.name)

    def convert_scenarios(self, scenarios: Scenarios) -> Scenarios:
        """Return scenarios of the case as the same scenarios of the second grid."""
        with np.errstate(all="ignore"):
            pd = self._spread_load(scenarios.pd, self._case.pd, self.grid.pd)
            qd = self._spread_load(scenarios.qd, self._case.qd, self.grid.qd)
        vg = scenarios.vg.take(self._setpoint_source, axis=1)
        outages = self._drop_bypassed_switches(scenarios.outages)
        return replace(scenarios, pd=pd, qd=qd, vg=vg, outages=outages)

    def _spread_load(self, load: Array, joined_load: Array, split_load: Array) -> Array:
        """Give each bus back its part of its home's `load`, going by the (buses,) loads of the two grids."""
        home = self._couplers.home
        moved = np.flatnonzero(home != np.arange(len(home)))
        parts = share_of_load(load[:, home[moved]], joined_load[home[moved]], split_load[moved])
        load = load.copy()
        load[:, moved] += parts
        np.subtract.at(load.T, home[moved], parts.T)
        return load

    def _drop_bypassed_switches(self, outages: Array) -> Array:
        """Keep a switch closed if opening it splits nothing, because a ring of switches bypasses it.

        The switch that closes such a ring has no branch in the second grid, so it cannot carry the flow.
        """
        branch_rows, switch_ends, home, _ = self._couplers
        if len(switch_ends) == len(branch_rows):  # there is no ring
            return outages
        branch_ends = switch_ends[: len(branch_rows)]  # of the switches that have a branch

        def find_components(opened: Array, ends: Array) -> tuple[int, Array]:
            closed = np.delete(ends, np.flatnonzero(np.isin(branch_rows, opened)), axis=0).T
            links = sparse.coo_array((np.ones(closed.shape[1]), tuple(closed)), shape=(len(home), len(home)))
            return connected_components(links, directed=False)

        outages = outages.copy()
        split_too_far = set()
        for row in np.flatnonzero(opens_a_coupler(self._couplers, outages)):
            opened = outages[row]  # a view, changed in place
            n_components, component = find_components(opened, switch_ends)
            still_joined = np.ptp(component[branch_ends], axis=1) == 0
            opened[np.isin(opened, branch_rows[still_joined])] = -1
            n_components_here, _ = find_components(opened, branch_ends)
            if n_components_here != n_components:
                numbers = np.intersect1d(opened, branch_rows) + 1
                split_too_far.add(" and ".join(str(number) for number in numbers))
        if split_too_far:
            warnings.warn(
                f"{self.grid.name}: opening switches {format_list(sorted(split_too_far), 4)} together splits "
                "their ring into more parts here than in the file. Open them in the file.",
                GridWarning,
                stacklevel=2,
            )
        return outages
