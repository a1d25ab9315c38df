"""PyG's NNConv for a batch of scenarios on one grid."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.nn import NNConv

from gnn_lse.models import compiled
from gnn_lse.models.first_order import first_order_only

_Ends = list[list[int]]


class SharedEdgeConv(NNConv):
    """NNConv's parameters and result, with one matrix for each branch, not each edge of each scenario."""

    bfloat16 = False  # in training, round the factors of large products where the CPU then multiplies faster

    def shared(self, x: Tensor, ends: Tensor, attributes: Tensor, closed: Tensor | None = None) -> Tensor:
        """Pass messages both ways along each branch.

        x: (buses, scenarios, channels); ends: (2, branches); closed: (branches, scenarios), False where a
        branch is out; attributes: (branches, features), or (branches, scenarios, features) where they vary.
        """
        if attributes.ndim == 3 or compiled.suits(x):
            return self._by_basis(x, ends, attributes, closed)
        weight = self.nn(attributes).view(-1, self.in_channels_l, self.out_channels)
        if closed is None and x.device.type == "cpu" and not torch.is_autocast_enabled("cpu"):
            return _BranchByBranch.apply(x.contiguous(), weight, self.lin.weight, self.bias, ends.T.tolist())
        out = self.lin(x)
        for source, target in (ends, ends.flip(0)):
            inputs = x.index_select(0, source)
            messages = torch.bmm(inputs if closed is None else inputs * closed[..., None], weight)
            out = out.index_add(0, target, messages)
        return out + self.bias

    def _by_basis(self, x: Tensor, ends: Tensor, attributes: Tensor, closed: Tensor | None) -> Tensor:
        """The edge network ends in a linear layer, so each branch's matrix is a mix of a few fixed ones."""
        *hidden, last = self.nn.children()
        for layer in hidden:
            attributes = layer(attributes)
        mix = pad(attributes, (0, 1), value=1.0)
        if mix.ndim == 3 and closed is not None:
            mix = mix * closed[..., None]
            closed = None
        if compiled.suits(x):
            _check_shapes(x, ends, mix, closed, self.in_channels_l)
            parameters = last.weight, last.bias, self.lin.weight, self.bias
            return compiled.Messages.apply(x, mix, *parameters, ends, closed, self.bfloat16 and self.training)
        basis = torch.cat([last.weight.T, last.bias[None]]).view(-1, self.in_channels_l, self.out_channels)
        sources = x.index_select(0, ends.flatten())
        targets = ends.flip(0).flatten()
        out = self.lin(x) + self.bias
        for weights, matrix in zip(mix.repeat(2, 1, 1).unbind(-1), basis, strict=True):
            out = out + torch.zeros_like(x).index_add(0, targets, sources * weights[..., None]) @ matrix
        return out


def _check_shapes(x: Tensor, ends: Tensor, mix: Tensor, closed: Tensor | None, channels: int) -> None:
    """The kernels check neither bounds nor precision."""
    each = (ends.shape[1], x.shape[1])
    fits = x.shape[2] == channels and mix.dtype == x.dtype and mix.shape[:-1] in (each, each[:1])
    if not fits or (closed is not None and closed.shape != each) or ((ends < 0) | (ends >= len(x))).any():
        raise ValueError(
            f"{x.dtype} features of shape {tuple(x.shape)} do not fit this layer and its branches"
        )


class _BranchByBranch(torch.autograd.Function):
    """out[i] = x[i] root' + bias + the sum, over branches between i and some j, of x[j] weight[branch].

    Each product is small enough for the cache and accumulates in place, so nothing of size
    branches x scenarios x channels is ever stored.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, root: Tensor, bias: Tensor, ends: _Ends) -> Tensor:
        ctx.save_for_backward(x, weight, root)
        ctx.ends = ends
        return _exchange(x, weight, root.T, ends).add_(bias).contiguous()

    @staticmethod
    @first_order_only("SharedEdgeConv")
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, root = ctx.saved_tensors
        d_out = d_out.contiguous()
        d_outputs = d_out.unbind()
        inputs = x.mT.unbind()
        d_weight = _stack_of(x, *weight.shape)
        d_root = _stack_of(x, 1, *root.T.shape)[0].zero_()
        for (i, j), d_matrix in zip(ctx.ends, d_weight.unbind(), strict=True):
            torch.mm(inputs[i], d_outputs[j], out=d_matrix).addmm_(inputs[j], d_outputs[i])
        for own, d_own in zip(inputs, d_outputs, strict=True):
            d_root.addmm_(own, d_own)
        d_x = _exchange(d_out, weight.mT, root, ctx.ends) if ctx.needs_input_grad[0] else None
        return d_x, d_weight, d_root.T, d_out.sum((0, 1)), None


def _exchange(x: Tensor, weight: Tensor, root: Tensor, ends: _Ends) -> Tensor:
    out = _stack_of(x, len(x), x.shape[1], root.shape[1])
    inputs = x.unbind()
    outputs = out.unbind()
    for own, result in zip(inputs, outputs, strict=True):
        torch.mm(own, root, out=result)
    for (i, j), matrix in zip(ends, weight.unbind(), strict=True):
        outputs[j].addmm_(inputs[i], matrix)
        outputs[i].addmm_(inputs[j], matrix)
    return out


def _stack_of(like: Tensor, count: int, rows: int, columns: int) -> Tensor:
    """Empty matrices. Narrow ones are stored by column, which BLAS fills several times faster."""
    if columns < min(rows, 8):
        return like.new_empty(count, columns, rows).mT
    return like.new_empty(count, rows, columns)
