"""The power-flow equations on graphs, and sums over a graph's parts. All are differentiable."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType


def mismatch(graphs: Data, voltage: Tensor) -> Tensor:
    """Computed minus specified power, V conj(Y V) - S.

    Args:
        graphs: One graph or a batch, from `to_graphs`.
        voltage: (nodes,) phasors in p.u. A bus with no supply may have any value.

    Returns:
        (nodes,) complex128 in p.u.: P at PQ and PV buses, Q at PQ buses, and zero elsewhere.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.graphs import fast_decoupled, to_graphs
        >>> graphs = to_graphs(load_case("ieee14"))
        >>> bool(mismatch(graphs, fast_decoupled(graphs, iterations=20)).abs().max() < 1e-8)
        True
    """
    if voltage.shape != graphs.power.shape:
        raise InputError(
            f"voltage must have one phasor for each of the {len(graphs.power)} nodes, not the shape "
            f"{tuple(voltage.shape)}."
        )
    voltage = voltage.to(torch.complex128)
    near, far = graphs.edge_index
    from_neighbours = graphs.mutual_admittance * voltage.index_select(0, far)
    current = (graphs.self_admittance * voltage).index_add(0, near, from_neighbours)
    error = voltage * current.conj() - graphs.power
    return torch.view_as_complex(torch.where(graphs.unknown, torch.view_as_real(error), 0))


def power_balance(graphs: Data, voltage: Tensor) -> Tensor:
    """The mean of sqrt(dP^2 + dQ^2) over each graph's supplied buses.

    Args:
        graphs: One graph or a batch, from `to_graphs`.
        voltage: (nodes,) phasors in p.u.

    Returns:
        (graphs,) float64 in p.u. It is 0 for a graph with no supply.
    """
    return mean_by_graph(mismatch(graphs, voltage).abs(), graphs)


def mean_by_graph(values: Tensor, graphs: Data) -> Tensor:
    """Average (nodes,) values over each graph's supplied buses, giving (graphs,)."""
    supplied = graphs.bus_type != BusType.ISOLATED
    total = sum_by_graph(torch.where(supplied, values, 0), graphs)
    return total / sum_by_graph(supplied.double(), graphs).clamp(min=1)


def graph_of_node(graphs: Data) -> Tensor:
    """(nodes,): PyG's `batch`, or zeros for a graph on its own."""
    return torch.zeros_like(graphs.bus_type) if graphs.batch is None else graphs.batch


def sum_by_graph(values: Tensor, graphs: Data) -> Tensor:
    """Sum (nodes,) values over each graph, giving (graphs,)."""
    count = 1 if graphs.batch is None else graphs.num_graphs
    return values.new_zeros(count).index_add(0, graph_of_node(graphs), values)


def sum_by_island(values: Tensor, graphs: Data) -> Tensor:
    """Sum (nodes,) values over each island, and give every node its island's sum."""
    island = graphs.island_index
    return torch.zeros_like(values).index_add(0, island, values).index_select(0, island)


def sum_by_node(values: Tensor, graphs: Data) -> Tensor:
    """Sum (edges,) values over each node's edges (i, j), giving (nodes,)."""
    return values.new_zeros(len(graphs.bus_type)).index_add(0, graphs.edge_index[0], values)


def across(values: Tensor, graphs: Data) -> Tensor:
    """The difference values[i] - values[j] of (nodes,) values along each edge (i, j), giving (edges,)."""
    near, far = graphs.edge_index
    return values.index_select(0, near) - values.index_select(0, far)


def reversed_edges(values: Tensor) -> Tensor:
    """Give each edge (i, j) the value of its branch's other edge (j, i). `values` is (edges, ...)."""
    return values.unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
