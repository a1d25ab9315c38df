"""From a grid and its scenarios to PyTorch Geometric graphs."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch_geometric.data import Batch, Data

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.graphs.union import GridUnion, supplied_roles, union_of
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios

NODE_FEATURES = 8  # the columns of `x`
EDGE_FEATURES = 6  # the columns of `edge_attr`


def to_graphs(
    grid: Grid,
    pd: ArrayLike | None = None,
    qd: ArrayLike | None = None,
    pg: ArrayLike | None = None,
    vg: ArrayLike | None = None,
    outages: Outages | None = None,
    *,
    gen_outages: Outages | None = None,
    r: ArrayLike | None = None,
    x: ArrayLike | None = None,
    tap: ArrayLike | None = None,
    shift: ArrayLike | None = None,
) -> Batch:
    """Make one graph for each scenario, from the arrays that `Solver.solve` takes.

    Every bus is a node, in file order. Every closed branch that has supply is two consecutive edges (i, j):
    first from its from bus, then from its to bus. A bus with no supply has no edges.

    The features are float32, and depend neither on units nor on the base MVA:

    | attribute | columns |
    |---|---|
    | `x` | P and Q of `power`, and G and B of the bus's shunts and line charging, all over `degree`; the log of `vm_setpoint`; 1 for a PQ bus, for a PV bus and for a slack |
    | `edge_attr` | r / abs(z) and x / abs(z); the branch's share of `degree` at i and at j; the two parts of `log_ratio` |

    The physics is float64 or complex128, in p.u. and radians:

    | attribute | shape | meaning |
    |---|---|---|
    | `bus_type` | (nodes,) | 1 for PQ, 2 for PV, 3 for a slack and 4 for no supply, after the outages |
    | `unknown` | (nodes, 2) | whether the angle and the magnitude are unknown, and so whether P and Q are given |
    | `power` | (nodes,) | generation less load; 0 for a part that is not given |
    | `vm_setpoint` | (nodes,) | the magnitude that the bus holds, or 1 |
    | `va_setpoint` | (nodes,) | the angle that a slack holds; elsewhere the mean over the island's slacks |
    | `island_index` | (nodes,) | the first node of the bus's island |
    | `self_admittance` | (nodes,) | Y_ii of the admittance matrix |
    | `degree` | (nodes,) | the sum of abs(`weight`) over the bus's branches, or 1 if it has none |
    | `mutual_admittance` | (edges,) | the branch's part of Y_ij |
    | `series_admittance` | (edges,) | 1 / (z tap) |
    | `log_ratio` | (edges,) | log(V_i / V_j) when no current flows: log(tap) + j shift, negated at the to end |
    | `weight` | (edges,) | the branch's weight in the Laplacian: -j conj(`series_admittance`), which is 1 / x if r is 0 |
    | `branch` | (edges,) | the branch's zero-based row in the case |

    Args:
        grid: A grid from `load_case`.
        pd: (scenarios, buses) loads in MW. In every array a single row is shared by all scenarios, and what
            is left out keeps the case's value.
        qd: (scenarios, buses) loads in MVAr.
        pg: (scenarios, generators) outputs in MW.
        vg: (scenarios, generators) voltage set-points in p.u.
        outages: For each scenario, the zero-based rows of the branches to open.
        gen_outages: For each scenario, the zero-based rows of the generators to switch off.
        r: (scenarios, branches) resistances in p.u.
        x: (scenarios, branches) reactances in p.u.
        tap: (scenarios, branches) turns ratios; 0 means 1.
        shift: (scenarios, branches) phase shifts in degrees.

    Returns:
        A `torch_geometric.data.Batch`. Its graphs batch with those of other grids in PyG's `DataLoader`.

    Raises:
        InputError: If an array cannot be used, or the grid has voltage-dependent loads or remote control.

    Examples:
        >>> from gnn_lse import load_case
        >>> grid = load_case("ieee14")
        >>> graphs = to_graphs(grid, pd=[grid.pd, 1.1 * grid.pd], outages=[[], [3]])
        >>> graphs.num_graphs, graphs[1].num_edges
        (2, 38)
    """  # noqa: E501
    if not isinstance(grid, Grid):
        raise InputError(f"to_graphs needs a Grid from load_case(...), not a {type(grid).__name__}.")
    scenarios = Scenarios.of(grid, pd, qd, pg, vg, outages, gen_outages, r=r, x=x, tap=tap, shift=shift)
    return graphs_of([(grid, scenarios)])


def graphs_of(parts: Iterable[tuple[Grid, Scenarios]], labels: Iterable[Array] | None = None) -> Batch:
    """As `to_graphs`, for checked scenarios of one grid or of several.

    Args:
        parts: At least one grid, each with its scenarios.
        labels: For each part, the (scenarios, buses) solved phasors in p.u. They become the graphs' `y`.

    Returns:
        One graph for each scenario, in the order given.
    """
    parts = list(parts)
    if not parts:
        raise InputError("graphs_of needs at least one grid with its scenarios.")
    voltage = None if labels is None else np.concatenate([table.ravel() for table in labels])
    return graphs_of_union(union_of(parts), voltage)


def graphs_of_union(union: GridUnion, voltage: Array | None = None) -> Batch:
    """Make a graph of each scenario in `union`, with any (buses,) phasors `voltage` as `y`."""
    bus_type, island = supplied_roles(union)
    live = np.flatnonzero(union.closed & (bus_type[union.from_bus] != BusType.ISOLATED))
    edges = _edge_physics(union, live)
    nodes, shunt = _node_physics(union, bus_type, island, edges)
    nodes["x"] = _node_features(nodes, shunt)
    if voltage is not None:
        nodes["y"] = voltage
    edges["edge_attr"] = _edge_features(edges, nodes["degree"])
    return _as_batch(nodes, edges, union.bus_counts)


def _both_ways(forward: Array, backward: Array) -> Array:
    return np.column_stack([forward, backward]).ravel()


def _sum_at(buses: Array, values: Array, size: int) -> Array:
    total = np.zeros(size, values.dtype)
    np.add.at(total, buses, values)
    return total


def _edge_physics(union: GridUnion, live: Array) -> dict[str, Array]:
    from_bus, to_bus = union.from_bus[live], union.to_bus[live]
    series = 1 / (union.impedance[live] * union.tap[live])
    shift = union.shift[live]
    shift = shift - 2 * np.pi * np.round(shift / (2 * np.pi))  # 330 degrees is -30
    turn = np.exp(1j * shift)
    log_ratio = np.log(union.tap[live]) + 1j * shift
    return {
        "edge_index": np.stack([_both_ways(from_bus, to_bus), _both_ways(to_bus, from_bus)]),
        "mutual_admittance": _both_ways(-series * turn, -series * turn.conj()),
        "series_admittance": series.repeat(2),
        "log_ratio": _both_ways(log_ratio, -log_ratio),
        "weight": (-1j * series.conj()).repeat(2),
        "branch": union.branch_row[live].repeat(2),
    }


def _node_physics(
    union: GridUnion, bus_type: Array, island: Array, edges: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The attributes, and each bus's whole shunt admittance."""
    size = len(bus_type)
    near = edges["edge_index"][0]
    is_slack = bus_type == BusType.SLACK
    unknown = np.column_stack([bus_type < BusType.SLACK, bus_type == BusType.PQ])
    supplied = bus_type != BusType.ISOLATED

    shunt = union.shunt + _sum_at(union.from_bus, union.from_shunt / union.tap**2, size)
    shunt = (shunt + _sum_at(union.to_bus, union.to_shunt, size)) * supplied
    series = _sum_at(near, edges["series_admittance"] * np.exp(-edges["log_ratio"].real), size)
    degree = _sum_at(near, np.abs(edges["weight"]), size)

    slack_count = np.bincount(island[is_slack], minlength=size)
    mean_angle = _sum_at(island[is_slack], union.stored_va[is_slack], size) / np.maximum(slack_count, 1)
    nodes = {
        "bus_type": bus_type,
        "unknown": unknown,
        "power": union.power.real * unknown[:, 0] + 1j * (union.power.imag * unknown[:, 1]),
        "vm_setpoint": np.where(supplied, union.vm_setpoint, 1.0),
        "va_setpoint": np.where(is_slack, union.stored_va, mean_angle[island]),
        "island_index": island,
        "self_admittance": shunt + series,
        "degree": np.where(degree > 0, degree, 1.0),
    }
    return nodes, shunt


def _node_features(nodes: dict[str, Array], shunt: Array) -> Array:
    power = nodes["power"]
    # A bus with no branch has no admittance to measure its shunt by.
    shunt = shunt * (nodes["self_admittance"] != shunt)
    relative = [part / nodes["degree"] for part in (power.real, power.imag, shunt.real, shunt.imag)]
    roles = [nodes["bus_type"] == role for role in (BusType.PQ, BusType.PV, BusType.SLACK)]
    return np.stack([*relative, np.log(nodes["vm_setpoint"]), *roles], axis=1, dtype=np.float32)


def _edge_features(edges: dict[str, Array], degree: Array) -> Array:
    near, far = edges["edge_index"]
    size = np.abs(edges["weight"])
    series = edges["series_admittance"]
    columns = [series.real / size, -series.imag / size, size / degree[near], size / degree[far]]
    return np.stack([*columns, edges["log_ratio"].real, edges["log_ratio"].imag], axis=1, dtype=np.float32)


def _as_batch(nodes: dict[str, Array], edges: dict[str, Array], bus_counts: Array) -> Batch:
    """What `Batch.from_data_list` would give, without making each graph first."""
    count = len(bus_counts)
    graph = np.arange(count).repeat(bus_counts)
    edge_counts = np.bincount(graph[edges["edge_index"][0]], minlength=count)
    node_starts = torch.from_numpy(np.append(0, bus_counts.cumsum()))
    edge_starts = torch.from_numpy(np.append(0, edge_counts.cumsum()))

    tensors = {name: torch.from_numpy(values) for name, values in (nodes | edges).items()}
    graphs = Batch(_base_cls=Data, **tensors, batch=torch.from_numpy(graph), ptr=node_starts)
    # PyG takes a batch apart by these three.
    unshifted = torch.zeros(count, dtype=torch.int64)
    graphs._num_graphs = count
    graphs._slice_dict = dict.fromkeys(nodes, node_starts) | dict.fromkeys(edges, edge_starts)
    graphs._inc_dict = {name: node_starts[:-1] if "index" in name else unshifted for name in tensors}
    return graphs
