"""The first-order conditions of a point, from its voltages, outputs, prices and branch multipliers alone.

It reads no slack, step or factor, and looks at every limit, watched or not. The multiplier of a voltage's or
an output's bound is whatever the gradient leaves there, so one that no bound explains counts in the gap:

    gap = sum multiplier x distance to its limit  (+ (cost - multiplier) x excess, where limits are soft)
"""

from typing import Any, NamedTuple

from gnn_lse.opf.interior_point.kernels.equations import (
    FAR,
    NEAR,
    Branch,
    cost_terms,
    direction,
    prices,
    shunt_power,
    update_phasor,
)
from gnn_lse.opf.interior_point.kernels.limits import MULTIPLIER, branch_limits
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLES,
    FLOWS,
    LOG_VM,
    PRICE_P,
    Layout,
    Softness,
    Tables,
    Work,
    double,
    formula,
)
from gnn_lse.simd.formulas import any_lane, maximum, minimum, only_if, peak, sqrt, vector, where
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes

_GRADIENT_TOL = 1e-6  # of a bus's prices, or the typical one; for its voltage, times its strength


class Verdict(NamedTuple):
    """The first three are NaN if anything is."""

    mismatch: Lanes
    violation: Lanes  # the largest excess
    gradient: Lanes  # over the angles, in tolerances
    gap: Lanes
    cost: Lanes  # with that of the excesses


def _limited(verdict: Verdict, h: Lanes, mu: Lanes, cost: Any, doubt: Any = 0) -> Verdict:
    """With one more limit. `cost` is that of an excess, or None; the multiplier may be larger by `doubt`."""
    excess = maximum(0.0, h)
    gap = verdict.gap + where(mu <= 0.0, 0.0, mu * maximum(0.0, -h))
    total = verdict.cost
    if cost is not None:
        gap = gap + maximum(0.0, abs(cost - mu) - doubt) * excess
        total = total + cost * excess
    return verdict._replace(violation=peak(verdict.violation, excess), gap=gap, cost=total)


def _bounded(
    verdict: Verdict, value: Lanes, band: Any, gradient: Lanes, tolerance: Lanes, costs: Any
) -> Verdict:
    sides = (band[0] - value, gradient), (value - band[1], -gradient)
    for (h, mu), cost in zip(sides, costs or (None, None), strict=True):
        verdict = _limited(verdict, h, maximum(0.0, mu - tolerance), cost, 2 * tolerance)
    return verdict


def _tolerance(work: Any, bus: int) -> Lanes:
    return _GRADIENT_TOL * maximum(sum(abs(prices(work.state, bus))), 1.0)


@formula
def _begin_bus(tables: Any, work: Any, bus: int) -> None:
    """`work.trial` gathers the Lagrangian's gradient and the mismatch."""
    shunt = shunt_power(tables, work, bus)
    drawn = shunt + vector([tables.pd[bus], tables.qd[bus]])
    work.trial.write(bus, [0, 2 * (prices(work.state, bus) @ shunt), *drawn])


@formula
def _output(layout: Any, tables: Any, work: Any, output: int, cost: Any, verdict: Verdict) -> Verdict:
    y = work.state[4 * layout.n_bus + output]
    bus = layout.output_bus[output]
    along = direction(tables, output)
    work.trial.add(2 * bus + 1, -y * along)
    band = (tables.low[output], tables.high[output])
    gradient = cost[1] - along @ prices(work.state, bus)
    verdict = _bounded(verdict, y, band, gradient, _tolerance(work, bus), None)
    return verdict._replace(cost=verdict.cost + cost[0])


@formula
def _link(layout: Any, work: Any, link: int, cost: Any) -> Any:
    """The cost's terms, with the slope less what the output is worth at its second bus."""
    output = layout.links.output[link]
    other = layout.links.bus[link]
    share = layout.links.share[link]
    work.trial[4 * other + PRICE_P] -= share * work.state[4 * layout.n_bus + output]
    return cost[0], cost[1] - share * work.state[4 * other + PRICE_P], cost[2]


@formula
def _branch(layout: Any, tables: Any, work: Any, soft: Any, index: int, verdict: Verdict) -> Verdict:
    branch = Branch(layout, tables, work, index)
    rating = tables.rating[index]
    (low, high) = layout.angle_band.read(index, 2)
    scales = branch.scales()
    squares = branch.squares() * scales
    angles = (low - branch.angle, branch.angle - high)
    flows = 2 * index + FLOWS
    turns = 2 * index + ANGLES

    def limits() -> list[Any]:
        own = Verdict(*[0.0 * branch.closed] * 5)
        mu, turn = (
            vector(limit[MULTIPLIER] for limit in branch_limits(layout, work, soft, pair))
            for pair in (flows, turns)
        )
        for square, multiplier in zip(squares, mu, strict=True):
            own = _limited(own, sqrt(square) - rating, multiplier, soft and soft.flow)
        for h, multiplier in zip(angles, turn, strict=True):
            own = _limited(own, where(branch.closed > 0.0, h, -1.0), multiplier, soft and soft.angle)
        lowest = minimum(minimum(*mu), minimum(*turn))  # a negative multiplier proves nothing
        mu = mu * (1.0 / rating)
        return [
            *(branch.flow.reshape(2, 2).T * (mu * scales)).T.ravel(),
            turn[1] - turn[0],
            *(-branch.by_current * mu * squares),
            own.violation,
            where(lowest < 0.0, float("inf"), own.gap),
            own.cost,
        ]

    broken = (maximum(*squares) > rating * rating) | (maximum(*angles) > 0.0)
    *pulls, turn, at_near, at_far, violation, gap, cost = only_if(
        work.is_watched[flows] | work.is_watched[turns] | any_lane(broken), limits
    )
    gradient = (branch.prices + vector(pulls)) @ branch.jacobian + vector([turn, at_near, at_far])
    work.trial.add(branch.near, [*(gradient @ NEAR), *branch.flow[:2]])
    work.trial.add(branch.far, [*(gradient @ FAR), *branch.flow[2:]])
    return verdict._replace(
        violation=peak(verdict.violation, violation), gap=verdict.gap + gap, cost=verdict.cost + cost
    )


@formula
def _end_bus(layout: Any, tables: Any, work: Any, soft: Any, bus: int, verdict: Verdict) -> Verdict:
    turn, rise, p, q = work.trial.read(bus, 4)
    tolerance = _tolerance(work, bus) * layout.strength[bus]
    log_vm = work.state[4 * bus + LOG_VM]
    band = tables.log_low[bus], tables.log_high[bus]
    verdict = _bounded(verdict, log_vm, band, rise, tolerance, soft and soft[:2])
    gradient = peak(verdict.gradient, (1.0 - tables.pinned[bus]) * turn / tolerance)
    return verdict._replace(mismatch=peak(peak(verdict.mismatch, p), q), gradient=gradient)


@inner
def check(layout: Layout, tables: Tables, work: Work, soft: Softness | None) -> Verdict:
    zero = double(0.0)
    terms = len(tables.cost) // layout.n_output
    verdict = Verdict(zero, zero, zero, zero, zero)
    for bus in range(layout.n_bus):
        update_phasor(work, bus)
        _begin_bus(tables, work, bus)
    link = 0
    linked = layout.links.output
    for output in range(layout.n_output):
        cost = cost_terms(layout, tables, work, terms, output)
        if link < len(linked) and linked[link] == output:
            cost = _link(layout, work, link, cost)
            link += 1
        verdict = _output(layout, tables, work, output, cost, verdict)
    for branch in range(len(layout.near)):
        verdict = _branch(layout, tables, work, soft, branch, verdict)
    for bus in range(layout.n_bus):
        verdict = _end_bus(layout, tables, work, soft, bus, verdict)
    return verdict
