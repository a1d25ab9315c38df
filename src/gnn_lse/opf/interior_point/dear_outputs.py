"""Keeping outputs that cost far more than the clearing price out of the iteration.

Such are the penalty units by which many models shed load. They would set the typical price, make the
iteration several times longer, and draw it to other local optima. So they are first held at their lower
bound. If no price then reaches their marginal cost, the answer is an optimum of the whole problem.
"""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.opf.interior_point.kernels.records import (
    CONVERGED,
    GAVE_UP,
    InteriorPointBatch,
    OPFKernelOutput,
)
from gnn_lse.opf.interior_point.outputs import OutputTables
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.interior_point.scaling import typical_price, with_scaled_typical_price
from gnn_lse.opf.interior_point.settings import InteriorPointSettings

_DEAR_FROM = 100.0  # clearing prices


def run_without_dear_outputs(
    program: InteriorPointProgram,
    batch: InteriorPointBatch,
    settings: InteriorPointSettings,
    found: OPFKernelOutput,
) -> Array:
    """Run a pass with the dear outputs held, and return which scenarios have any.

    Args:
        program: What runs the pass.
        batch: Its scenarios, with every output free.
        settings: Those of the pass.
        found: It takes the answers. A scenario that is left in need of a dear output has given up.
    """
    outputs = program.output_tables(batch)
    marginal_cost = _marginal_cost(outputs.cost, outputs.low)
    dear = marginal_cost > _DEAR_FROM * batch.tables.clearing_price
    dear &= np.isfinite(outputs.low) & (outputs.p_share > 0)
    dear[:, program.layout.dc_lines.output] = False  # what a line is worth depends on two prices
    if not dear.any():
        program.run(batch, settings, found)
        return np.zeros(len(batch.rows), bool)

    program.run(_held(program, batch, outputs, dear), settings, found)
    price, price_q = (table[batch.rows][:, program.outputs.bus] for table in (found.price, found.price_q))
    worth = outputs.p_share * price + outputs.q_share * price_q
    is_needed = dear & (outputs.low < outputs.high) & (worth > marginal_cost * batch.typical_price)
    found.outcome[batch.rows[is_needed.any(axis=1) & (found.outcome[batch.rows] == CONVERGED)]] = GAVE_UP
    return np.broadcast_to(dear.any(axis=1), len(batch.rows))


def _held(
    program: InteriorPointProgram, batch: InteriorPointBatch, outputs: OutputTables, dear: Array
) -> InteriorPointBatch:
    """The batch with the `dear` outputs fixed and free of cost, in the typical price of the others."""
    others = outputs._replace(high=np.where(dear, 0, outputs.high), cost=outputs.cost * ~dear[..., None])
    typical = np.where(dear.any(axis=1, keepdims=True), typical_price(others, program.max_output), 1.0)
    tables = batch.tables._replace(
        high=read_only(np.where(dear, outputs.low, outputs.high)),
        cost=read_only(others.cost.reshape(len(dear), -1)),
    )
    return with_scaled_typical_price(batch._replace(tables=tables), typical)


def _marginal_cost(cost: Array, output: Array) -> Array:
    """`cost` has the coefficients from the highest power down to the first."""
    degree = cost.shape[2]
    slope = degree * cost[..., 0]
    for index in range(1, degree):
        slope = slope * output + (degree - index) * cost[..., index]
    return slope
