"""Outputs that follow a unit's P: the far end of a DC line, and the Q of a load at a fixed power factor.

    output[follower] = offset + share P[leader]

Outputs count each unit's P, then each one's Q. If either unit is out, both outputs are zero.
"""

from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import format_list
from gnn_lse.grid.network import Network
from gnn_lse.grid.offers import ExtraOPFData
from gnn_lse.opf.problem.costs import CostFunction

_ROUNDING = 1e-10  # p.u.


class LinkedOutputs(NamedTuple):
    """The terms of the module's equation, with an entry for each pair of linked outputs."""

    leader: Array  # rising among the DC lines
    follower: Array
    share: Array
    offset: Array  # p.u.
    is_dc_line: Array

    def offsets(self, running: Array) -> Array:
        """(rows, ties)."""
        return self.offset * self._whole(running)

    def excess(self, running: Array, pg: Array, qg: Array) -> Array:
        """(rows, ties): how far each follower is off."""
        return np.hstack([pg, qg])[:, self.follower] - self.share * pg[:, self.leader] - self.offsets(running)

    def narrow(self, running: Array, low: Array, high: Array) -> None:
        """Change the (rows, outputs) limits, so that a leader within its own keeps its follower's too."""
        ends = [(bound[:, self.follower] - self.offset) / self.share for bound in (low, high)]
        least = np.maximum(low[:, self.leader], np.minimum(*ends))
        most = np.minimum(high[:, self.leader], np.maximum(*ends))
        least = np.where(least <= most + _ROUNDING, np.minimum(least, most), least)
        for bound, own in ((low, least), (high, most)):
            bound[:, self.leader] = own
            for outputs in (self.leader, self.follower):
                bound[:, outputs] = np.where(self._whole(running), bound[:, outputs], 0)

    def on_leaders(self, costs: CostFunction) -> CostFunction:
        """The same costs, with none on a follower. Only a load's Q can have one, and it has no offset."""
        polynomial, unit, breakpoint_mw, slope_change = (table.copy() for table in costs)
        for leader, follower, share in zip(self.leader, self.follower, self.share, strict=True):
            if follower >= polynomial.shape[1]:
                continue
            polynomial[:, leader] += polynomial[:, follower] * share ** np.arange(len(polynomial))[::-1]
            polynomial[:, follower] = 0
            own = unit == follower
            if share < 0:  # max(x, 0) = x + max(-x, 0)
                polynomial[-2:, leader] += (
                    share * slope_change[own].sum(),
                    -slope_change[own] @ breakpoint_mw[own],
                )
            unit[own] = leader
            breakpoint_mw[own] /= share
            slope_change[own] *= abs(share)
        order = np.lexsort((breakpoint_mw, unit))
        return CostFunction(polynomial, unit[order], breakpoint_mw[order], slope_change[order])

    def _whole(self, running: Array) -> Array:
        return running[:, self.leader] & running[:, self.follower % running.shape[1]]


def find_linked_outputs(
    network: Network, extra_data: ExtraOPFData, limits: Array, notes: list[str]
) -> LinkedOutputs:
    """`limits` is (GEN_LIMITS, generators) in p.u. It adds to `notes`."""
    found: list[tuple[Any, ...]] = [
        (line.start, line.end, line.share, line.offset / network.base_mva, True)
        for line in extra_data.dc_lines
        if network.gen_on[[line.start, line.end]].any()
    ]
    pmin, pmax, qmin, qmax = limits
    loads = (pmin < 0) & (pmax == 0) & (qmin < qmax) & extra_data.dispatchable_loads
    tied = loads & ((qmin == 0) | (qmax == 0)) & np.isfinite(limits).all(axis=0)
    found += [(k, network.n_gen + k, (qmin[k] + qmax[k]) / pmin[k], 0, False) for k in np.flatnonzero(tied)]
    if len(free := np.flatnonzero(loads & ~tied)):
        notes.append(
            f"generator {format_list((free + 1).tolist(), 8)} is a load whose power factor is left free, "
            "since it needs finite limits with QMIN or QMAX at 0"
        )
    leader, follower, share, offset, is_dc_line = np.reshape(found, (-1, len(LinkedOutputs._fields))).T
    return LinkedOutputs(leader.astype(np.int64), follower.astype(np.int64), share, offset, is_dc_line > 0)
