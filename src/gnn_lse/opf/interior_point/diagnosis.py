"""The search for the least violation of a scenario for which no dispatch was found.

Elastic mode lets balances and limits give, at a penalty. That fails where the units' PMIN exceeds the load:
a penalty on surplus power rewards wasting it as losses, which is far from convex. So a surplus has a search
of its own, in which power that is absorbed below a unit's PMIN earns a refund, and losses never pay.
"""

import numpy as np

from gnn_lse.arrays import Array, read_only, row_sums
from gnn_lse.opf.interior_point.answers import new_answers
from gnn_lse.opf.interior_point.causes import InfeasibilityCauses, causes_at, surplus_causes
from gnn_lse.opf.interior_point.kernels.records import CONVERGED, PRICE_P, InteriorPointBatch
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.interior_point.settings import ELASTIC_PASSES, ELASTIC_PENALTIES, SURPLUS_PASS
from gnn_lse.opf.problem.constraints import OperatingPoint
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.problem.structure import OPFProblem

_CLEAR_SURPLUS = 0.02  # of the load: ordinary losses might take up a smaller one
_HOPELESS_SURPLUS = 0.1  # of the load: not even wasteful flows lose so much


def least_violation(
    program: InteriorPointProgram, data: OPFData, rows: Array, iterations: Array
) -> InfeasibilityCauses:
    """Find what keeps scenarios from having a dispatch.

    Args:
        program: The elastic program.
        data: The scenarios.
        rows: Their numbers, which the causes take.
        iterations: The steps of the searches are added to those rows of it.

    Returns:
        The causes. A scenario has none if it is feasible, or if every search fails and its totals balance.
    """
    problem = program.problem
    least = new_answers(problem.network, len(rows), program.sheds, len(program.outputs.flexible.curve))
    found = least.kernel_output
    forced = np.broadcast_to(_forced_supply(problem, data), (len(rows), problem.network.n_bus))
    surplus = np.broadcast_to(_surplus(problem, data), len(rows))
    is_plain = surplus > _CLEAR_SURPLUS * row_sums(np.abs(data.pd))

    first, second = ELASTIC_PASSES
    for settings, chosen in (
        (first, surplus <= 0),
        (SURPLUS_PASS, forced.any(axis=1)),
        (second, ~is_plain),
    ):
        if len(left := np.flatnonzero(chosen & (found.outcome != CONVERGED))):
            batch = program.build_batch(data[left], left)
            if settings is SURPLUS_PASS:
                batch = _with_refund(program, batch, forced[left])
            program.run(batch, settings, found)
    iterations[rows] += found.iterations
    failed = found.outcome != CONVERGED
    for table in (found.vm, found.va, found.supply, found.flexible):
        table[failed] = np.nan

    base = problem.network.base_mva
    shed = (
        np.where(data.live, least.shed / base / np.where(data.pd > 0, data.pd, 1), 1)
        if program.sheds
        else 0.0
    )
    flexible = program.outputs.flexible.summed(found.flexible)
    point = OperatingPoint(
        found.vm, program.unwrapped(found.va), least.pg / base, least.qg / base, shed, flexible
    )
    # Where no search ends, the totals still show a surplus.
    shares = forced / np.maximum(row_sums(forced), 1e-300)[:, None]
    by_totals = surplus_causes(problem, np.where(failed & is_plain, surplus, 0)[:, None] * shares)
    causes = InfeasibilityCauses.concatenate([causes_at(problem, data, point), by_totals])
    return causes._replace(row=rows[causes.row])


def is_clear(problem: OPFProblem, data: OPFData, violation: Array) -> Array:
    """Return whether each least `violation` of `problem` and `data` exceeds what lower losses could buy."""
    load = np.maximum(row_sums(np.abs(data.pd)) / problem.power_base, ELASTIC_PENALTIES.min_load)
    return violation > ELASTIC_PENALTIES.loss_share * ELASTIC_PENALTIES.generation * load


def is_hopeless(problem: OPFProblem, data: OPFData) -> Array:
    """Return whether the load in `data` is so far out of the range of `problem` that no start will help."""
    capacity = row_sums(data.pmax) + row_sums(data.flexible_high[:, : len(problem.flexible)])
    is_short = (row_sums(data.pd) > capacity) & (data.shed_price is None)
    return is_short | (_surplus(problem, data) > _HOPELESS_SURPLUS * row_sums(np.abs(data.pd)))


def _forced_supply(problem: OPFProblem, data: OPFData) -> Array:
    """The P that each bus has to inject: its units' PMIN, and its load if that is negative."""
    return np.maximum(data.pmin, 0) @ problem.network.gen_to_bus + np.maximum(-data.pd, 0) * data.live


def _surplus(problem: OPFProblem, data: OPFData) -> Array:
    """What the least outputs supply beyond the load and the shunts, before losses."""
    flexible = data.flexible_low[:, : len(problem.flexible)]
    demand = (data.pd + problem.network.shunt.real) * data.live
    return row_sums(data.pmin) + row_sums(flexible) - row_sums(demand)


def _with_refund(
    program: InteriorPointProgram, batch: InteriorPointBatch, forced: Array
) -> InteriorPointBatch:
    """The elastic `batch`, in which each bus may absorb its `forced` supply for a refund."""
    penalties = ELASTIC_PENALTIES
    outputs = program.output_tables(batch)
    shape = (len(batch.rows), program.layout.n_output)
    sinks, buses = program.outputs.sinks()
    room = forced[:, buses]

    cost = np.array(np.broadcast_to(outputs.cost, (*shape, outputs.cost.shape[2])))
    cost[cost == penalties.generation] = penalties.surplus_generation
    refund = penalties.surplus_refund * penalties.surplus_generation
    cost[:, sinks, -1] = np.where(room > 0, -refund, penalties.imbalance)
    high = np.array(np.broadcast_to(outputs.high, shape))
    high[:, sinks] = np.where(room > 0, room, np.inf)

    first_output = 4 * program.layout.n_bus
    state = np.array(np.broadcast_to(batch.start.state, (len(batch.rows), program.n_state)))
    state[:, PRICE_P:first_output:4] = penalties.surplus_generation
    state[:, first_output + sinks] = room / 2
    tables = batch.tables._replace(high=read_only(high), cost=read_only(cost.reshape(len(cost), -1)))
    return batch._replace(tables=tables, start=batch.start._replace(state=read_only(state)))
