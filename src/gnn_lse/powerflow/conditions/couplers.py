"""Opening a switch between joined buses, which splits them.

The case has all their elements on one bus. Such a scenario is solved on a second grid with the same
numbering, where each element is on its own bus and each switch is a branch of next to no reactance.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, listed
from gnn_lse.grid.columns import Branch, Bus, Gen
from gnn_lse.grid.devices import Couplers
from gnn_lse.grid.grid import Grid, first_reading_of, network_of, offers_of, ppc_of
from gnn_lse.grid.scenarios import Scenarios, part_of_load

_OF_BUSES = [Bus.TYPE, Bus.PD, Bus.QD, Bus.GS, Bus.BS]
_OF_BRANCHES = [Branch.FROM, Branch.TO, Branch.X, Branch.STATUS]


def opens_a_coupler(couplers: Couplers | None, outages: Array) -> Array:
    """(rows,)."""
    return np.asarray(np.isin(outages, couplers.rows if couplers else []).any(axis=1))


class Apart:
    """`grid` is the second grid."""

    def __init__(self, case: Grid, couplers: Couplers) -> None:
        self._case = case
        self._couplers = couplers
        network = network_of(case)
        ppc = ppc_of(case)
        bus, gen, branch, devices = couplers.apart
        ppc["devices"] = devices._replace(passive=network.devices.passive)
        ppc["bus"][:, _OF_BUSES], ppc["bus"][:, Bus.VA] = bus[:, _OF_BUSES], ppc["bus"][couplers.home, Bus.VA]
        ppc["gen"][:, Gen.BUS], ppc["branch"][:, _OF_BRANCHES] = gen[:, Gen.BUS], branch[:, _OF_BRANCHES]
        # Across a switch, set-points that differ would drive endless Q.
        joined = network.gen_holds & (np.bincount(couplers.home)[network.held_bus] > 1)
        self._setter = np.where(joined, network.setter[network.held_bus], np.arange(network.n_gen))
        ppc["gen"][:, Gen.VG] = case.vg[self._setter]
        ppc |= {"switching": None, "offers": offers_of(case), "first_reading": first_reading_of(case)}
        with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
            self.grid = Grid(ppc, case.name)

    def scenarios(self, given: Scenarios) -> Scenarios:
        with np.errstate(all="ignore"):
            pd, qd = (
                self._spread(*(getattr(of, name) for of in (given, self._case, self.grid)))
                for name in ("pd", "qd")
            )
        return replace(
            given,
            pd=pd,
            qd=qd,
            vg=given.vg.take(self._setter, axis=1),
            outages=self._past_rings(given.outages),
        )

    def _spread(self, load: Array, joined: Array, own: Array) -> Array:
        """Each bus takes its share of the load back."""
        home = self._couplers.home
        others = np.flatnonzero(home != np.arange(len(home)))
        parts = part_of_load(load[:, home[others]], joined[home[others]], own[others])
        load = load.copy()
        load[:, others] += parts
        np.subtract.at(load.T, home[others], parts.T)
        return load

    def _past_rings(self, outages: Array) -> Array:
        """A switch that closes a ring has no branch, so one that it bypasses stays closed instead."""
        rows, ends, home, _ = self._couplers
        if len(ends) == len(rows):
            return outages

        def parts(opened: Array, switches: Array) -> tuple[int, Array]:
            closed = np.delete(switches, np.flatnonzero(np.isin(rows, opened)), axis=0).T
            links = sparse.coo_array((np.ones(closed.shape[1]), tuple(closed)), shape=(len(home),) * 2)
            return connected_components(links, directed=False)

        outages = outages.copy()
        doubtful = set()
        for row in np.flatnonzero(opens_a_coupler(self._couplers, outages)):
            count, part = parts(own := outages[row], ends)
            own[np.isin(own, rows[np.ptp(part[ends[: len(rows)]], axis=1) == 0])] = -1
            if parts(own, ends[: len(rows)])[0] != count:
                doubtful.add(" and ".join(map(str, np.intersect1d(own, rows) + 1)))
        if doubtful:
            warnings.warn(
                f"{self.grid.name}: opening switches {listed(sorted(doubtful), 4)} together splits their "
                "ring into more parts here than in the file. Open them in the file.",
                GridWarning,
                stacklevel=2,
            )
        return outages
