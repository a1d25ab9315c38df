"""Building the KKT system: Newton's equations for the Lagrangian L, with outputs and limits eliminated.

    [ H + sum w dh dh'       J'      ] [ dV     ]     [ grad L + sum w h dh         ]
    [        J          -sum c d d'  ] [ dprice ] = - [ mismatch + sum d c grad_y L ]

H is the Hessian of L by the voltages and J the Jacobian of the power balances. For a limit h <= 0, dh is its
gradient and w its weight (see `limits.py`). For an output y, d is its direction and c its inverse curvature:
1 over the sum of its cost's second derivative and its bounds' weights. Taken bus by bus, this is a symmetric
matrix of 4x4 blocks on the pattern of the admittance matrix.

A flow limit with rating r is h = u |S|^2 / 2r - r / 2, where u is 1 / |V|^2 for a current and 1 otherwise. It
is left out until the flow comes near it, and so is an angle limit.
"""

from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.constants import (
    BALANCE_REGULARISATION,
    FIXED_ANGLE_WEIGHT,
    FIXED_OUTPUT_RANGE,
    MONITOR_WITHIN_ANGLE,
    OUTPUT_REGULARISATION,
)
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLES,
    FLOWS,
    LOG_VM,
    PRICE_P,
    DenseLimits,
    ElasticLimits,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
)
from gnn_lse.opf.interior_point.settings import InteriorPointSettings
from gnn_lse.simd.formulas import any_lane, maximum, only_if, vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, max_abs, minimum, sqrt

from .dense import linearise_dense_limits
from .equations import (
    FAR,
    MAGNITUDES,
    NEAR,
    BranchEquations,
    bus_prices,
    cost_derivatives,
    output_direction,
    shunt_power,
    update_phasor,
)
from .factors import LOWER, symmetric
from .limits import (
    MULTIPLIER,
    ComplementarityGap,
    LimitInitialisation,
    LimitPair,
    branch_limits,
    output_limits,
    voltage_limits,
)
from .width import double, formula, load


class KKTSummary(NamedTuple):
    """What is learned about the present point while its KKT system is built."""

    n_monitored: int  # the length of the list in the workspace's `monitored`
    gap: ComplementarityGap
    cost: Lanes  # with the penalties of elastic mode
    max_marginal_cost: Lanes  # of any output, and at least 1


@inner
def assemble(
    layout: KKTLayout,
    tables: InteriorPointTables,
    settings: InteriorPointSettings,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    dense: DenseLimits | None,
    barrier: Lanes,
    hessian_shift: Lanes,
) -> KKTSummary:
    """Write the KKT matrix and the predictor's right-hand side at the present state into the workspace.

    Limits that have come near begin to be monitored, with z mu equal to `barrier`. `hessian_shift` is added
    to the diagonal of H.
    """
    zero = double(0.0)
    degree = len(tables.cost) // layout.n_output
    gap = ComplementarityGap(zero, zero, zero)
    total_cost = zero
    max_marginal_cost = double(1.0)
    n_monitored = 0
    initial = LimitInitialisation(barrier, minimum(sqrt(barrier), settings.max_slack_floor))

    for bus in range(layout.n_bus):
        update_phasor(work, bus)
        gap = _write_bus(tables, work, elastic, bus, initial, hessian_shift, gap)
    for output in range(layout.n_output):
        cost = cost_derivatives(layout, tables, work, degree, output)
        gap = _add_output(layout, tables, work, output, cost, initial, gap)
        total_cost = total_cost + cost[0]
        max_marginal_cost = max_abs(max_marginal_cost, cost[1])
    for branch in range(len(layout.near)):
        n_monitored, gap = _add_branch(
            layout, tables, settings, work, elastic, branch, n_monitored, initial, gap
        )
    for line in range(len(layout.dc_lines.output)):
        _add_dc_line(layout, work, line)
    if dense is not None:
        gap = linearise_dense_limits(layout, tables, work, dense, initial, gap)
        max_marginal_cost = max_abs(max_marginal_cost, load(dense.tables.penalty, 0))
    return KKTSummary(n_monitored, gap, total_cost + gap.penalty, max_marginal_cost)


def _linearise_bounds(
    pair: LimitPair,
    value: Lanes,
    bounds: Any,
    is_free: Any,
    initial: LimitInitialisation,
    gap: ComplementarityGap,
) -> tuple[Lanes, Lanes, ComplementarityGap]:
    """What a variable's two bounds add to its curvature and to its gradient, and the gap with them.

    A finite bound is always monitored, unless the mask `is_free` is given and false.
    """
    weights = []
    factors = []
    for limit, h in zip(pair, (bounds[0] - value, value - bounds[1]), strict=True):
        is_finite = h > -np.inf
        limit.monitor(is_finite if is_free is None else is_finite & is_free, h, initial)
        weight, factor, gap = limit.linearise(h, gap)
        weights.append(weight)
        factors.append(factor)
    return weights[0] + weights[1], factors[1] - factors[0], gap


@formula
def _write_bus(
    tables: Any,
    work: Any,
    elastic: Any,
    bus: int,
    initial: LimitInitialisation,
    hessian_shift: Lanes,
    gap: ComplementarityGap,
) -> ComplementarityGap:
    """Begin the bus's diagonal block and right-hand side with its load, shunt and voltage limits."""
    log_vm = work.state[4 * bus + LOG_VM]
    bounds = (tables.log_vmin[bus], tables.log_vmax[bus])
    limits = voltage_limits(work, elastic, bus)
    weight, bound_gradient, gap = _linearise_bounds(limits, log_vm, bounds, None, initial, gap)
    shunt = shunt_power(tables, work, bus)
    p, q = shunt
    shunt_cost = bus_prices(work.state, bus) @ shunt
    angle_curvature = FIXED_ANGLE_WEIGHT * tables.angle_fixed[bus] + hessian_shift
    magnitude_curvature = 4 * shunt_cost + weight + hessian_shift
    lower_triangle = [
        *(angle_curvature,),
        *(0, magnitude_curvature),
        *(0, 2 * p, -BALANCE_REGULARISATION),
        *(0, 2 * q, 0, -BALANCE_REGULARISATION),
    ]
    work.pivots.write(bus, lower_triangle)
    work.rhs.write(bus, -vector([0, 2 * shunt_cost + bound_gradient, p + tables.pd[bus], q + tables.qd[bus]]))
    return gap


@formula
def _add_output(
    layout: Any,
    tables: Any,
    work: Any,
    output: int,
    cost: Any,
    initial: LimitInitialisation,
    gap: ComplementarityGap,
) -> ComplementarityGap:
    """Eliminate the output into its bus's power balances. `cost` is what `cost_derivatives` returns."""
    _, marginal_cost, curvature = cost
    row = 4 * layout.n_bus + output
    bus = layout.output_bus[output]
    bounds = (tables.low[output], tables.high[output])
    y = work.state[row]
    direction = output_direction(tables, output)
    is_free = bounds[1] - bounds[0] > FIXED_OUTPUT_RANGE
    limits = output_limits(layout, work, output)
    weight, bound_gradient, gap = _linearise_bounds(limits, y, bounds, is_free, initial, gap)

    inverse_curvature = where(is_free, 1.0 / (maximum(curvature, 0.0) + weight + OUTPUT_REGULARISATION), 0.0)
    # The step that it would take if the prices stayed as they are.
    step = inverse_curvature * (direction @ bus_prices(work.state, bus) - marginal_cost - bound_gradient)
    work.inverse_curvature[output] = inverse_curvature
    work.rhs[row] = step
    work.rhs.add(bus, [0, 0, *(direction * (y + step))])
    in_block = vector([0, 0, *direction])
    work.pivots.add(bus, np.outer(-inverse_curvature * in_block, in_block)[LOWER])
    return gap


@formula
def _add_dc_line(layout: Any, work: Any, line: int) -> None:
    """Add the terms of the second bus, which `_add_output` left out. At the first bus it injects only P."""
    lines = layout.dc_lines
    output = lines.output[line]
    second_bus = lines.bus[line]
    share = lines.share[line]
    row = 4 * layout.n_bus + output
    inverse_curvature = work.inverse_curvature[output]

    extra_step = inverse_curvature * share * work.state[4 * second_bus + PRICE_P]
    work.rhs[row] += extra_step
    work.rhs[4 * layout.output_bus[output] + PRICE_P] += extra_step
    work.rhs[4 * second_bus + PRICE_P] += share * (work.state[row] + work.rhs[row])

    p_row = np.eye(4, dtype=int)[PRICE_P].astype(object)
    off_diagonal = np.outer(-inverse_curvature * share * p_row, p_row)
    work.pivots.add(second_bus, (share * off_diagonal)[LOWER])
    work.blocks.write(lines.slot[line], work.blocks.read(lines.source[line], 16) + off_diagonal.ravel())


def _linearise_branch_pair(
    layout: Any, work: Any, elastic: Any, pair: Any, entry: Any, values: Any, initial: LimitInitialisation
) -> tuple[Array, Array, Array, ComplementarityGap]:
    """Linearise one pair of a branch's limits, and put it at this `entry` of the list of monitored pairs.

    `values` has (is_near, h, gradient of h) for each limit. Returns their multipliers, what they add to the
    gradient and (through their weights) to the Hessian by the branch's variables, and their own gap.
    """
    multipliers = []
    gradient = np.zeros(3, object)
    hessian = np.zeros((3, 3), object)
    gap = ComplementarityGap(0, 0, 0)
    limits = branch_limits(layout, work, elastic, pair)
    for side, (is_near, h, dh) in enumerate(values):
        limit = limits[side]
        limit.monitor(is_near, h, initial)
        weight, factor, gap = limit.linearise(h, gap)
        multipliers.append(limit[MULTIPLIER])
        gradient = gradient + factor * dh
        hessian = hessian + np.outer(weight * dh, dh)
        work.limit_gradients.write(2 * entry + side, dh)
    is_monitored = any_lane(multipliers[0] + multipliers[1] > 0.0)
    work.monitored[entry] = pair
    work.is_monitored[pair] = is_monitored
    return vector(multipliers), gradient, hessian, gap


@formula
def _add_branch(
    layout: Any,
    tables: Any,
    settings: Any,
    work: Any,
    elastic: Any,
    index: int,
    n_monitored: int,
    initial: LimitInitialisation,
    gap: ComplementarityGap,
) -> tuple[int, ComplementarityGap]:
    """Add the branch's flows and limits. Returns `n_monitored` and `gap` with its limits counted in."""
    branch = BranchEquations(layout, tables, work, index)
    rating = tables.rating[index]
    squares = branch.squared_flows()
    current_factors = branch.current_factors()
    angle_min, angle_max = layout.angle_limits.read(index, 2)
    threshold = settings.monitor_from_loading * rating
    flow_is_near = [square > threshold * threshold for square in squares * current_factors]
    angle_h = angle_min - branch.angle, branch.angle - angle_max
    angle_is_near = [(h > -MONITOR_WITHIN_ANGLE) & (branch.closed > 0.0) for h in angle_h]
    end_flows = branch.flow.reshape(2, 2)
    end_jacobians = branch.jacobian.reshape(2, 2, 3)

    # `only_if` needs a flat list, so each of these returns 3 entries of the gradient, 6 of the Hessian's
    # lower triangle and 3 of the gap.
    def flow_limit_terms() -> list[Any]:
        scale = current_factors * (1.0 / rating)  # u / r at each end
        # The gradient of h is `scale` times that of |S|^2 / 2, less what the change of u takes off.
        from_flow = np.array([end_flows[end] @ end_jacobians[end] for end in range(2)])
        from_u = (MAGNITUDES.T * (branch.by_current * squares)).T
        h = 0.5 * (squares * scale - rating)
        dh = ((from_flow - from_u).T * scale).T
        values = zip(flow_is_near, h, dh, strict=True)
        mu, gradient, hessian, pair_gap = _linearise_branch_pair(
            layout, work, elastic, 2 * index + FLOWS, n_monitored, values, initial
        )

        # The limits' own curvature: mu times the Hessian of h.
        weights = np.repeat(mu * scale, 2)
        _, flow_curvature = branch.derivatives(weights * branch.flow)
        curvature = flow_curvature + (branch.jacobian.T * weights) @ branch.jacobian
        u_curvature = (MAGNITUDES.T * (branch.by_current * mu * scale)) @ (from_u - 2 * from_flow)
        curvature = curvature + u_curvature + u_curvature.T
        return [*gradient, *(hessian + curvature)[np.tril_indices(3)], *pair_gap]

    def angle_limit_terms() -> list[Any]:
        dh = np.array([[-1, 0, 0], [1, 0, 0]], object)
        values = zip(angle_is_near, angle_h, dh, strict=True)
        _, gradient, hessian, pair_gap = _linearise_branch_pair(
            layout, work, elastic, 2 * index + ANGLES, n_monitored, values, initial
        )
        return [*gradient, *hessian[np.tril_indices(3)], *pair_gap]

    gradient, hessian = branch.derivatives(branch.prices)
    for kind, is_near, limit_terms in (
        (FLOWS, flow_is_near, flow_limit_terms),
        (ANGLES, angle_is_near, angle_limit_terms),
    ):
        needed = work.is_monitored[2 * index + kind] | any_lane(is_near[0] | is_near[1])
        added_gradient, added_hessian, added_gap = np.split(only_if(needed, limit_terms), [3, 9])
        gradient = gradient + added_gradient
        hessian = hessian + symmetric(added_hessian)
        n_monitored = n_monitored + needed
        gap = ComplementarityGap(*(vector(gap) + added_gap))

    # From the branch's three variables to the blocks of its two buses.
    near_jacobian, far_jacobian = end_jacobians
    zeros = np.zeros((2, 2), object)
    for bus, to_branch, jacobian, flow in (
        (branch.near, NEAR, near_jacobian, end_flows[0]),
        (branch.far, FAR, far_jacobian, end_flows[1]),
    ):
        diagonal = np.block([[to_branch.T @ hessian @ to_branch, zeros], [jacobian @ to_branch, zeros]])
        work.pivots.add(bus, diagonal[LOWER])
        work.rhs.add(bus, -vector([*(gradient @ to_branch), *flow]))
    off_diagonal = np.block([[FAR.T @ hessian @ NEAR, (near_jacobian @ FAR).T], [far_jacobian @ NEAR, zeros]])
    work.blocks.write(layout.slot[index], work.blocks.read(layout.source[index], 16) + off_diagonal.ravel())
    return n_monitored, gap
