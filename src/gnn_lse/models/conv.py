"""PyG's NNConv for a batch of scenarios on one grid."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch_geometric.nn import NNConv


class SharedEdgeConv(NNConv):
    """NNConv's parameters and result, with each edge's matrix computed once a batch, not once a scenario."""

    def shared(
        self, x: Tensor, edge_index: Tensor, edge_attr: Tensor, closed: Tensor | None = None
    ) -> Tensor:
        """`x` is (nodes, scenarios, channels). `closed` is (edges, scenarios): False where an edge is out."""
        weight = self.nn(edge_attr).view(-1, self.in_channels_l, self.out_channels)
        if closed is None and x.device.type == "cpu" and not torch.is_autocast_enabled("cpu"):
            return _EdgeByEdge.apply(
                x.contiguous(), weight, self.lin.weight, self.bias, edge_index.T.tolist()
            )
        source, target = edge_index
        inputs = x.index_select(0, source)
        messages = torch.bmm(inputs if closed is None else inputs * closed[..., None], weight)
        return self.lin(x).index_add(0, target, messages) + self.bias


class _EdgeByEdge(torch.autograd.Function):
    """out[t] = x[t] root' + bias + the sum over edges (s, t) of x[s] weight[edge].

    Each product accumulates in place, so nothing of size edges x scenarios x channels is ever stored.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, root: Tensor, bias: Tensor, edges: list[list[int]]
    ) -> Tensor:
        ctx.save_for_backward(x, weight, root)
        ctx.edges = edges
        out = x.new_empty(*x.shape[:2], len(bias))
        torch.addmm(bias, x.flatten(0, 1), root.T, out=out.flatten(0, 1))
        inputs, outputs = x.unbind(), out.unbind()
        for (source, target), matrix in zip(edges, weight.unbind(), strict=True):
            outputs[target].addmm_(inputs[source], matrix)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, root = ctx.saved_tensors
        d_out = d_out.contiguous()
        d_outputs, inputs = d_out.unbind(), x.mT.unbind()
        d_weight = torch.empty_like(weight)
        for (source, target), d_matrix in zip(ctx.edges, d_weight.unbind(), strict=True):
            torch.mm(inputs[source], d_outputs[target], out=d_matrix)
        d_x = None
        if ctx.needs_input_grad[0]:
            d_x = d_out @ root
            d_inputs = d_x.unbind()
            for (source, target), matrix in zip(ctx.edges, weight.mT.unbind(), strict=True):
                d_inputs[source].addmm_(d_outputs[target], matrix)
        d_flat = d_out.flatten(0, 1)
        return d_x, d_weight, d_flat.T @ x.flatten(0, 1), d_flat.sum(0), None
