"""Newton's equations for the Lagrangian, with outputs and limits eliminated:

    [ H + sum w dh dh'        J'        ] [ dV     ]     [ grad L + sum w h dh            ]
    [        J         -sum give d d'   ] [ dprice ] = - [ mismatch + sum d give grad_y L ]

w is a limit's weight, d an output's direction, and give 1 over its curvature and weights. Bus by bus,
this is a symmetric matrix of 4x4 blocks on the admittance matrix's own pattern.

A flow limit is h = u |S|^2 / 2r - r / 2, with u = 1 / |V|^2 for a current and else 1. It is left out until
the flow comes near it, and so is an angle limit.
"""

from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.equations import (
    FAR,
    MAGNITUDES,
    NEAR,
    Branch,
    cost_terms,
    direction,
    prices,
    shunt_power,
    update_phasor,
)
from gnn_lse.opf.interior_point.kernels.factors import LOWER, symmetric
from gnn_lse.opf.interior_point.kernels.limits import (
    MULTIPLIER,
    Entry,
    Gap,
    Limit,
    branch_limits,
    output_limits,
    voltage_limits,
)
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLES,
    FLOWS,
    LOG_VM,
    PRICE_P,
    Layout,
    Rules,
    Softness,
    Tables,
    Work,
    double,
    formula,
)
from gnn_lse.simd.formulas import any_lane, maximum, only_if, vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, minimum, peak, sqrt

_FIXED_RANGE = 1e-10  # p.u.: an output with no more room than this does not move
_PIN = 1e20
_LEAST_GIVE = 1e-10  # keeps the pivot of a bus without supply regular
_LEAST_CURVATURE = 1e-8
_WIDEST_NEW_SLACK = 0.1
_NEAR_ANGLE = 0.2  # radians


def _bounded(
    pair: tuple[Limit, Limit], value: Lanes, band: Any, free: Any, entry: Entry, gap: Gap
) -> tuple[Lanes, Lanes, Gap]:
    """The weight and the force of a variable's two bounds."""
    weights = []
    forces = []
    for limit, h in zip(pair, (band[0] - value, value - band[1]), strict=True):
        limit.watch((h > -np.inf) if free is None else (h > -np.inf) & free, h, entry)
        weight, force, gap = limit.linearise(h, gap)
        weights.append(weight)
        forces.append(force)
    return weights[0] + weights[1], forces[1] - forces[0], gap


@formula
def _bus(tables: Any, work: Any, soft: Any, bus: int, entry: Entry, stiffness: Lanes, gap: Gap) -> Gap:
    log_vm = work.state[4 * bus + LOG_VM]
    band = (tables.log_low[bus], tables.log_high[bus])
    weight, force, gap = _bounded(voltage_limits(work, soft, bus), log_vm, band, None, entry, gap)
    p, q = shunt = shunt_power(tables, work, bus)
    drawn = prices(work.state, bus) @ shunt
    turn = _PIN * tables.pinned[bus] + stiffness
    rise = 4 * drawn + weight + stiffness
    work.pivots.write(bus, [turn, 0, rise, 0, 2 * p, -_LEAST_GIVE, 0, 2 * q, 0, -_LEAST_GIVE])
    work.side.write(bus, -vector([0, 2 * drawn + force, p + tables.pd[bus], q + tables.qd[bus]]))
    return gap


@formula
def _output(layout: Any, tables: Any, work: Any, output: int, cost: Any, entry: Entry, gap: Gap) -> Gap:
    row = 4 * layout.n_bus + output
    bus = layout.output_bus[output]
    band = (tables.low[output], tables.high[output])
    y = work.state[row]
    along = direction(tables, output)
    free = band[1] - band[0] > _FIXED_RANGE
    weight, force, gap = _bounded(output_limits(layout, work, output), y, band, free, entry, gap)
    give = where(free, 1.0 / (maximum(cost[2], 0.0) + weight + _LEAST_CURVATURE), 0.0)
    step = give * (along @ prices(work.state, bus) - cost[1] - force)  # were the prices to stay
    work.give[output] = give
    work.side[row] = step
    work.side.add(bus, [0, 0, *(along * (y + step))])
    moved = vector([0, 0, *along])
    work.pivots.add(bus, np.outer(-give * moved, moved)[LOWER])
    return gap


@formula
def _link(layout: Any, work: Any, link: int) -> None:
    """What `_output` left out. The direction at the first bus is that of P."""
    output = layout.links.output[link]
    other = layout.links.bus[link]
    share = layout.links.share[link]
    row = 4 * layout.n_bus + output
    give = work.give[output]
    more = give * share * work.state[4 * other + PRICE_P]
    work.side[row] += more
    work.side[4 * layout.output_bus[output] + PRICE_P] += more
    work.side[4 * other + PRICE_P] += share * (work.state[row] + work.side[row])
    price = np.eye(4, dtype=int)[PRICE_P].astype(object)
    across = np.outer(-give * share * price, price)
    work.pivots.add(other, (share * across)[LOWER])
    work.blocks.write(
        layout.links.slot[link], work.blocks.read(layout.links.source[link], 16) + across.ravel()
    )


def _watch_pair(
    layout: Any, work: Any, soft: Any, pair: Any, listed: Any, limits: Any, entry: Entry, gap: Gap
) -> tuple[Array, Array, Array, Gap]:
    """`limits` is (near, h, dh) for each of the two. Returns their multipliers, gradient and Hessian."""
    multipliers = []
    gradient = np.zeros(3, object)
    hessian = np.zeros((3, 3), object)
    for side, (limit, (near, h, dh)) in enumerate(
        zip(branch_limits(layout, work, soft, pair), limits, strict=True)
    ):
        limit.watch(near, h, entry)
        weight, force, gap = limit.linearise(h, gap)
        multipliers.append(limit[MULTIPLIER])
        gradient = gradient + force * dh
        hessian = hessian + np.outer(weight * dh, dh)
        work.slopes.write(2 * listed + side, dh)
    work.watched[listed], work.is_watched[pair] = pair, any_lane(multipliers[0] + multipliers[1] > 0.0)
    return vector(multipliers), gradient, hessian, gap


@formula
def _branch(
    layout: Any,
    tables: Any,
    rules: Any,
    work: Any,
    soft: Any,
    index: int,
    listed: int,
    entry: Entry,
    gap: Gap,
) -> tuple[int, Gap]:
    """`listed` is the length of `work.watched` so far."""
    branch = Branch(layout, tables, work, index)
    rating = tables.rating[index]
    none = Gap(0, 0, 0)
    squares = branch.squares()
    scales = branch.scales()
    (low, high) = layout.angle_band.read(index, 2)
    loaded = [square > (rules.screen * rating) * (rules.screen * rating) for square in squares * scales]
    angles = low - branch.angle, branch.angle - high
    wide = [(h > -_NEAR_ANGLE) & (branch.closed > 0.0) for h in angles]

    def flow_limits() -> list[Any]:
        inverse = scales * (1.0 / rating)
        ends = zip(branch.flow.reshape(2, 2), branch.jacobian.reshape(2, 2, 3), strict=True)
        rises = np.array([flow @ jacobian for flow, jacobian in ends])  # of |S|^2 / 2
        falls = (MAGNITUDES.T * (branch.by_current * squares)).T  # what u takes off those
        limits = zip(loaded, 0.5 * (squares * inverse - rating), ((rises - falls).T * inverse).T, strict=True)
        mu, gradient, hessian, own = _watch_pair(
            layout, work, soft, 2 * index + FLOWS, listed, limits, entry, none
        )
        share = np.repeat(mu * inverse, 2)
        curved = branch.derivatives(share * branch.flow)[1] + (branch.jacobian.T * share) @ branch.jacobian
        mixed = (MAGNITUDES.T * (branch.by_current * mu * inverse)) @ (falls - 2 * rises)
        curved = curved + mixed + mixed.T
        return [*gradient, *(hessian + curved)[np.tril_indices(3)], *own]

    def angle_limits() -> list[Any]:
        limits = zip(wide, angles, np.array([[-1, 0, 0], [1, 0, 0]], object), strict=True)
        _, gradient, hessian, own = _watch_pair(
            layout, work, soft, 2 * index + ANGLES, listed, limits, entry, none
        )
        return [*gradient, *hessian[np.tril_indices(3)], *own]

    gradient, hessian = branch.derivatives(branch.prices)
    for kind, near, terms in ((FLOWS, loaded, flow_limits), (ANGLES, wide, angle_limits)):
        needed = work.is_watched[2 * index + kind] | any_lane(near[0] | near[1])
        added = only_if(needed, terms)
        gradient = gradient + added[:3]
        hessian = hessian + symmetric(added[3:9])
        listed = listed + needed
        gap = Gap(*(vector(gap) + added[9:]))

    at_near, at_far = np.split(branch.jacobian, 2)
    flows = branch.flow.reshape(2, 2)
    zeros = np.zeros((2, 2), object)
    for bus, own, jacobian, flow in (
        (branch.near, NEAR, at_near, flows[0]),
        (branch.far, FAR, at_far, flows[1]),
    ):
        work.pivots.add(bus, np.block([[own.T @ hessian @ own, zeros], [jacobian @ own, zeros]])[LOWER])
        work.side.add(bus, -vector([*(gradient @ own), *flow]))
    across = np.block([[FAR.T @ hessian @ NEAR, (at_near @ FAR).T], [at_far @ NEAR, zeros]])
    work.blocks.write(layout.slot[index], work.blocks.read(layout.source[index], 16) + across.ravel())
    return listed, gap


class Assembled(NamedTuple):
    entries: int  # of `work.watched`
    gap: Gap
    cost: Lanes  # with that of the excesses
    dearest: Lanes  # the highest marginal cost, and at least 1


@inner
def assemble(
    layout: Layout,
    tables: Tables,
    rules: Rules,
    work: Work,
    soft: Softness | None,
    barrier: Lanes,
    stiffness: Lanes,
) -> Assembled:
    """Limits that have come near join at `barrier`. `stiffness` is added to H's diagonal."""
    zero = double(0.0)
    terms = len(tables.cost) // layout.n_output
    gap = Gap(zero, zero, zero)
    total = zero
    dearest = double(1.0)
    entries = 0
    entry = Entry(barrier, minimum(sqrt(barrier), _WIDEST_NEW_SLACK))
    for bus in range(layout.n_bus):
        update_phasor(work, bus)
        gap = _bus(tables, work, soft, bus, entry, stiffness, gap)
    for output in range(layout.n_output):
        cost = cost_terms(layout, tables, work, terms, output)
        gap = _output(layout, tables, work, output, cost, entry, gap)
        total = total + cost[0]
        dearest = peak(dearest, cost[1])
    for branch in range(len(layout.near)):
        entries, gap = _branch(layout, tables, rules, work, soft, branch, entries, entry, gap)
    for link in range(len(layout.links.output)):
        _link(layout, work, link)
    return Assembled(entries, gap, total + gap.excess, dearest)
