"""One iteration: Mehrotra's predictor and corrector, with a primal and a dual length and no line search.

The predictor aims at a gap of zero. The share of the gap that it would leave, squared, scales the corrector's
target. The corrector also takes off the predictor's second-order term, damped where that step was short.
Where the matrix shows a direction of negative curvature, the step is dropped and the next matrix stiffened.
"""

from typing import Any, NamedTuple

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.assemble import assemble
from gnn_lse.opf.interior_point.kernels.equations import FAR, NEAR, direction, prices
from gnn_lse.opf.interior_point.kernels.factors import backward, factorise, forward
from gnn_lse.opf.interior_point.kernels.limits import (
    Aim,
    Gap,
    Reach,
    branch_limits,
    output_limits,
    voltage_limits,
)
from gnn_lse.opf.interior_point.kernels.records import (
    LOG_VM,
    PRICE_P,
    Layout,
    Pattern,
    Rules,
    Softness,
    Tables,
    Work,
    double,
    formula,
    load,
    store,
)
from gnn_lse.simd import formulas
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, absolute, maximum, minimum, negate, where

_TO_BOUNDARY = 0.995
_MOST_CENTRING = 0.5
_LEAST_BARRIER = 1e-12
_FIRST_STIFFNESS = 1e-2
_SHORT_MOVE = 1e-3  # of an angle or a log magnitude; a longer one leaves too large a mismatch


class Progress(NamedTuple):
    """After a step."""

    barrier: Lanes  # the mean of z mu
    stiffness: Lanes  # for the next
    settled: Lanes  # worth a check
    diverged: Lanes  # the prices, or to NaN


@formula
def _follow_bus(work: Any, soft: Any, step: Any, bus: int, aim: Any, reach: Reach) -> Reach:
    rise = step[4 * bus + LOG_VM]
    (low, high) = voltage_limits(work, soft, bus)
    return high.follow(rise, aim, low.follow(-rise, aim, reach))


@formula
def _follow_output(
    layout: Any, tables: Any, work: Any, step: Any, output: int, aim: Any, reach: Reach
) -> Reach:
    row = 4 * layout.n_bus + output
    (low, high) = output_limits(layout, work, output)
    dy = step[row] + work.give[output] * (direction(tables, output) @ prices(step, layout.output_bus[output]))
    step[row] = dy
    return high.follow(dy, aim, low.follow(-dy, aim, reach))


@formula
def _follow_link(layout: Any, work: Any, step: Any, link: int) -> None:
    output = layout.links.output[link]
    other = layout.links.bus[link]
    share = layout.links.share[link]
    step[4 * layout.n_bus + output] += work.give[output] * share * step[4 * other + PRICE_P]


@formula
def _follow_branch(
    layout: Any, work: Any, soft: Any, step: Any, entry: int, branch: int, aim: Any, reach: Reach
) -> Reach:
    moved = NEAR @ step.read(2 * layout.near[branch], 2) + FAR @ step.read(2 * layout.far[branch], 2)
    for side, limit in enumerate(branch_limits(layout, work, soft, work.watched[entry])):
        reach = limit.follow(work.slopes.read(2 * entry + side, 3) @ moved, aim, reach)
    return reach


@inner
def _follow(
    layout: Layout,
    tables: Tables,
    work: Work,
    soft: Softness | None,
    entries: int,
    step: Array,
    aim: Aim | None,
) -> Reach:
    """From the buses' step to those of the outputs and the limits."""
    zero = double(0.0)
    reach = Reach(zero, zero, zero, zero, zero)
    for bus in range(layout.n_bus):
        reach = _follow_bus(work, soft, step, bus, aim, reach)
    for link in range(len(layout.links.output)):
        _follow_link(layout, work, step, link)
    for output in range(layout.n_output):
        reach = _follow_output(layout, tables, work, step, output, aim, reach)
    for entry in range(entries):
        reach = _follow_branch(layout, work, soft, step, entry, work.watched[entry] >> 1, aim, reach)
    return reach


@formula
def _correct_bus(work: Any, soft: Any, bus: int, aim: Aim) -> None:
    low, high = voltage_limits(work, soft, bus)
    work.side[4 * bus + LOG_VM] += low.pull(aim) - high.pull(aim)


@formula
def _correct_output(layout: Any, tables: Any, work: Any, output: int, aim: Aim) -> None:
    low, high = output_limits(layout, work, output)
    step = work.give[output] * (low.pull(aim) - high.pull(aim))
    work.side[4 * layout.n_bus + output] += step
    work.side.add(2 * layout.output_bus[output] + 1, direction(tables, output) * step)


@formula
def _correct_link(layout: Any, work: Any, link: int, aim: Aim) -> None:
    output = layout.links.output[link]
    other = layout.links.bus[link]
    share = layout.links.share[link]
    low, high = output_limits(layout, work, output)
    work.side[4 * other + PRICE_P] += share * work.give[output] * (low.pull(aim) - high.pull(aim))


@formula
def _correct_branch(layout: Any, work: Any, soft: Any, entry: int, branch: int, aim: Aim) -> None:
    pulls = formulas.vector(
        limit.pull(aim) for limit in branch_limits(layout, work, soft, work.watched[entry])
    )
    force = -pulls @ work.slopes.read(entry, 6).reshape(2, 3)
    work.side.add(2 * layout.near[branch], force @ NEAR)
    work.side.add(2 * layout.far[branch], force @ FAR)


@formula
def _advance_bus(work: Any, soft: Any, bus: int, primal: Lanes, dual: Lanes, peaks: Any) -> Any:
    step = work.side.read(bus, 4) * formulas.vector([primal, primal, dual, dual])
    state = work.state.read(bus, 4) + step
    work.state.write(bus, state)
    for limit in voltage_limits(work, soft, bus):
        limit.advance(primal, dual)
    pairs = zip(peaks, (step[:2], state[2:]), strict=True)
    return tuple(formulas.peak(formulas.peak(so_far, first), second) for so_far, (first, second) in pairs)


@formula
def _advance_output(layout: Any, work: Any, output: int, primal: Lanes, dual: Lanes) -> None:
    work.state[4 * layout.n_bus + output] += primal * work.side[4 * layout.n_bus + output]
    for limit in output_limits(layout, work, output):
        limit.advance(primal, dual)


@formula
def _advance_branch(layout: Any, work: Any, soft: Any, entry: int, primal: Lanes, dual: Lanes) -> None:
    for limit in branch_limits(layout, work, soft, work.watched[entry]):
        limit.advance(primal, dual)


@formula
def _lengths(reach: Reach, gap: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The primal and the dual one, and the gap that they leave."""
    primal, dual = (_TO_BOUNDARY / formulas.maximum(each, _TO_BOUNDARY) for each in reach[:2])
    return primal, dual, gap + primal * reach.by_primal + dual * (reach.by_dual + primal * reach.by_both)


@inlined
def _aim(gap: Gap, enough: Lanes, predicted: tuple[Lanes, Lanes, Lanes]) -> Aim:
    primal, dual, left = predicted
    centring = minimum(left * left / (gap.total * gap.total), _MOST_CENTRING)
    target = maximum(centring * gap.total, 0.1 * enough) / maximum(gap.count, 1.0)
    damping = minimum(3.0 * minimum(primal, dual), 1.0)
    # Once the gap is closed, centring would only stir the mismatch up again.
    closed = where(gap.total < enough, 1.0, 0.0)
    return Aim((1.0 - closed) * target, closed, (1.0 - closed) * damping)


@inner
def iterate(
    layout: Layout,
    pattern: Pattern,
    tables: Tables,
    rules: Rules,
    work: Work,
    soft: Softness | None,
    barrier: Lanes,
    stiffness: Lanes,
    busy: Lanes,
) -> Progress:
    entries, gap, cost, dearest = assemble(layout, tables, rules, work, soft, barrier, stiffness)
    for row in range(len(work.side)):
        store(work.trial, row, load(work.side, row))
    convex = factorise(pattern, work, work.trial) <= 0.0
    backward(pattern, work, work.trial)
    enough = rules.gap + rules.relative_gap * absolute(cost)
    aim = _aim(
        gap,
        enough,
        _lengths(_follow(layout, tables, work, soft, entries, work.trial, None), gap.total),
    )

    for bus in range(layout.n_bus):
        _correct_bus(work, soft, bus, aim)
    for output in range(layout.n_output):
        _correct_output(layout, tables, work, output, aim)
    for link in range(len(layout.links.output)):
        _correct_link(layout, work, link, aim)
    for entry in range(entries):
        _correct_branch(layout, work, soft, entry, work.watched[entry] >> 1, aim)
    forward(pattern, work, work.side)
    backward(pattern, work, work.side)
    primal, dual, left = _lengths(_follow(layout, tables, work, soft, entries, work.side, aim), gap.total)

    primal = where(busy & convex, primal, 0.0)
    dual = where(busy & convex, dual, 0.0)
    left = where(convex, left, gap.total)
    peaks = (double(0.0), double(0.0))
    for bus in range(layout.n_bus):
        peaks = _advance_bus(work, soft, bus, primal, dual, peaks)
    for output in range(layout.n_output):
        _advance_output(layout, work, output, primal, dual)
    for entry in range(entries):
        _advance_branch(layout, work, soft, entry, primal, dual)
    barrier = maximum(left / maximum(gap.count, 1.0), _LEAST_BARRIER)
    return Progress(
        barrier,
        where(convex, 0.2 * stiffness, maximum(10.0 * stiffness, _FIRST_STIFFNESS)),
        (left < enough) & (peaks[0] < _SHORT_MOVE),
        negate(peaks[1] < rules.highest_price * dearest),
    )
