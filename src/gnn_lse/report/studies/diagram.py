"""A one-line diagram: where each bus is drawn, and the colours of its voltage and its branches' loading."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import outside_band, overloaded
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.violations import branch_name, bus_name

MOST_BUSES = 500
VIOLATION, UNKNOWN = "#d7191c", "#b8b8b8"
LOADING_COLOURS, VOLTAGE_COLOURS = ("#9ecae1", "#3182bd", "#f0a202"), ("#7b3294", "#f7f7f7", "#008837")
_WIDTH, _MARGIN, _ROUNDS = 1100, 40, 150


class Mark(NamedTuple):
    place: tuple[float, ...]  # a bus's x and y; a branch's start, control point and end
    colour: str
    violated: bool
    text: str
    label: str = ""
    source: bool = False


class Diagram(NamedTuple):
    width: float
    height: float
    radius: float
    branches: list[Mark]
    buses: list[Mark]


def positions(grid: Grid) -> Array:
    """(buses, 2), with distances as near as can be to the number of branches between: stress majorisation."""
    network, n = network_of(grid), len(grid.pd)
    links = sparse.csr_array((np.ones(network.n_branch), (network.from_bus, network.to_bus)), shape=(n, n))
    hops = shortest_path(links.toarray(), directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    centred = np.eye(n) - 1 / n
    values, vectors = np.linalg.eigh(centred @ hops**2 @ centred / -2)
    at = vectors[:, [-1, -2 % n]] * np.sqrt(np.abs(values[[-1, -2 % n]]))
    at = at + np.random.default_rng(0).normal(0, 0.05, at.shape)  # parts buses that lie alike
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weight.sum(axis=1)) - weight + 1 / n)
    for _ in range(_ROUNDS):
        pull = weight * hops / np.maximum(np.hypot(*(axis[:, None] - axis for axis in at.T)), 1e-9)
        at = inverse @ (pull.sum(axis=1)[:, None] * at - pull @ at)
    return at


def _colour(scale: Any, share: Any) -> str:
    return to_hex(scale(share))


def draw(grid: Grid, envelope: Envelope) -> Diagram:
    """Each element at its worst: the highest loading, and the voltage furthest out."""
    network, at = network_of(grid), positions(grid)
    at -= at.min(axis=0)
    scale = min((_WIDTH - 2 * _MARGIN) / max(at.max(), 1e-9), 130)
    at = at * scale + _MARGIN
    loading_scale, voltage_scale = (
        LinearSegmentedColormap.from_list("", colours) for colours in (LOADING_COLOURS, VOLTAGE_COLOURS)
    )

    branches, twins = [], dict[frozenset[int], int]()
    for row, flow in enumerate(envelope.flow.high):
        start, end = sorted((int(network.from_bus[row]), int(network.to_bus[row])))
        twin = twins[frozenset((start, end))] = twins.get(frozenset((start, end)), -1) + 1
        bend = (at[end] - at[start])[::-1] * [1, -1] * 0.25 * ((twin + 1) // 2) * (-1) ** twin
        place = *at[start], *((at[start] + at[end]) / 2 + bend), *at[end]
        known = envelope.rated and np.isfinite(flow) and network.branch_on[row]
        over = bool(known and overloaded(flow))
        colour = VIOLATION if over else _colour(loading_scale, flow / 100) if known else UNKNOWN
        state = f"{flow:.1f}%" if known else "unrated" if network.branch_on[row] else "out of service"
        branches.append(Mark(place, colour, over, f"{branch_name(grid, row)}: {state}"))

    low, high = envelope.vm.low, envelope.vm.high
    outside = outside_band(grid, low) | outside_band(grid, high)
    furthest, sources = np.where(1 - low > high - 1, low, high), set(network.gen_bus[network.gen_on])
    buses = []
    for row, vm in enumerate(furthest):
        known = np.isfinite(vm)
        colour = VIOLATION if outside[row] else _colour(voltage_scale, (vm - 0.9) / 0.2) if known else UNKNOWN
        state = f"{low[row]:.4f} to {high[row]:.4f} p.u." if known else "no supply"
        text, label = f"{bus_name(grid, row)}: {state}", str(grid.bus_ids[row])
        buses.append(Mark(tuple(at[row]), colour, bool(outside[row]), text, label, row in sources))
    width, height = at.max(axis=0) + _MARGIN
    return Diagram(
        width, height, float(np.clip(scale / 7, 4, 10)), sorted(branches, key=lambda m: m.violated), buses
    )
