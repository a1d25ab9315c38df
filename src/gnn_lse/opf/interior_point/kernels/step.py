"""One iteration: Mehrotra's predictor and corrector, with a primal and a dual step length and no line search.

The predictor (the affine-scaling step) aims at a complementarity gap of zero. The square of the share of the
gap that it would leave is the centring parameter, which sets the corrector's target. The corrector also
takes off the predictor's second-order term, with less weight where the predictor's step was short. Both steps
use the same factors.

Where the factors' inertia shows a direction of negative curvature, the step is dropped, and the diagonal of
the next Hessian is shifted.
"""

from typing import Any, NamedTuple

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import (
    LOG_VM,
    PRICE_P,
    DenseLimits,
    ElasticLimits,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
    KKTPattern,
)
from gnn_lse.opf.interior_point.settings import InteriorPointSettings
from gnn_lse.simd import formulas
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, maximum, minimum, negate, where

from .assemble import assemble
from .check import gap_tolerance
from .dense import (
    advance_dense_limit,
    correct_dense_limits,
    factorise_dense_limits,
    finish_dense_step,
)
from .equations import FAR, NEAR, bus_prices, output_direction
from .factors import factorise, substitute_backward, substitute_forward
from .limits import (
    ComplementarityGap,
    CorrectorTarget,
    StepEffects,
    branch_limits,
    output_limits,
    voltage_limits,
)
from .width import double, formula, load, store


class InteriorPointProgress(NamedTuple):
    """Where each lane stands after an iteration."""

    barrier: Lanes  # the mean of z mu
    hessian_shift: Lanes  # for the next iteration
    worth_checking: Lanes  # the gap is within its tolerance, and the step was short
    diverged: Lanes  # a price is too high, or NaN


@inner
def iterate(
    layout: KKTLayout,
    pattern: KKTPattern,
    tables: InteriorPointTables,
    settings: InteriorPointSettings,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    dense: DenseLimits | None,
    barrier: Lanes,
    hessian_shift: Lanes,
    busy: Lanes,
) -> InteriorPointProgress:
    """Take one step in the lanes that are `busy`, from the last iteration's `barrier` and `hessian_shift`."""
    n_monitored, gap, cost, max_marginal_cost = assemble(
        layout, tables, settings, work, elastic, dense, barrier, hessian_shift
    )

    # The predictor.
    for row in range(len(work.rhs)):
        store(work.predictor, row, load(work.rhs, row))
    negative_eigenvalues = factorise(pattern, work, work.predictor)
    substitute_backward(pattern, work, work.predictor)
    if dense is not None:
        negative_eigenvalues = negative_eigenvalues - factorise_dense_limits(
            layout, pattern, tables, work, dense
        )
    convex = negative_eigenvalues <= 0.0
    gap_tol = gap_tolerance(layout, tables, settings, work, cost)
    effects = _recover_steps(layout, pattern, tables, work, elastic, dense, n_monitored, work.predictor, None)
    predicted = _step_lengths(effects, gap.total, settings.fraction_to_boundary)
    target = _corrector_target(settings, gap, gap_tol, predicted)

    # The corrector.
    for bus in range(layout.n_bus):
        _correct_bus(work, elastic, bus, target)
    for output in range(layout.n_output):
        _correct_output(layout, tables, work, output, target)
    for line in range(len(layout.dc_lines.output)):
        _correct_dc_line(layout, work, line, target)
    for entry in range(n_monitored):
        branch = work.monitored[entry] >> 1  # a branch has two pairs
        _correct_branch(layout, work, elastic, entry, branch, target)
    if dense is not None:
        correct_dense_limits(layout, tables, work, dense, target)
    substitute_forward(pattern, work, work.rhs)
    substitute_backward(pattern, work, work.rhs)
    effects = _recover_steps(layout, pattern, tables, work, elastic, dense, n_monitored, work.rhs, target)
    primal, dual, new_gap = _step_lengths(effects, gap.total, settings.fraction_to_boundary)

    # The step.
    primal = where(busy & convex, primal, 0.0)
    dual = where(busy & convex, dual, 0.0)
    new_gap = where(convex, new_gap, gap.total)
    max_step = double(0.0)
    max_price = double(0.0)
    for bus in range(layout.n_bus):
        max_step, max_price = _advance_bus(work, elastic, bus, primal, dual, max_step, max_price)
    for output in range(layout.n_output):
        _advance_output(layout, work, output, primal, dual)
    for entry in range(n_monitored):
        _advance_branch(layout, work, elastic, entry, primal, dual)
    if dense is not None:
        for limit in range(len(dense.value)):
            advance_dense_limit(dense, limit, primal, dual)

    larger_shift = maximum(settings.hessian_shift_growth * hessian_shift, settings.min_hessian_shift)
    return InteriorPointProgress(
        barrier=maximum(new_gap / maximum(gap.count, 1.0), settings.min_barrier),
        hessian_shift=where(convex, settings.hessian_shift_decay * hessian_shift, larger_shift),
        worth_checking=(new_gap < gap_tol) & (max_step < settings.check_below_step),
        diverged=negate(max_price < settings.max_price_ratio * max_marginal_cost),
    )


@formula
def _step_lengths(effects: StepEffects, gap: Lanes, fraction: float) -> tuple[Lanes, Lanes, Lanes]:
    """The primal and dual length by the fraction-to-the-boundary rule, and the gap that they leave."""
    primal = fraction / formulas.maximum(effects.primal_ratio, fraction)
    dual = fraction / formulas.maximum(effects.dual_ratio, fraction)
    new_gap = (
        gap + primal * effects.gap_by_primal + dual * (effects.gap_by_dual + primal * effects.gap_by_both)
    )
    return primal, dual, new_gap


@inlined
def _corrector_target(
    settings: InteriorPointSettings,
    gap: ComplementarityGap,
    gap_tol: Lanes,
    predicted: tuple[Lanes, Lanes, Lanes],
) -> CorrectorTarget:
    """`predicted` is what `_step_lengths` returns for the predictor."""
    primal, dual, new_gap = predicted
    centring = minimum(new_gap * new_gap / (gap.total * gap.total), settings.max_centring)
    barrier = maximum(centring * gap.total, settings.min_gap_target * gap_tol) / maximum(gap.count, 1.0)
    second_order_weight = minimum(settings.second_order_gain * minimum(primal, dual), 1.0)
    # Once the gap is closed, centring would only stir the mismatch up again, so each z mu is kept as it is.
    closed = where(gap.total < gap_tol, 1.0, 0.0)
    return CorrectorTarget((1.0 - closed) * barrier, closed, (1.0 - closed) * second_order_weight)


# Recovering the steps of the variables that were eliminated


@inner
def _recover_steps(
    layout: KKTLayout,
    pattern: KKTPattern,
    tables: InteriorPointTables,
    work: InteriorPointWorkspace,
    elastic: ElasticLimits | None,
    dense: DenseLimits | None,
    n_monitored: int,
    step: Array,
    target: CorrectorTarget | None,
) -> StepEffects:
    """From the buses' rows of `step`, fill in the outputs' rows, and store the steps of the limits."""
    zero = double(0.0)
    effects = StepEffects(zero, zero, zero, zero, zero)
    if dense is not None:
        effects = finish_dense_step(layout, pattern, tables, work, dense, step, target, effects)
    for bus in range(layout.n_bus):
        effects = _recover_bus(work, elastic, step, bus, target, effects)
    for line in range(len(layout.dc_lines.output)):
        _recover_dc_line(layout, work, step, line)
    for output in range(layout.n_output):
        effects = _recover_output(layout, tables, work, step, output, target, effects)
    for entry in range(n_monitored):
        branch = work.monitored[entry] >> 1
        effects = _recover_branch(layout, work, elastic, step, entry, branch, target, effects)
    return effects


@formula
def _recover_bus(
    work: Any, elastic: Any, step: Any, bus: int, target: Any, effects: StepEffects
) -> StepEffects:
    d_log_vm = step[4 * bus + LOG_VM]
    lower, upper = voltage_limits(work, elastic, bus)
    effects = lower.recover_step(-d_log_vm, target, effects)
    return upper.recover_step(d_log_vm, target, effects)


@formula
def _recover_output(
    layout: Any, tables: Any, work: Any, step: Any, output: int, target: Any, effects: StepEffects
) -> StepEffects:
    row = 4 * layout.n_bus + output
    lower, upper = output_limits(layout, work, output)
    at_fixed_prices = step[row]
    inverse_curvature = work.inverse_curvature[output]
    price_step = output_direction(tables, output) @ bus_prices(step, layout.output_bus[output])
    dy = at_fixed_prices + inverse_curvature * price_step
    step[row] = dy
    effects = lower.recover_step(-dy, target, effects)
    return upper.recover_step(dy, target, effects)


@formula
def _recover_dc_line(layout: Any, work: Any, step: Any, line: int) -> None:
    output = layout.dc_lines.output[line]
    second_bus = layout.dc_lines.bus[line]
    share = layout.dc_lines.share[line]
    step[4 * layout.n_bus + output] += work.inverse_curvature[output] * share * step[4 * second_bus + PRICE_P]


@formula
def _recover_branch(
    layout: Any,
    work: Any,
    elastic: Any,
    step: Any,
    entry: int,
    branch: int,
    target: Any,
    effects: StepEffects,
) -> StepEffects:
    branch_step = NEAR @ step.read(2 * layout.near[branch], 2) + FAR @ step.read(2 * layout.far[branch], 2)
    for side, limit in enumerate(branch_limits(layout, work, elastic, work.monitored[entry])):
        dh = work.limit_gradients.read(2 * entry + side, 3) @ branch_step
        effects = limit.recover_step(dh, target, effects)
    return effects


# Turning the predictor's right-hand side into the corrector's


@formula
def _correct_bus(work: Any, elastic: Any, bus: int, target: CorrectorTarget) -> None:
    lower, upper = voltage_limits(work, elastic, bus)
    work.rhs[4 * bus + LOG_VM] += lower.correction(target) - upper.correction(target)


@formula
def _correct_output(layout: Any, tables: Any, work: Any, output: int, target: CorrectorTarget) -> None:
    lower, upper = output_limits(layout, work, output)
    step = work.inverse_curvature[output] * (lower.correction(target) - upper.correction(target))
    work.rhs[4 * layout.n_bus + output] += step
    balances = 2 * layout.output_bus[output] + 1  # the bus's second pair of rows
    work.rhs.add(balances, output_direction(tables, output) * step)


@formula
def _correct_dc_line(layout: Any, work: Any, line: int, target: CorrectorTarget) -> None:
    output = layout.dc_lines.output[line]
    second_bus = layout.dc_lines.bus[line]
    share = layout.dc_lines.share[line]
    lower, upper = output_limits(layout, work, output)
    correction = lower.correction(target) - upper.correction(target)
    work.rhs[4 * second_bus + PRICE_P] += share * work.inverse_curvature[output] * correction


@formula
def _correct_branch(
    layout: Any, work: Any, elastic: Any, entry: int, branch: int, target: CorrectorTarget
) -> None:
    limits = branch_limits(layout, work, elastic, work.monitored[entry])
    corrections = formulas.vector(limit.correction(target) for limit in limits)
    added = -corrections @ work.limit_gradients.read(entry, 6).reshape(2, 3)
    work.rhs.add(2 * layout.near[branch], added @ NEAR)
    work.rhs.add(2 * layout.far[branch], added @ FAR)


# Taking the step


@formula
def _advance_bus(
    work: Any, elastic: Any, bus: int, primal: Lanes, dual: Lanes, max_step: Lanes, max_price: Lanes
) -> tuple[Lanes, Lanes]:
    """Returns the largest step of a voltage and the largest price so far, both in absolute value."""
    step = work.rhs.read(bus, 4) * formulas.vector([primal, primal, dual, dual])
    state = work.state.read(bus, 4) + step
    work.state.write(bus, state)
    for limit in voltage_limits(work, elastic, bus):
        limit.advance(primal, dual)
    for voltage_step in step[:2]:
        max_step = formulas.max_abs(max_step, voltage_step)
    for price in state[2:]:
        max_price = formulas.max_abs(max_price, price)
    return max_step, max_price


@formula
def _advance_output(layout: Any, work: Any, output: int, primal: Lanes, dual: Lanes) -> None:
    work.state[4 * layout.n_bus + output] += primal * work.rhs[4 * layout.n_bus + output]
    for limit in output_limits(layout, work, output):
        limit.advance(primal, dual)


@formula
def _advance_branch(layout: Any, work: Any, elastic: Any, entry: int, primal: Lanes, dual: Lanes) -> None:
    for limit in branch_limits(layout, work, elastic, work.monitored[entry]):
        limit.advance(primal, dual)
