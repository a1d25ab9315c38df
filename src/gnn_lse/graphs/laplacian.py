"""`LaplacianSolve`: the layer that carries information across a whole grid in one step."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary
from torch_geometric.data import Data

from gnn_lse.errors import InputError
from gnn_lse.graphs.factors import LaplacianFactors, LaplacianTerms

# Factors live as long as their graphs' `weight`, but outside the graphs, which can so be copied and pickled.
_FACTORS = WeakIdKeyDictionary()


class LaplacianSolve(nn.Module):
    """Turn injections at the buses into potentials, by solving L u = sources on each graph.

    L is the Laplacian (L u)_i = sum_j weight_ij (u_i - u_j), whose complex weights come from the branches'
    admittances. It is the power flow's Jacobian at no load. So a source P + jQ gives a potential whose real
    part is a change of angle, and whose imaginary part is a change of log magnitude, at any ratio of R to X.
    Angles are grounded at the slacks, and magnitudes at every bus that holds its voltage. If an island's
    reactances cancel and its L is singular, that island takes the magnitudes of its weights.

    The layer has no parameters. A batch is factorised once, however many layers and calls use it, and again
    if its branches or bus roles are changed. The solve runs in float64 on the CPU, whatever the device. It is
    differentiable to any order in the sources; the weights are constants.

    Sources are in p.u., as powers are. Multiply features that have no unit by `graphs.degree`, or by a power,
    and the potentials will not depend on the base MVA.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.graphs import to_graphs
        >>> graphs = to_graphs(load_case("ieee14"))
        >>> solve = LaplacianSolve()
        >>> solve(torch.view_as_real(graphs.power), graphs).shape  # angles and changes of magnitude
        torch.Size([14, 2])
    """

    def forward(self, sources: Tensor, graphs: Data) -> Tensor:
        """Solve for each channel.

        Args:
            sources: (nodes,) complex, or (nodes, channels) real, where each pair of channels is a P and a Q.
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
        weight = graphs.weight.numpy(force=True)
        direct = np.column_stack([weight.real, weight.real])
        factors = LaplacianFactors(
            graphs, LaplacianTerms(direct, weight.imag, np.zeros(graphs.unknown.shape))
        )
        _FACTORS[graphs.weight] = [tensor.detach().clone() for tensor in current], factors
    return factors


def _same(first: Tensor, second: Tensor) -> bool:
    if first.is_complex() and second.is_complex():  # real numbers are compared several times faster
        first, second = torch.view_as_real(first), torch.view_as_real(second)
    return first.device == second.device and torch.equal(first, second)
