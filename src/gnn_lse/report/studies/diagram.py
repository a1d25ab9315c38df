"""A one-line diagram: where each bus is drawn, with its voltage or price and its branches' loading."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_hex
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band
from gnn_lse.grid.names import branch_name, bus_name
from gnn_lse.studies.envelope import Envelope, Extremes

MOST_BUSES = 500
VIOLATION, UNKNOWN = "#d7191c", "#b8b8b8"
_WIDTH = 1100
_MARGIN = 70
_ROUNDS = 150
_PRICES_SHOWN = 40  # buses; with more, only the colours tell
_AROUND = np.array([(1, -1), (1, 1), (-1, -1), (-1, 1), (1, 0), (-1, 0), (0, -1), (0, 1)])
_FURTHEST = 15  # lines of text


class Mark(NamedTuple):
    """A bus or a branch as it is drawn, with its tooltip. It is `marked` if it has a finding."""

    place: tuple[float, ...]  # a bus's x and y; a branch's start, control point and end
    colour: str
    marked: bool
    text: str
    radius: float = 0.0
    source: bool = False


class Label(NamedTuple):
    """The name that is written beside a bus."""

    x: float  # of its centre
    y: float
    text: str
    marked: bool
    leader: tuple[float, ...] | None  # a line from its bus, if it had to move away


class Scale(NamedTuple):
    """The legend of a colour scale, from its `low` label to its `high` one."""

    low: str
    colours: tuple[str, ...]
    high: str

    def colour(self, shares: Array) -> list[str]:
        colours = LinearSegmentedColormap.from_list("", self.colours)(np.nan_to_num(shares).clip(0, 1))
        return [
            to_hex(rgba) if known else UNKNOWN
            for rgba, known in zip(colours, np.isfinite(shares), strict=True)
        ]


class Diagram(NamedTuple):
    """Everything that the page's template needs to draw the grid as SVG."""

    width: float
    height: float
    font: int
    branches: list[Mark]
    buses: list[Mark]
    labels: list[Label]
    scales: list[Scale]


_LOADING = Scale("Loading 0%", ("#9ecae1", "#3182bd", "#f0a202"), "100%")
_VOLTAGE = Scale("Voltage 0.9", ("#7b3294", "#f7f7f7", "#008837"), "1.1 p.u")
_PRICE_COLOURS = ("#1b9e77", "#ffffcc", "#7b3294")


def positions(grid: Grid) -> Array:
    """(buses, 2), with distances as near as can be to the number of branches between: stress majorisation."""
    network = network_of(grid)
    n = len(grid.pd)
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


def of_violations(grid: Grid, envelope: Envelope) -> Diagram:
    """Each element at its worst: the highest loading, and the voltage furthest out."""
    low: Array = envelope.vm.low
    high: Array = envelope.vm.high
    outside = outside_band(grid, low) | outside_band(grid, high)
    colours = _VOLTAGE.colour((np.where(1 - low > high - 1, low, high) - 0.9) / 0.2)
    colours = [VIOLATION if out else colour for out, colour in zip(outside, colours, strict=True)]
    states = [f"{a:.4f} to {b:.4f} p.u." if a == a else "no supply" for a, b in zip(low, high, strict=True)]
    over = is_overloaded(envelope.flow.high, max_loading(grid)) & envelope.rated
    return _drawn(grid, envelope, over, _VOLTAGE, colours, states, outside, list(map(str, grid.bus_ids)))


def of_prices(grid: Grid, envelope: Envelope, price: Extremes, binding: Array) -> Diagram:
    """Each bus's mean price, and the branches that bind."""
    low, high = np.nanmin(mean := price.mean), np.nanmax(mean)
    scale = Scale(f"Price {low:z,.2f}", _PRICE_COLOURS, f"{high:z,.2f} per MWh")
    states = [
        f"{each:z,.2f} per MWh on average, {least:z,.2f} to {most:z,.2f}" if each == each else "no supply"
        for each, least, most in zip(mean, price.low, price.high, strict=True)
    ]
    texts = [
        f"{bus}: {each:z,.1f}" if len(mean) <= _PRICES_SHOWN and each == each else str(bus)
        for bus, each in zip(grid.bus_ids, mean, strict=True)
    ]
    colours = scale.colour((mean - low) / max(high - low, 0.01))
    return _drawn(grid, envelope, binding > 0, scale, colours, states, np.zeros(len(mean), bool), texts)


def _drawn(
    grid: Grid,
    envelope: Envelope,
    red: Array,
    scale: Scale,
    colours: list[str],
    states: list[str],
    marked: Array,
    texts: list[str],
) -> Diagram:
    """`red` marks branches; what follows it is of the buses."""
    network = network_of(grid)
    at = positions(grid)
    at -= at.min(axis=0)
    zoom = min((_WIDTH - 2 * _MARGIN) / max(at.max(), 1e-9), 130)
    radius = float(np.clip(zoom / 7, 4, 10))
    at = at * zoom + _MARGIN
    radii = np.where(marked, 1.4, 1) * radius
    font = round(radius + 4)
    size = at.max(axis=0) + _MARGIN

    loading = np.where(network.branch_on & envelope.rated, envelope.flow.high, np.nan)
    branches = []
    twins = dict[frozenset[int], int]()
    for row, (flow, colour) in enumerate(zip(loading, _LOADING.colour(loading / 100), strict=True)):
        start, end = sorted((int(network.from_bus[row]), int(network.to_bus[row])))
        twin = twins[frozenset((start, end))] = twins.get(frozenset((start, end)), -1) + 1
        bend = (at[end] - at[start])[::-1] * [1, -1] * 0.25 * ((twin + 1) // 2) * (-1) ** twin
        place = *at[start], *((at[start] + at[end]) / 2 + bend), *at[end]
        state = f"{flow:.1f}%" if flow == flow else "unrated" if network.branch_on[row] else "out of service"
        branches.append(
            Mark(place, VIOLATION if red[row] else colour, red[row], f"{branch_name(grid, row)}: {state}")
        )

    sources = set(network.gen_bus[network.gen_on])
    buses = [
        Mark(
            tuple(at[row]),
            colours[row],
            marked[row],
            f"{bus_name(grid, row)}: {state}",
            radii[row],
            row in sources,
        )
        for row, state in enumerate(states)
    ]
    branches, buses = (sorted(marks, key=lambda mark: mark.marked) for marks in (branches, buses))
    labels = _labels(at, radii, texts, marked, font, size)
    return Diagram(size[0], size[1], font, branches, buses, labels, [scale, _LOADING])


def _labels(at: Array, radii: Array, texts: list[str], marked: Array, font: int, size: Array) -> list[Label]:
    """Each in the nearest free place. A marked bus chooses first and goes as far as it must; another's label
    is left out if there is no room beside it."""
    centres = at
    halves = np.column_stack([radii, radii])
    labels = []
    for row in np.argsort(~marked, kind="stable").tolist():
        half = np.array([0.36 * font * len(texts[row]), 0.55 * font])
        gaps = font * np.arange(_FURTHEST if marked[row] else 1)
        places = (at[row] + (_AROUND * (half + radii[row] + 1 + gaps[:, None, None]))).reshape(-1, 2)
        clashes = (np.abs(places[:, None] - centres) < half + halves).all(axis=2).sum(axis=1).astype(float)
        clashes[((places < half) | (places > size - half)).any(axis=1)] = np.inf
        if not clashes[best := int(clashes.argmin())] or marked[row]:
            centres = np.vstack([centres, places[best]])
            halves = np.vstack([halves, half])
            leader = (*at[row], *places[best]) if best >= len(_AROUND) else None
            labels.append(Label(places[best, 0], places[best, 1], texts[row], marked[row], leader))
    return labels[::-1]
