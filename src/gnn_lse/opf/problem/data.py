"""Each scenario's numbers for a problem: loads, statuses, limits and costs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from gnn_lse.arrays import Array, row_sums
from gnn_lse.errors import GridWarning, format_list
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import switching_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.setup.supply import bus_types_after_outages


@dataclass
class OPFData:
    """In p.u. Each table has a row per scenario, or one for all."""

    pd: Array  # (rows, buses); less the controllable loads; zero where the case itself has no supply
    qd: Array
    live: Array  # (rows, buses): supplied after the outages
    reference: Array  # (rows, buses): holds its stored angle
    closed: Array  # (rows, branches): carries power
    running: Array  # (rows, generators)
    pmin: Array  # zero for a unit that is not running
    pmax: Array
    qmin: Array
    qmax: Array
    rating: Array  # (rows, branches); infinite where there is none
    polynomial: Array  # (rows, ...): those of `OPFProblem.convex_costs`, in MW
    slope_change: Array
    valid: Array  # (rows,): every number can be used
    vmin: Array  # (rows, buses)
    vmax: Array
    flexible_low: Array  # (rows, outputs) of `OPFProblem.flexible`; zero without supply
    flexible_high: Array
    cost_scale: Array  # (rows, generators) or (1, 1); `polynomial` and `slope_change` include it
    shed_price: float | None = None  # per MWh

    def __len__(self) -> int:
        return next((len(table) for table in self._tables().values() if len(table) != 1), 1)

    def __getitem__(self, rows: slice | Array) -> "OPFData":
        shared = len(self) != 1
        picked = {name: t if shared and len(t) == 1 else t[rows] for name, t in self._tables().items()}
        return replace(self, **picked)  # type: ignore[arg-type]

    def _tables(self) -> dict[str, Array]:
        return {name: table for name, table in vars(self).items() if name != "shed_price"}

    def strands_load(self) -> Array:
        """(rows,): an outage cuts off load that may not be shed."""
        return (~self.live & ((self.pd != 0) | (self.qd != 0))).any(axis=1) & (self.shed_price is None)


def data_of(problem: OPFProblem, scenarios: Scenarios, shed_price: float | None = None) -> OPFData:
    """Convert `scenarios` to the numbers of `problem`. A `shed_price` per MWh lets load be shed."""
    network = problem.network
    costs = problem.convex_costs
    base = problem.network.base_mva
    per_unit = network.supplied / base
    with np.errstate(all="ignore"):
        pd, qd = (load * per_unit for load in problem.flexible.fixed(scenarios.pd, scenarios.qd))
        valid = np.isfinite(pd.sum(axis=1) + qd.sum(axis=1))
        running = scenarios.running(network)
    live, reference, closed = _topology(network, scenarios.outages, pd, running)
    if problem.has_free_slack_angles:
        reference = _first_references(network, scenarios.outages, reference)
    _warn_of_couplers(problem, scenarios.outages)
    bands = problem.bands.given(running)
    supplied = live[:, np.tile(problem.flexible.bus, 2)]
    running = running & live[:, network.gen_bus]

    pmin = problem.pmin[None]
    pmax = problem.pmax[None]
    rating = problem.rating[None]
    scale = cost_scale = np.ones((1, 1))
    if scenarios.pmin is not None:
        pmin = scenarios.pmin / base
    if scenarios.pmax is not None:
        pmax = scenarios.pmax / base
        pmin = np.where(pmin == problem.pmin, np.minimum(pmin, pmax), pmin)
    pmin, pmax, qmin, qmax = (
        np.where(running, limit, 0) for limit in (pmin, pmax, problem.qmin, problem.qmax)
    )
    if len(problem.linked.leader):
        pmin, pmax, qmin, qmax = np.broadcast_arrays(pmin, pmax, qmin, qmax)
        low, high = np.hstack([pmin, qmin]), np.hstack([pmax, qmax])
        problem.linked.narrow(running, low, high)
        pmin, qmin = np.hsplit(low, 2)
        pmax, qmax = np.hsplit(high, 2)
    valid = valid & ((pmin <= pmax) & (pmin < np.inf) & (pmax > -np.inf)).all(axis=1)
    if scenarios.rating is not None:
        valid = valid & ((scenarios.rating >= 0) | ~network.branch_on).all(axis=1)
        given = scenarios.rating * problem.max_loading / base
        given = np.where(network.branch_on & (given > 0), given, np.inf)
        rating = np.where(scenarios.rating == problem.grid.rating, rating, given)
    if scenarios.cost_scale is not None:
        concave = (scenarios.cost_scale < 0) & ~problem.has_linear_cost
        _warn_of_concave_costs(problem, concave & running)
        usable = np.isfinite(scenarios.cost_scale) & ~concave
        valid = valid & (usable | ~running).all(axis=1)
        cost_scale = np.where(usable, scenarios.cost_scale, 0)
        scale = np.tile(cost_scale, costs.polynomial.shape[1] // network.n_gen)
    # Rounding may leave a straight line a trace of a bend, which has to stay convex.
    slope_change = costs.slope_change * np.abs(scale[:, costs.unit] if scale.size > 1 else scale)
    limits = pmin, pmax, qmin, qmax, rating
    valid = np.broadcast_to(valid, len(scenarios))
    return OPFData(
        pd,
        qd,
        live,
        reference,
        closed,
        running,
        *limits,
        costs.polynomial * scale[:, None],
        slope_change,
        valid,
        *bands,
        np.where(supplied, problem.flexible.low, 0),
        np.where(supplied, problem.flexible.high, 0),
        cost_scale,
        shed_price,
    )


def _warn_of_concave_costs(problem: OPFProblem, concave: Array) -> None:
    if len(units := np.flatnonzero(concave.any(axis=0))):
        warnings.warn(
            f"{problem.grid.name}: generator {format_list((units + 1).tolist(), 8)}: a negative cost_scale "
            "needs a linear cost, since it would make a curved one concave. Those scenarios are invalid.",
            GridWarning,
            stacklevel=2,
        )


def _warn_of_couplers(problem: OPFProblem, outages: Array) -> None:
    couplers = switching_of(problem.grid).couplers
    if couplers and len(opened := np.intersect1d(outages, couplers.rows)):
        warnings.warn(
            f"{problem.grid.name}: branch {format_list((opened + 1).tolist(), 8)} is a switch between joined "
            "buses, which dispatch does not split. Open the switch in the file.",
            GridWarning,
            stacklevel=2,
        )


def _first_references(network: Network, outages: Array, reference: Array) -> Array:
    """Only the first of each part that the outages leave."""
    first = np.zeros((max(len(outages), len(reference)), network.n_bus), bool)
    for row, own in enumerate(first):
        part = network.islands(outages[row % len(outages)]) if outages.size else network.island
        buses = np.flatnonzero(reference[row % len(reference)])
        own[buses[np.unique(part[buses], return_index=True)[1]]] = True
    return first


def _topology(network: Network, outages: Array, pd: Array, running: Array) -> tuple[Array, Array, Array]:
    """`live`, `reference` and `closed`."""
    live = network.supplied[None]
    reference = (network.kind == BusType.SLACK)[None]
    closed = (network.branch_on | network.hanging)[None]
    if outages.size:
        opened = np.zeros((len(outages), network.n_branch + 1), bool)
        np.put_along_axis(opened, outages, True, axis=1)  # the padding lands on the spare column
        closed = closed & ~opened[:, :-1]
        live = bus_types_after_outages(network, outages) != BusType.ISOLATED
    # Most of the time the slacks' parts are plainly the ones to keep.
    needs_search = ~(running @ network.gen_to_bus)[:, network.slack].all(axis=1)
    if len(network.slack) == 1:
        needs_search = ~(running & live[:, network.gen_bus]).any(axis=1)
    if (split := live != network.supplied).any():
        loses_more = row_sums(np.abs(pd) * (2 * split - 1)) > 0
        needs_search = needs_search | (split.any(axis=1) & (loses_more | (len(network.slack) > 1)))
    if needs_search.any():
        count = max(len(needs_search), len(pd), len(live))
        live, reference = (np.array(np.broadcast_to(t, (count, network.n_bus))) for t in (live, reference))
        for row in np.flatnonzero(np.broadcast_to(needs_search, count)):
            opened, load, units = (table[row % len(table)] for table in (outages, pd, running))
            live[row], reference[row] = _kept_parts(network, network.islands(opened), load, units)
    if needs_search.any() or split.any():
        closed = closed & (live[:, network.from_bus] | network.hanging)
    else:
        live = live[:1]
    return live, reference, closed


def _kept_parts(network: Network, part: Array, pd: Array, running: Array) -> tuple[Array, Array]:
    """The parts that have a slack and a unit stay supplied, unless another part of their island, with a unit,
    has more load. Then that one stays, around its first unit's bus."""
    load = np.bincount(part, np.nan_to_num(np.abs(pd)))
    powered = part[network.gen_bus[running]]
    reference = (network.kind == BusType.SLACK) & np.isin(part, powered)
    for island in range(len(network.first_slacks)):
        inside = network.island == island
        held = np.unique(part[reference & inside])
        others = network.gen_bus[running & inside[network.gen_bus]]
        if len(others := others[~np.isin(part[others], held)]):
            best = others[load[part[others]].argmax()]
            if load[part[best]] > load[held].sum():
                reference[inside] = False
                reference[best] = True
    return np.isin(part, part[reference]), reference
