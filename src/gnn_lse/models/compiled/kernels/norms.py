"""Batch norm, ReLU and dropout in one pass, on a range of scenarios of (buses, scenarios, channels)."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.simd.jit import inlined, kernel


class ActivationParameters(NamedTuple):
    """relu(x scale + shift), and 0 where 32 random bits are below `dropped`."""

    scale: Array
    shift: Array
    seed: int
    dropped: int


@inlined
def _random(counter: np.uint32) -> np.uint32:
    """Wellons's lowbias32 hash. The mask then depends on the seed alone, not on the number of threads."""
    bits = np.uint32(np.uint32(counter ^ (counter >> np.uint32(16))) * np.uint32(0x7FEB352D))
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(15))) * np.uint32(0x846CA68B))
    return np.uint32(bits ^ (bits >> np.uint32(16)))


@kernel
def moments(x: Array, centre: Array, totals: Array, first: int, last: int) -> None:
    """Add the sums of x - centre and of its square."""
    sums = np.zeros(x.shape[2], np.float32)
    squares = np.zeros(x.shape[2], np.float32)
    for bus in range(len(x)):
        for row in range(first, last):
            values = x[bus, row]
            for k in range(len(values)):
                offset = values[k] - centre[k]
                sums[k] += offset
                squares[k] += offset * offset
        _carry(sums, squares, totals)


@inlined
def _carry(first: Array, second: Array, totals: Array) -> None:
    """One bus is summed in float32, and the buses in float64."""
    for k in range(len(first)):
        totals[0, k] += first[k]
        totals[1, k] += second[k]
        first[k] = second[k] = 0


@inlined
def _blocked(value: np.float32, counter: int, dropped: int) -> bool:
    return (value <= 0) | (_random(np.uint32(counter)) < np.uint32(dropped))


@kernel
def activate(x: Array, activation: ActivationParameters, out: Array, first: int, last: int) -> None:
    """Apply batch norm's scale and shift, ReLU and dropout, to scenarios `first` up to `last`."""
    scale, shift, seed, dropped = activation
    for bus in range(len(x)):
        for row in range(first, last):
            values = x[bus, row]
            results = out[bus, row]
            counter = seed + (bus * x.shape[1] + row) * x.shape[2]
            for k in range(len(values)):
                value = values[k] * scale[k] + shift[k]
                results[k] = (
                    np.float32(0) if _blocked(value, np.uint32(counter) + np.uint32(k), dropped) else value
                )


@inlined
def _passed(x: Array, activation: ActivationParameters, d_out: Array, bus: int, row: int, out: Array) -> None:
    """A row of `d_out`, zeroed where the gate blocked. Working that out again is faster than reading it."""
    scale, shift, seed, dropped = activation
    values = x[bus, row]
    d_output = d_out[bus, row]
    counter = seed + (bus * x.shape[1] + row) * x.shape[2]
    for k in range(len(values)):
        blocked = _blocked(values[k] * scale[k] + shift[k], np.uint32(counter) + np.uint32(k), dropped)
        out[k] = d_output[k] * np.float32(not blocked)


@kernel
def passed_moments(
    x: Array,
    mean: Array,
    activation: ActivationParameters,
    d_out: Array,
    d_x: Array,
    totals: Array,
    first: int,
    last: int,
) -> None:
    """d_x = what passes of `d_out`. Add the sums of d_x and of d_x (x - mean)."""
    sums = np.zeros(x.shape[2], np.float32)
    products = np.zeros(x.shape[2], np.float32)
    for bus in range(len(x)):
        for row in range(first, last):
            values = x[bus, row]
            passed = d_x[bus, row]
            _passed(x, activation, d_out, bus, row, passed)
            for k in range(len(values)):
                sums[k] += passed[k]
                products[k] += passed[k] * (values[k] - mean[k])
        _carry(sums, products, totals)


@kernel
def input_gradient(x: Array, mean: Array, factors: Array, d_x: Array, first: int, last: int) -> None:
    """d_x = scale (d_x - offset - slope (x - mean)), with those three the rows of `factors`."""
    scale = factors[0]
    offset = factors[1]
    slope = factors[2]
    for bus in range(len(x) - 1, -1, -1):  # the last are still in the cache
        for row in range(first, last):
            values = x[bus, row]
            target = d_x[bus, row]
            for k in range(len(values)):
                target[k] = scale[k] * (target[k] - offset[k] - slope[k] * (values[k] - mean[k]))
