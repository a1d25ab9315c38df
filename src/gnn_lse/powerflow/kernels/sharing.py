"""Sharing a bus's reactive power among the generators that hold its voltage together, by MATPOWER's rule.

    Q_k = low_k + (high_k - low_k) / sum(high - low) * (Q_bus - sum(low))

So all stand at the same point of their ranges. If a scenario states the Q of each of them, their ranges begin
there, and end at the limits on the side that the bus needs. They then keep that Q while it adds up, and still
reach their limits together. Everything is in MVAr.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import inlined, inner
from gnn_lse.simd.lanes import Lanes, absolute, gather, maximum, minimum, negate, scatter, where
from gnn_lse.simd.wide import double, load, store

_NO_RANGE = 1e-12  # units with less range than this, in all, share equally
# The rows that each unit of a bus has in the work space. A slope is a derivative by the bus's Q.
WORK_ROWS = 6
_ON, _STATED, _LOW, _HIGH, _LOW_SLOPE, _HIGH_SLOPE = range(WORK_ROWS)


class SharedBuses(NamedTuple):
    """The buses whose voltage several generators hold."""

    start: Array  # (buses + 1,) where each one's generators begin in `unit`
    unit: Array  # generator rows
    qmin: Array  # (generators,)
    qmax: Array


@inlined
def _end_of_range(limit: float, stand_in: Lanes, stand_in_slope: Lanes) -> tuple[Lanes, Lanes]:
    """A `limit` and its slope. An infinite limit is replaced by the `stand_in`."""
    if abs(limit) < np.inf:
        return double(limit), double(0.0)
    sign = 1.0 if limit > 0 else -1.0
    return stand_in * sign, stand_in_slope * sign


@inner
def share_reactive_power(
    buses: SharedBuses, rows: Lanes, on: Array, stated: Array, work: Array, output: Array, slope: Array
) -> None:
    """Replace the bus's whole Q by each generator's own, in the columns of `output` that share a bus.

    Args:
        rows: Each lane's scenario.
        on: (rows, generators) which are in service.
        stated: (rows, generators) the Q that the scenarios state, or NaN.
        work: A row array with `WORK_ROWS` rows for each unit of the largest bus.
        output: (scenarios, generators).
        slope: Likewise, or with no rows. It receives the derivative of each output by its bus's Q, for
            scenarios that state no Q.
    """
    start, unit, qmin, qmax = buses
    zero = double(0.0)
    for bus in range(len(start) - 1):
        first = start[bus]
        count = start[bus + 1] - first
        total = gather(output, rows, unit[first])

        n_on = stated_sum = zero
        stand_in = absolute(total)  # with the sizes of all finite limits added
        all_stated = zero == 0.0
        for k in range(count):
            gen = unit[first + k]
            is_on = gather(on, rows, gen) > 0.0
            value = where(is_on, gather(stated, rows, gen), 0.0)
            all_stated &= absolute(value) < np.inf
            value = where(is_on, minimum(maximum(value, qmin[gen]), qmax[gen]), 0.0)
            for limit in (qmin[gen], qmax[gen]):
                stand_in += where(is_on, abs(limit) if abs(limit) < np.inf else 0.0, 0.0)
            stated_sum += value
            n_on += where(is_on, 1.0, 0.0)
            store(work, WORK_ROWS * k + _ON, where(is_on, 1.0, 0.0))
            store(work, WORK_ROWS * k + _STATED, value)

        stand_in_slope = where(total > 0.0, 1.0, where(total < 0.0, -1.0, 0.0))
        needs_more = negate(total < stated_sum)
        low_sum = low_slope_sum = span = span_slope = zero
        for k in range(count):
            at = WORK_ROWS * k
            in_service = load(work, at + _ON)
            value = load(work, at + _STATED)
            low, low_slope = _end_of_range(qmin[unit[first + k]], stand_in, stand_in_slope)
            high, high_slope = _end_of_range(qmax[unit[first + k]], stand_in, stand_in_slope)
            end = where(needs_more, maximum(high, value), minimum(low, value))
            high = where(all_stated, end, high) * in_service
            low = where(all_stated, value, low) * in_service
            low_sum += low
            span += high - low
            store(work, at + _LOW, low)
            store(work, at + _HIGH, high)
            low_slope_sum += low_slope * in_service
            span_slope += (high_slope - low_slope) * in_service
            store(work, at + _LOW_SLOPE, low_slope * in_service)
            store(work, at + _HIGH_SLOPE, high_slope * in_service)

        no_range = absolute(span) < _NO_RANGE
        inverse = 1.0 / where(no_range, maximum(n_on, 1.0), span)
        for k in range(count):
            at = WORK_ROWS * k
            low = load(work, at + _LOW)
            share = where(no_range, load(work, at + _ON), load(work, at + _HIGH) - low) * inverse
            scatter(output, rows, unit[first + k], low + share * (total - low_sum))
            if len(slope):
                low_slope = load(work, at + _LOW_SLOPE)
                share_slope = (load(work, at + _HIGH_SLOPE) - low_slope - share * span_slope) * inverse
                moved = where(no_range, 0.0, share_slope) * (total - low_sum)
                scatter(slope, rows, unit[first + k], low_slope + moved + share * (1.0 - low_slope_sum))
