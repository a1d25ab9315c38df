"""The optimiser's own units of power and price, which keep its answers independent of the case's.

Power is counted on the problem's `power_base`. A batch is built in the case's p.u., in which the models of
the warm start read it, and is converted only on its way into the kernel.

Costs are divided by the *typical price*, which is high enough for the iteration to begin well inside all
limits. An idle dear unit raises it, so the tolerances rest on the *clearing price* instead.
"""

import numpy as np

from gnn_lse.arrays import Array, read_only, row_sums
from gnn_lse.opf.interior_point.kernels.records import (
    FLOWS,
    InteriorPointBatch,
    KKTLayout,
    OPFKernelOutput,
)
from gnn_lse.opf.interior_point.outputs import OutputTables

_POWER_TABLES = ("pd", "qd", "shunt_g", "shunt_b", "rating", "low", "high", "total_load")
_PRICE_MARGIN = 4.0  # on the clearing price, since losses and congestion raise prices above the merit order's
_LEAST_PRICE = 1e-5  # of the typical one; a tolerance that rests on less drowns in rounding


class PowerScaling:
    """Converts batches from the case's p.u. to those of `layout`, and answers back."""

    def __init__(self, layout: KKTLayout) -> None:
        self._n_output = layout.n_output
        self._factor = factor = 1 / layout.power_base
        self._state = np.repeat([1.0, factor], [4 * layout.n_bus, layout.n_output])
        of_branch = np.repeat(np.arange(2) == FLOWS, 2)
        is_power = np.concatenate(
            [
                np.repeat([False, True], [2 * layout.n_bus, 2 * layout.n_output]),
                np.tile(of_branch, len(layout.near)),
            ]
        )
        # Costs change with the power, so prices stay, and so does the multiplier of a limit on power.
        self._slack = np.where(is_power, factor, 1.0)
        self._multiplier = np.where(is_power, 1.0, factor)

    def convert(self, batch: InteriorPointBatch) -> InteriorPointBatch:
        """Return `batch` in the kernel's units, with a clearing price on which tolerances can rest."""
        price = read_only((_PRICE_MARGIN * batch.tables.clearing_price).clip(_LEAST_PRICE, 1.0))
        batch = batch._replace(tables=batch.tables._replace(clearing_price=price))
        if self._factor == 1:
            return batch
        tables = {name: getattr(batch.tables, name) * self._factor for name in _POWER_TABLES}
        powers = np.arange(batch.tables.cost.shape[1] // self._n_output)[::-1]
        tables["cost"] = batch.tables.cost / np.tile(self._factor**powers, self._n_output)
        start = batch.start
        start = start._replace(
            state=read_only(start.state * self._state),
            slack=read_only((start.slack * self._slack[start.limit]).astype(np.float32)),
            multiplier=read_only((start.multiplier * self._multiplier[start.limit]).astype(np.float32)),
        )
        converted = batch.tables._replace(**{name: read_only(table) for name, table in tables.items()})
        return batch._replace(tables=converted, start=start)

    def restore(self, found: OPFKernelOutput, rows: Array) -> None:
        """Bring what the kernel left in its own units, in these `rows` of `found`, to the case's p.u."""
        if self._factor == 1:
            return
        found.flexible[rows] /= self._factor
        if len(found.state):
            limits = np.column_stack([self._slack, self._multiplier]).ravel()
            found.state[rows] /= np.concatenate([self._state, limits])[: found.state.shape[1]]


def with_least_typical_price(batch: InteriorPointBatch, price: Array) -> InteriorPointBatch:
    """Return the cold `batch` with its typical price raised to the column `price`, where that is higher."""
    return with_scaled_typical_price(batch, np.maximum(price / batch.typical_price, 1.0))


def with_scaled_typical_price(batch: InteriorPointBatch, factor: Array) -> InteriorPointBatch:
    """Return the cold `batch` with its typical price times the column `factor`, and costs in that unit."""
    tables = batch.tables._replace(
        cost=read_only(batch.tables.cost / factor),
        clearing_price=read_only(batch.tables.clearing_price / factor),
    )
    return batch._replace(tables=tables, typical_price=read_only(batch.typical_price * factor))


def typical_price(units: OutputTables, max_output: float) -> Array:
    """Return the `units`' mean price at full output, weighted by size, as a column."""
    active = np.flatnonzero(units.p_share[0])
    high = units.high.take(active, axis=1).clip(-max_output, max_output)
    price = _average_cost(units.cost.take(active, axis=1), high)
    weight = np.abs(high) + 1e-9
    typical = (row_sums(np.abs(price) * weight) / row_sums(weight))[:, None]
    return np.where(typical > 0, typical, 1.0)


def clearing_price(outputs: OutputTables, demand: Array, max_output: float) -> Array:
    """Estimate the size of the price at which the merit order meets `demand`, as if the grid were one bus.

    Where free output meets it, the price nearest to zero stands in.

    Args:
        outputs: Their costs are in typical prices.
        demand: A column of total loads, in p.u.
        max_output: It stands in for an endless range.

    Returns:
        A column of prices above zero, in the same unit.
    """
    active = np.flatnonzero(outputs.p_share[0])
    low, high = (bound.take(active, axis=1).clip(-max_output, max_output) for bound in outputs[:2])
    price = _average_cost(outputs.cost.take(active, axis=1), np.where(high > 0, high, low))
    price, room = np.broadcast_arrays(price, high - low)
    order = np.argsort(price, axis=1, kind="stable")
    offered = np.take_along_axis(room, order, axis=1).cumsum(axis=1)
    too_little = offered < demand - row_sums(low)[:, None]
    marginal = np.minimum(too_little.sum(axis=1, keepdims=True), len(active) - 1)
    clearing = np.take_along_axis(price, np.take_along_axis(order, marginal, axis=1), axis=1)
    least = np.abs(price).min(axis=1, keepdims=True, initial=1.0, where=(price != 0) & (room > 0))
    return np.fmax(np.abs(clearing), least)


def _average_cost(cost: Array, output: Array) -> Array:
    """The cost of each p.u. of `output`."""
    price = cost[..., 0]
    for power in range(1, cost.shape[2]):
        price = price * output + cost[..., power]
    return price
