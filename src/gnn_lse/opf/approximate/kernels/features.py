"""What a model reads, and how its output becomes controls."""

from typing import NamedTuple

from gnn_lse.arrays import Array
from gnn_lse.opf.approximate.kernels.limits import S_FROM, S_TO, VM, DispatchLimits, P, Q, measure
from gnn_lse.powerflow.kernels.flows import PF, PT, FlowConstants, load_lines, new_planes
from gnn_lse.powerflow.kernels.layout import KernelInputs
from gnn_lse.simd.jit import inlined, kernel, summing
from gnn_lse.simd.lanes import Lanes, maximum, sqrt, where
from gnn_lse.simd.views import as_planes, as_rows
from gnn_lse.simd.wide import WIDTH, load, single, store

BUS_FEATURES = 5  # P and Q load, |V|, the balancing unit's P, the units' Q
END_FEATURES = 4  # P, |S|, the overload, whether it is open


class DispatchFeatureScaling(NamedTuple):
    """feature = squash((value - centre) gain). Row arrays: the bus features' planes, then for each end
    feature the from ends and the to ends."""

    centre: Array
    gain: Array
    squash: float  # 0 leaves the values linear, for finding the other two


@inlined
def _put(scaling: DispatchFeatureScaling, out: Array, k: int, value: Lanes) -> None:
    """x / (1 + x^2)^(1/4) is x near zero, and grows as a root: an outage's flows stay in range."""
    x = single((value - load(scaling.centre, k)) * load(scaling.gain, k))
    x = x / sqrt(sqrt(1.0 + x * x * scaling.squash))
    store(out, k, where(x * 0.0 == 0.0, x, 0.0))


@kernel
def features(
    terms: FlowConstants,
    limits: DispatchLimits,
    inputs: KernelInputs,
    phasors: Array,
    first_row: int,
    scaling: DispatchFeatureScaling,
    out: Array,
) -> None:
    """out: (scenarios, rows, WIDTH) float32 from `first_row` on, of phasors that need not be a solution."""
    n_bus = len(terms.shunt)
    first = limits.first
    high = limits.high
    outages = inputs.outages
    buses = new_planes(2, n_bus)
    lines = new_planes(8, len(terms.from_bus))
    loads = new_planes(2, n_bus)
    quantities = new_planes(1, high.size)[0]
    phasor = as_planes(buses)
    demand = as_planes(loads)
    m = buses.shape[1]
    n = lines.shape[1]
    line_rows = as_rows(lines)
    load_rows = as_rows(loads)
    for row in range(first_row, first_row + len(out)):
        pd, qd = inputs.pd[row if len(inputs.pd) > 1 else 0], inputs.qd[row if len(inputs.qd) > 1 else 0]
        opened = outages[row if len(outages) > 1 else 0]
        table = out[row - first_row]
        for bus in range(n_bus):
            phasor[0, bus], phasor[1, bus] = phasors[row, 2 * bus], phasors[row, 2 * bus + 1]
            demand[0, bus], demand[1, bus] = pd[bus], qd[bus]
        load_lines(terms, buses, opened, lines)
        measure(terms, limits, inputs, row, buses, lines, quantities)
        for k in range(2 * m):
            _put(scaling, table, k, load(load_rows, k))
        for plane, kind in enumerate((VM, P, Q)):
            for block in range(m):
                _put(scaling, table, (2 + plane) * m + block, load(quantities, first[kind] + block))
        for side, (flow, kind) in enumerate(((PF, S_FROM), (PT, S_TO))):
            for block in range(n):
                k = BUS_FEATURES * m + side * n + block
                size = load(quantities, first[kind] + block)
                _put(scaling, table, k, load(line_rows, flow * n + block))
                _put(scaling, table, k + 2 * n, size)
                _put(scaling, table, k + 4 * n, maximum(size - load(high, first[kind] + block), 0.0))
                store(table, k + 6 * n, 0.0)
            for branch in opened:
                if branch >= 0:
                    table[BUS_FEATURES * m + (6 + side) * n + branch // WIDTH, branch % WIDTH] = 1.0


@summing
def _supply(
    wanted: Array, row: int, scale: Array, low: Array, high: Array, shift: float
) -> tuple[float, float]:
    total = slope = 0.0
    for unit in range(len(scale)):
        p = wanted[row, unit] + shift * scale[unit]
        inside = (p > low[unit]) & (p < high[unit])
        total += p if inside else low[unit] if p <= low[unit] else high[unit]
        slope += scale[unit] if inside else 0.0
    return total, slope


@kernel
def balance(wanted: Array, target: Array, scale: Array, low: Array, high: Array) -> None:
    """wanted = clip(wanted + shift scale), with the shift that brings each row's sum nearest its target."""
    for row in range(len(wanted)):
        shift = 0.0
        below = -64.0
        above = 64.0
        for _ in range(60):  # Newton's method on a piecewise-linear function, inside a bracket
            total, slope = _supply(wanted, row, scale, low, high, shift)
            short = target[row] - total
            if not abs(short) > 1e-9:
                break
            below, above = (shift, above) if short > 0.0 else (below, shift)
            shift += short / slope
            shift = shift if below < shift < above else 0.5 * (below + above)
        for unit in range(len(scale)):
            wanted[row, unit] = min(max(wanted[row, unit] + shift * scale[unit], low[unit]), high[unit])
