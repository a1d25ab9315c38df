"""The compiled layers as torch functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array, ArrayPool
from gnn_lse.models.compiled.kernels import messages, norms
from gnn_lse.models.compiled.kernels.product import HAS_FAST_BFLOAT16, SUITS_THIS_CPU
from gnn_lse.models.compiled.threads import share_scenarios
from gnn_lse.models.first_order import first_order_only

_ALL_CLOSED = np.empty((0, 0), bool)
_LEAST_BFLOAT16_CHANNELS = 48  # channels, in and out, that repay the rounding to bfloat16
_memory = ArrayPool(kept=64)


def supports(x: Tensor) -> bool:
    """Tell whether the kernels can take `x`: float32 on a suitable CPU, outside autocast."""
    plain = x.device.type == "cpu" and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return SUITS_THIS_CPU and plain


def _array(tensor: Tensor) -> Array:
    return tensor.detach().contiguous().numpy()


def _zeros(shape: tuple[int, ...], dtype: type) -> Array:
    zeros = _memory.empty(shape, dtype)
    zeros.fill(0)
    return zeros


def _neighbour_lists(ends: Array, buses: int) -> tuple[Array, Array]:
    """Where each bus's rows start in a table of (far bus, branch), and that table."""
    near, far = ends.ravel(), ends[::-1].ravel()
    order = np.argsort(near, kind="stable")
    return np.searchsorted(near[order], np.arange(buses + 1)), np.column_stack(
        [far[order], order % ends.shape[1]]
    )


def _transposed(source: Array, out: Array | None = None) -> Array:
    """Of a stack of matrices."""
    out = _memory.empty(source.mT.shape, np.float32) if out is None else out
    messages.transpose(source, out)
    return out


def _sum_over_threads(
    x: Array, shapes: list[tuple[int, ...]], dtype: type, work: Callable[..., None]
) -> list[Array]:
    """`work(*totals, first, last)` adds to totals of its own, which are then summed in a fixed order."""
    parts: dict[int, list[Array]] = {}

    def run(first: int, last: int) -> None:
        parts[first] = [_zeros(shape, dtype) for shape in shapes]
        work(*parts[first], first, last)

    share_scenarios(x, run)
    totals, *others = (parts[first] for first in sorted(parts))
    for other in others:
        for total, part in zip(totals, other, strict=True):
            total += part
    return totals


class CompiledNNConv(torch.autograd.Function):
    """See `kernels.messages`. `weight` and `offset` are those of the edge network's last layer.

    A `coefficients` for each scenario must be zero where its branch is open.
    """

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        coefficients: Tensor,
        weight: Tensor,
        offset: Tensor,
        root: Tensor,
        bias: Tensor,
        ends: Tensor,
        closed: Tensor | None,
        bfloat16: bool,
    ) -> Tensor:
        ctx.save_for_backward(x, coefficients, weight, root)
        outputs, inputs = root.shape
        table = _array(x)
        coefficient_array = _array(coefficients)
        basis = _memory.empty((coefficients.shape[-1], inputs, outputs), np.float32)
        _transposed(_array(weight)[None], basis[:-1].reshape(1, -1, inputs * outputs))
        basis[-1] = _array(offset).reshape(inputs, outputs)
        graph = (
            _neighbour_lists(_array(ends), len(x))
            if coefficients.ndim == 3
            else (_array(ends), _ALL_CLOSED if closed is None else _array(closed))
        )
        bfloat16 = bfloat16 and HAS_FAST_BFLOAT16 and min(inputs, outputs) >= _LEAST_BFLOAT16_CHANNELS
        ctx.constants = basis, graph, bfloat16
        add_messages = messages.add_varying_messages if coefficients.ndim == 3 else messages.add_messages
        out = _memory.empty((*x.shape[:2], outputs), np.float32)
        own = (_array(root.T), _array(bias))

        def run(*scenarios: int) -> None:
            messages.root_terms(table, *own, bfloat16, out, *scenarios)
            add_messages(table, coefficient_array, basis, *graph, bfloat16, out, *scenarios)

        share_scenarios(max(table, out, key=np.size), run)
        return torch.from_numpy(out)

    @staticmethod
    @first_order_only("A compiled GNN layer")
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        x, coefficients, weight, root = map(_array, ctx.saved_tensors)
        basis, graph, bfloat16 = ctx.constants
        d_out = _array(given)
        varying = coefficients.ndim == 3
        wanted = ctx.needs_input_grad[0]
        d_x = _memory.empty(x.shape, np.float32)
        transposed = _transposed(basis)
        no_bias = np.zeros(x.shape[2], np.float32)

        def run(d_coefficients: Array, d_basis: Array, d_root: Array, d_bias: Array, *scenarios: int) -> None:
            messages.root_gradients(x, d_out, bfloat16, d_root, d_bias, *scenarios)
            if varying or wanted:
                messages.root_terms(d_out, root, no_bias, bfloat16, d_x, *scenarios)
            if varying:
                messages.varying_message_gradients(
                    x,
                    d_out,
                    coefficients,
                    transposed,
                    *graph,
                    bfloat16,
                    d_x,
                    d_coefficients,
                    d_basis,
                    *scenarios,
                )
                return
            messages.message_gradients(
                x, d_out, coefficients, weight, *graph, bfloat16, d_coefficients, d_basis, *scenarios
            )
            if wanted:  # a branch has the same matrix both ways
                messages.add_messages(d_out, coefficients, transposed, *graph, bfloat16, d_x, *scenarios)

        shapes = [coefficients.shape, basis.shape, root.T.shape, (1, len(root))]
        d_coefficients, d_basis, d_root, d_bias = _sum_over_threads(
            max(x, d_out, key=np.size), shapes, np.float32, run
        )
        d_weight = _transposed(d_basis[:-1].reshape(1, -1, len(weight)))[0]
        found = (d_coefficients, d_weight, d_basis[-1].ravel(), d_root.T, d_bias[0])
        return torch.from_numpy(d_x) if wanted else None, *map(torch.from_numpy, found), None, None, None


class _NormReluDropout(torch.autograd.Function):
    """`mean` and `variance` are those of x itself if `own`, and constants if not."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor,
        mean: Array,
        variance: Array,
        own: bool,
        rate: float,
    ) -> Tensor:
        gain = 1 / (1 - rate)
        inverse = variance**-0.5
        scale = gain * inverse * _array(weight)
        shift = gain * _array(bias) - mean * scale
        seed = int(torch.randint(2**32, ())) if rate else 0
        activation = norms.ActivationParameters(
            scale.astype(np.float32), shift.astype(np.float32), seed, int(rate * 2**32)
        )
        out = _memory.empty(x.shape, np.float32)
        share_scenarios(out, partial(norms.activate, _array(x), activation, out))
        ctx.save_for_backward(x)
        ctx.constants = mean.astype(np.float32), inverse, activation, gain, own
        return torch.from_numpy(out)

    @staticmethod
    @first_order_only("A compiled GNN layer")
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        x = _array(*ctx.saved_tensors)
        mean, inverse, activation, gain, own = ctx.constants
        d_x = _memory.empty(x.shape, np.float32)
        moments = partial(norms.passed_moments, x, mean, activation, _array(given), d_x)
        sums, products = _sum_over_threads(x, [(2, len(mean))], np.float64, moments)[0]
        share = own / (x.shape[0] * x.shape[1])
        factors = np.array([activation.scale, share * sums, share * products * inverse**2], np.float32)
        share_scenarios(x, partial(norms.input_gradient, x, mean, factors, d_x))
        d_weight, d_bias = ((gain * each).astype(np.float32) for each in (products * inverse, sums))
        return *map(torch.from_numpy, (d_x, d_weight, d_bias)), None, None, None, None


def norm_relu_dropout(x: Tensor, norm: Any, rate: float) -> Tensor:
    """dropout(relu(norm(x))) with a BatchNorm1d, whose running statistics move if it is training."""
    mean, variance = running = _array(norm.running_mean), _array(norm.running_var)
    if norm.training:
        table = _array(x)
        count = x.shape[0] * x.shape[1]
        centre = table[:, 0].mean(axis=0)  # near the mean, so that the squares do not cancel
        offset, square = (
            _sum_over_threads(table, [(2, len(centre))], np.float64, partial(norms.moments, table, centre))[0]
            / count
        )
        mean = centre + offset
        variance = np.maximum(square - offset**2, 0)
        for kept, found in zip(running, (mean, variance * count / max(count - 1, 1)), strict=True):
            kept += norm.momentum * (found - kept)
        norm.num_batches_tracked += 1
    return _NormReluDropout.apply(x, norm.weight, norm.bias, mean, variance + norm.eps, norm.training, rate)
