"""`LaplacianSolve`: the layer that carries information across a whole grid in one step."""

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary
from torch_geometric.data import Data

from gnn_lse.errors import InputError
from gnn_lse.graphs.factors import LaplacianFactors

# Factors live as long as their graphs' `weight`, but outside the graphs, which can so be copied and pickled.
_FACTORS = WeakIdKeyDictionary()


class LaplacianSolve(nn.Module):
    """Turn injections at the buses into potentials, by solving L u = sources on each graph.

    L is the Laplacian (L u)_i = sum_j weight_ij (u_i - u_j). Even channels are grounded at the slacks, so
    that active power gives angles, much as in DC power flow. Odd channels are grounded at every bus that
    holds its voltage, so that reactive power gives changes of magnitude. If an island's reactances cancel and
    its L is singular, that island takes the absolute values of its weights.

    The layer has no parameters. A batch is factorised once, however many layers and calls use it, and again
    if its branches or bus roles are changed. The solve runs in float64 on the CPU, whatever the device. It is
    differentiable to any order in the sources; the weights are constants.

    Sources are in p.u., as powers are. Multiply features that have no unit by `graphs.degree`, or by a power,
    and the potentials will not depend on the base MVA.

    Example:
        >>> graphs = to_graphs(load_case("ieee14"))
        >>> solve = LaplacianSolve()
        >>> solve(torch.view_as_real(graphs.power), graphs).shape  # angles and changes of magnitude
        torch.Size([14, 2])
    """

    def forward(self, sources: Tensor, graphs: Data) -> Tensor:
        """Solve for each channel.

        Args:
            sources: (nodes, channels) real, or (nodes,) complex for the two channels P + jQ.
            graphs: One graph or a batch, from `to_graphs`.

        Returns:
            The potentials, with the shape, type and device of `sources`. They are 0 at a grounded bus and at
            a bus with no supply.
        """
        nodes = len(graphs.bus_type)
        if sources.is_complex() and sources.shape == (nodes,):
            return torch.view_as_complex(self.forward(torch.view_as_real(sources.resolve_conj()), graphs))
        if not sources.is_floating_point() or sources.dim() != 2 or len(sources) != nodes:
            raise InputError(
                f"LaplacianSolve needs real sources of shape ({nodes}, channels) or complex ones of shape "
                f"({nodes},), not {sources.dtype} of shape {tuple(sources.shape)}."
            )
        if sources.shape[1] % 2:
            return self.forward(nn.functional.pad(sources, (0, 1)), graphs)[:, :-1]
        return _factors_of(graphs).solve(sources)


def _factors_of(graphs: Data) -> LaplacianFactors:
    # Values are compared because a tensor's version misses edits through NumPy and in inference mode.
    current = graphs.weight, graphs.edge_index, graphs.unknown
    known, factors = _FACTORS.get(graphs.weight, (None, None))
    if known is None or not all(map(_same, known, current)):
        factors = LaplacianFactors(graphs, graphs.weight[:, None].expand(-1, 2))
        _FACTORS[graphs.weight] = [tensor.detach().clone() for tensor in current], factors
    return factors


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)
