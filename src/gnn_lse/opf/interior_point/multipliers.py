"""The multipliers of an optimum's limits: what relaxing each by one unit would save in an hour."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.answers import OptimiserAnswers
from gnn_lse.opf.interior_point.layout import KKTOrdering
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem


class LimitMultipliers(NamedTuple):
    """Each has a row for each scenario, and is zero for an element that is out. The names are MATPOWER's."""

    vmin: Array  # (scenarios, buses) per p.u.
    vmax: Array
    pmin: Array  # (scenarios, generators) per MW
    pmax: Array
    qmin: Array  # per MVAr
    qmax: Array
    sf: Array  # (scenarios, branches) per MVA of the rating at the from end
    st: Array
    angmin: Array  # per degree
    angmax: Array


def limit_multipliers(
    problem: OPFProblem, ordering: KKTOrdering, data: OPFData, answers: OptimiserAnswers
) -> LimitMultipliers:
    """Return the multipliers at the `answers` to `data`, of an optimiser that kept them and shed nothing."""
    network = problem.network
    found = answers.kernel_output
    count = len(found.vm)
    of_buses, of_branches = np.split(found.limit_multipliers, [len(ordering.buses)], axis=1)
    by_voltage = np.zeros((count, network.n_bus))
    by_voltage[:, ordering.buses] = of_buses
    by_voltage = np.nan_to_num(by_voltage / found.vm)

    pairs = of_branches.reshape(count, -1, 2, 2)  # the flows and the angles, each from the near end first
    branches = np.zeros((2, 2, count, network.n_branch))
    in_file_order = np.where(ordering.is_reversed[:, None, None], pairs[..., ::-1], pairs)
    branches[..., ordering.branches] = in_file_order.transpose(2, 3, 0, 1)
    flows, angles = branches

    lower, upper = _of_outputs(problem, data, answers)
    pmin, qmin, pmax, qmax = (*np.hsplit(lower, 2), *np.hsplit(upper, 2))
    return LimitMultipliers(
        *(by_voltage.clip(min=0), (-by_voltage).clip(min=0), pmin, pmax, qmin, qmax),
        *(*flows / network.base_mva, *np.deg2rad(angles)),
    )


def _of_outputs(problem: OPFProblem, data: OPFData, answers: OptimiserAnswers) -> tuple[Array, Array]:
    """Of the lower and the upper bounds of each P and then each Q: the marginal cost less the bus's price."""
    network = problem.network
    found = answers.kernel_output
    costs = problem.convex_costs
    output = found.supply[:, : 2 * network.n_gen]
    net_cost = -np.nan_to_num(np.hstack([found.price[:, network.gen_bus], found.price_q[:, network.gen_bus]]))
    priced = costs.polynomial.shape[1]
    scale = np.tile(np.broadcast_to(data.cost_scale, (len(output), network.n_gen)), 2)
    net_cost[:, :priced] += scale[:, :priced] * costs.marginal(output[:, :priced])
    linked = problem.linked
    np.add.at(net_cost.T, linked.leader, (linked.share * net_cost[:, linked.follower]).T)
    net_cost[:, linked.follower] = 0
    net_cost *= np.tile(data.running, 2)

    # At a knee of its cost curve, a unit's price differs from its marginal cost though no limit binds.
    if len(costs.unit):
        low, high = (
            network.base_mva * np.hstack(np.broadcast_arrays(*pair))
            for pair in ((data.pmin, data.qmin), (data.pmax, data.qmax))
        )
        to_bound = np.where(net_cost > 0, output - low, high - output)
        row, knee = np.nonzero(
            np.abs(output[:, costs.unit] - costs.breakpoint_mw) < to_bound[:, costs.unit] / 2
        )
        net_cost[row, costs.unit[knee]] = 0
    return net_cost.clip(min=0), (-net_cost).clip(min=0)
