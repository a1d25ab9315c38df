"""The residuals of the first-order (KKT) conditions, which alone decide whether a point is optimal.

They are computed from the voltages, outputs, prices and branch multipliers. No slack, step or factor is read,
and every limit is looked at, monitored or not, so the same check serves for IPOPT's answers.

The multiplier of a bound on a voltage or an output is taken to be whatever is left of the Lagrangian's
gradient there. A gradient that no active bound explains therefore shows in the complementarity gap:

    gap = sum multiplier x distance to its limit  (+ (penalty - multiplier) x excess, in elastic mode)
"""

from typing import Any, NamedTuple

from gnn_lse.opf.interior_point.kernels.constants import GRADIENT_TOL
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
from gnn_lse.simd import lanes
from gnn_lse.simd.formulas import any_lane, max_abs, maximum, minimum, only_if, sqrt, vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes

from .dense import dense_residuals
from .equations import (
    FAR,
    NEAR,
    BranchEquations,
    bus_prices,
    cost_derivatives,
    output_direction,
    shunt_power,
    update_phasor,
)
from .limits import MULTIPLIER, branch_limits, voltage_penalties
from .width import double, formula, load


class KKTResiduals(NamedTuple):
    """How far a point is from optimal. A NaN among the numbers behind the first four makes them NaN."""

    mismatch: Lanes  # the largest, in p.u.
    violation: Lanes  # the largest excess over a limit on a voltage or an angle
    power_violation: Lanes  # the same for an output or a flow
    gradient: Lanes  # the Lagrangian's largest derivative by an angle, in multiples of its tolerance
    gap: Lanes  # of complementarity
    cost: Lanes  # with the penalties of elastic mode


@inner
def measure_residuals(
    layout: KKTLayout,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    dense: DenseLimits | None,
) -> KKTResiduals:
    """Return the residuals at the present state.

    It updates the phasors, and gathers each bus's gradient and mismatch in the rows of the predictor's step.
    """
    zero = double(0.0)
    degree = len(tables.cost) // layout.n_output
    residuals = KKTResiduals(zero, zero, zero, zero, zero, zero)
    for bus in range(layout.n_bus):
        update_phasor(work, bus)
        _begin_bus(tables, work, bus)
    if dense is not None:
        gap, penalties = dense_residuals(work, dense)
        residuals = KKTResiduals(zero, zero, zero, zero, gap, penalties)

    line = 0
    line_outputs = layout.dc_lines.output
    for output in range(layout.n_output):
        cost = cost_derivatives(layout, tables, work, degree, output)
        if line < len(line_outputs) and line_outputs[line] == output:
            cost = _add_dc_line(layout, work, line, cost)
            line += 1
        if dense is not None:
            cost = (cost[0], cost[1] + load(dense.controls, dense.control_of_output[output]), cost[2])
        residuals = _add_output(layout, tables, work, output, cost, residuals)

    for branch in range(len(layout.near)):
        residuals = _add_branch(layout, tables, work, elastic, branch, residuals)
    for bus in range(layout.n_bus):
        residuals = _finish_bus(layout, tables, work, elastic, bus, residuals)
    return residuals


@inner
def gap_tolerance(
    layout: KKTLayout,
    tables: InteriorPointTables,
    settings: InteriorPointSettings,
    work: InteriorPointWorkspace,
    cost: Lanes,
) -> Lanes:
    """Return the largest complementarity gap of an optimum, at the present state and its `cost`.

    The cost counts only up to what the power is worth at its prices. So a dear unit that has to run, or a
    precious load that is served in full, does not loosen the tolerance.
    """
    price = load(tables.clearing_price, 0)
    total_load = load(tables.total_load, 0)
    worth = price * total_load
    for output in range(layout.n_output):
        worth = worth + _worth_of_output(layout, tables, work, output)
    absolute_part = settings.gap_abs_tol * price * lanes.minimum(total_load, 1.0)
    return absolute_part + settings.gap_rel_tol * lanes.minimum(lanes.absolute(cost), worth)


@formula
def _worth_of_output(layout: Any, tables: Any, work: Any, output: int) -> Lanes:
    price = output_direction(tables, output) @ bus_prices(work.state, layout.output_bus[output])
    return abs(price * work.state[4 * layout.n_bus + output])


def _add_limit(
    residuals: KKTResiduals, h: Lanes, mu: Lanes, penalty: Any, is_power: bool, mu_tolerance: Any = 0
) -> KKTResiduals:
    """Count in a limit h <= 0, whose multiplier is mu to within `mu_tolerance`. A hard one has no penalty."""
    excess = maximum(0.0, h)
    gap = residuals.gap + where(mu <= 0.0, 0.0, mu * maximum(0.0, -h))
    cost = residuals.cost
    if penalty is not None:
        gap = gap + maximum(0.0, abs(penalty - mu) - mu_tolerance) * excess
        cost = cost + penalty * excess
    residuals = residuals._replace(gap=gap, cost=cost)
    if is_power:
        return residuals._replace(power_violation=max_abs(residuals.power_violation, excess))
    return residuals._replace(violation=max_abs(residuals.violation, excess))


def _add_bounds(
    residuals: KKTResiduals,
    value: Lanes,
    bounds: Any,
    gradient: Lanes,
    tolerance: Lanes,
    penalties: Any,
    is_power: bool,
) -> KKTResiduals:
    """Count in a variable's two bounds, whose multipliers are what the gradient has beyond its tolerance."""
    lower = (bounds[0] - value, gradient, penalties[0])
    upper = (value - bounds[1], -gradient, penalties[1])
    for h, mu, penalty in (lower, upper):
        residuals = _add_limit(residuals, h, maximum(0.0, mu - tolerance), penalty, is_power, 2 * tolerance)
    return residuals


def _gradient_tolerance(tables: Any, work: Any, bus: int) -> Lanes:
    return GRADIENT_TOL * maximum(sum(abs(bus_prices(work.state, bus))), tables.clearing_price[0])


@formula
def _begin_bus(tables: Any, work: Any, bus: int) -> None:
    """Begin the bus's gradient and mismatch with its shunt and load."""
    shunt = shunt_power(tables, work, bus)
    demand = shunt + vector([tables.pd[bus], tables.qd[bus]])
    work.predictor.write(bus, [0, 2 * (bus_prices(work.state, bus) @ shunt), *demand])


@formula
def _add_output(
    layout: Any, tables: Any, work: Any, output: int, cost: Any, residuals: KKTResiduals
) -> KKTResiduals:
    value, marginal_cost, _ = cost
    y = work.state[4 * layout.n_bus + output]
    bus = layout.output_bus[output]
    direction = output_direction(tables, output)
    work.predictor.add(2 * bus + 1, -y * direction)  # the rows of the bus's two balances
    bounds = (tables.low[output], tables.high[output])
    gradient = marginal_cost - direction @ bus_prices(work.state, bus)
    tolerance = _gradient_tolerance(tables, work, bus)
    residuals = _add_bounds(residuals, y, bounds, gradient, tolerance, (None, None), is_power=True)
    return residuals._replace(cost=residuals.cost + value)


@formula
def _add_dc_line(layout: Any, work: Any, line: int, cost: Any) -> Any:
    """Add the injection at the second bus. Returns `cost`, with that bus's price taken off its slope."""
    value, marginal_cost, curvature = cost
    output = layout.dc_lines.output[line]
    second_bus = layout.dc_lines.bus[line]
    share = layout.dc_lines.share[line]
    work.predictor[4 * second_bus + PRICE_P] -= share * work.state[4 * layout.n_bus + output]
    return value, marginal_cost - share * work.state[4 * second_bus + PRICE_P], curvature


@formula
def _add_branch(
    layout: Any, tables: Any, work: Any, elastic: Any, index: int, residuals: KKTResiduals
) -> KKTResiduals:
    branch = BranchEquations(layout, tables, work, index)
    rating = tables.rating[index]
    angle_min, angle_max = layout.angle_limits.read(index, 2)
    current_factors = branch.current_factors()
    squares = branch.squared_flows() * current_factors
    angle_h = (angle_min - branch.angle, branch.angle - angle_max)
    flow_pair = 2 * index + FLOWS
    angle_pair = 2 * index + ANGLES
    flow_penalty = None if elastic is None else elastic.flow
    angle_penalty = None if elastic is None else elastic.angle

    def limit_terms() -> list[Any]:
        zero = 0.0 * branch.closed
        own = KKTResiduals(zero, zero, zero, zero, zero, zero)
        flow_mu = vector(limit[MULTIPLIER] for limit in branch_limits(layout, work, elastic, flow_pair))
        angle_mu = vector(limit[MULTIPLIER] for limit in branch_limits(layout, work, elastic, angle_pair))
        for square, mu in zip(squares, flow_mu, strict=True):
            own = _add_limit(own, sqrt(square) - rating, mu, flow_penalty, is_power=True)
        for h, mu in zip(angle_h, angle_mu, strict=True):
            own = _add_limit(own, where(branch.closed > 0.0, h, -1.0), mu, angle_penalty, is_power=False)
        lowest_mu = minimum(minimum(*flow_mu), minimum(*angle_mu))

        # The limits' part of the Lagrangian's gradient: through the flows, and by the variables directly.
        mu_over_rating = flow_mu * (1.0 / rating)
        by_flows = (branch.flow.reshape(2, 2).T * (mu_over_rating * current_factors)).T.ravel()
        by_angle = angle_mu[1] - angle_mu[0]
        by_magnitudes = -branch.by_current * mu_over_rating * squares
        gap = where(lowest_mu < 0.0, float("inf"), own.gap)  # a negative multiplier proves nothing
        return [*by_flows, by_angle, *by_magnitudes, own.violation, own.power_violation, gap, own.cost]

    is_violated = (maximum(*squares) > rating * rating) | (maximum(*angle_h) > 0.0)
    needed = work.is_monitored[flow_pair] | work.is_monitored[angle_pair] | any_lane(is_violated)
    terms = only_if(needed, limit_terms)
    by_flows = terms[:4]
    by_variables = terms[4:7]
    violation, power_violation, gap, cost = terms[7:]

    gradient = (branch.prices + by_flows) @ branch.jacobian + by_variables
    work.predictor.add(branch.near, [*(gradient @ NEAR), *branch.flow[:2]])
    work.predictor.add(branch.far, [*(gradient @ FAR), *branch.flow[2:]])
    return residuals._replace(
        violation=max_abs(residuals.violation, violation),
        power_violation=max_abs(residuals.power_violation, power_violation),
        gap=residuals.gap + gap,
        cost=residuals.cost + cost,
    )


@formula
def _finish_bus(
    layout: Any, tables: Any, work: Any, elastic: Any, bus: int, residuals: KKTResiduals
) -> KKTResiduals:
    """Count in the gradient and the mismatch that have been gathered at the bus, and its voltage limits."""
    by_angle, by_magnitude, p_mismatch, q_mismatch = work.predictor.read(bus, 4)
    tolerance = _gradient_tolerance(tables, work, bus) * layout.bus_admittance[bus]
    log_vm = work.state[4 * bus + LOG_VM]
    bounds = tables.log_vmin[bus], tables.log_vmax[bus]
    penalties = voltage_penalties(elastic)
    residuals = _add_bounds(residuals, log_vm, bounds, by_magnitude, tolerance, penalties, is_power=False)
    gradient = max_abs(residuals.gradient, (1.0 - tables.angle_fixed[bus]) * by_angle / tolerance)
    mismatch = max_abs(max_abs(residuals.mismatch, p_mismatch), q_mismatch)
    return residuals._replace(mismatch=mismatch, gradient=gradient)
