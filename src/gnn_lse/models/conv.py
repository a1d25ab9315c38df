"""PyG's NNConv, for a batch of scenarios on one grid.

    out[i] = x[i] @ root + bias + the sum over the closed branches (i, j) of x[j] @ W(branch features)

Stock NNConv builds the matrix W for each edge of each scenario. Scenarios of one grid share their branches,
so this layer builds one for each branch. It runs compiled kernels where it can, and otherwise torch.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.nn import NNConv

from gnn_lse.models.compiled import functions as compiled
from gnn_lse.models.first_order import first_order_only

_BusPairs = list[list[int]]


class SharedEdgeConv(NNConv):
    """NNConv, with its arguments and state dict, and a `forward_batch` that is much faster on a batch.

    The edge network must be an `nn.Sequential` that ends in a linear layer.
    """

    bfloat16 = False  # in training, round the factors of large products where the CPU then multiplies faster

    def forward_batch(
        self, x: Tensor, ends: Tensor, edge_features: Tensor, closed: Tensor | None = None
    ) -> Tensor:
        """Pass messages both ways along each branch.

        Args:
            x: (buses, scenarios, input channels).
            ends: (2, branches) the two buses of each branch.
            edge_features: (branches, features), or (branches, scenarios, features) where they vary.
            closed: (branches, scenarios), False where a branch is open. None closes all.

        Returns:
            (buses, scenarios, output channels).
        """
        if edge_features.ndim == 3 or compiled.supports(x):
            return self._forward_by_basis(x, ends, edge_features, closed)

        weight = self.nn(edge_features).view(-1, self.in_channels_l, self.out_channels)
        if closed is None and x.device.type == "cpu" and not torch.is_autocast_enabled("cpu"):
            return _BranchByBranch.apply(x.contiguous(), weight, self.lin.weight, self.bias, ends.T.tolist())

        out = self.lin(x)
        for source, target in (ends, ends.flip(0)):
            inputs = x.index_select(0, source)
            if closed is not None:
                inputs = inputs * closed[..., None]
            messages = torch.bmm(inputs, weight)
            out = out.index_add(0, target, messages)
        return out + self.bias

    def _forward_by_basis(
        self, x: Tensor, ends: Tensor, edge_features: Tensor, closed: Tensor | None
    ) -> Tensor:
        """Use W = the sum over k of coefficients[k] basis[k], so that no scenario needs its own matrices.

        That holds because the edge network ends in a linear layer. The coefficients are that layer's inputs
        and a 1, and the basis is its weights and its bias.
        """
        *hidden_layers, last = self.nn.children()
        for layer in hidden_layers:
            edge_features = layer(edge_features)
        coefficients = pad(edge_features, (0, 1), value=1.0)
        if coefficients.ndim == 3 and closed is not None:
            coefficients = coefficients * closed[..., None]
            closed = None

        if compiled.supports(x):
            _check_shapes(x, ends, coefficients, closed, self.in_channels_l)
            bfloat16 = self.bfloat16 and self.training
            return compiled.CompiledNNConv.apply(
                x, coefficients, last.weight, last.bias, self.lin.weight, self.bias, ends, closed, bfloat16
            )

        basis = torch.cat([last.weight.T, last.bias[None]]).view(-1, self.in_channels_l, self.out_channels)
        sources = x.index_select(0, ends.flatten())
        targets = ends.flip(0).flatten()
        out = self.lin(x) + self.bias
        for weights, matrix in zip(coefficients.repeat(2, 1, 1).unbind(-1), basis, strict=True):
            neighbour_sum = torch.zeros_like(x).index_add(0, targets, sources * weights[..., None])
            out = out + neighbour_sum @ matrix
        return out


def _check_shapes(
    x: Tensor, ends: Tensor, coefficients: Tensor, closed: Tensor | None, channels: int
) -> None:
    """The kernels check neither bounds nor precision."""
    branches = ends.shape[1]
    scenarios = x.shape[1]
    fits = (
        x.shape[2] == channels
        and coefficients.dtype == x.dtype
        and coefficients.shape[:-1] in ((branches, scenarios), (branches,))
        and (closed is None or closed.shape == (branches, scenarios))
        and not ((ends < 0) | (ends >= len(x))).any()
    )
    if not fits:
        raise ValueError(
            f"{x.dtype} features of shape {tuple(x.shape)} do not fit this layer and its branches"
        )


class _BranchByBranch(torch.autograd.Function):
    """The layer on a CPU that the kernels do not support, for a batch with no outages.

    Each product is small enough for the cache and accumulates in place, so nothing of size
    branches x scenarios x channels is ever stored.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, root: Tensor, bias: Tensor, ends: _BusPairs) -> Tensor:
        ctx.save_for_backward(x, weight, root)
        ctx.ends = ends
        return _multiply_branch_by_branch(x, weight, root.T, ends).add_(bias).contiguous()

    @staticmethod
    @first_order_only("SharedEdgeConv")
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, root = ctx.saved_tensors
        d_out = d_out.contiguous()
        d_outputs = d_out.unbind()
        inputs = x.mT.unbind()
        d_weight = _empty_matrices(x, *weight.shape)
        d_root = _empty_matrices(x, 1, *root.T.shape)[0].zero_()
        for (i, j), d_matrix in zip(ctx.ends, d_weight.unbind(), strict=True):
            torch.mm(inputs[i], d_outputs[j], out=d_matrix).addmm_(inputs[j], d_outputs[i])
        for bus_input, d_bus_output in zip(inputs, d_outputs, strict=True):
            d_root.addmm_(bus_input, d_bus_output)
        d_x = None
        if ctx.needs_input_grad[0]:
            d_x = _multiply_branch_by_branch(d_out, weight.mT, root, ctx.ends)
        return d_x, d_weight, d_root.T, d_out.sum((0, 1)), None


def _multiply_branch_by_branch(x: Tensor, weight: Tensor, root: Tensor, ends: _BusPairs) -> Tensor:
    """out[i] = x[i] @ root + the sum over the branches (i, j) of x[j] @ weight[branch]."""
    out = _empty_matrices(x, len(x), x.shape[1], root.shape[1])
    inputs = x.unbind()
    outputs = out.unbind()
    for bus_input, result in zip(inputs, outputs, strict=True):
        torch.mm(bus_input, root, out=result)
    for (i, j), matrix in zip(ends, weight.unbind(), strict=True):
        outputs[j].addmm_(inputs[i], matrix)
        outputs[i].addmm_(inputs[j], matrix)
    return out


def _empty_matrices(like: Tensor, count: int, rows: int, columns: int) -> Tensor:
    """Empty matrices. Narrow ones are stored by column, which BLAS fills several times faster."""
    if columns < min(rows, 8):
        return like.new_empty(count, columns, rows).mT
    return like.new_empty(count, rows, columns)
