"""A guard for hand-written backward passes, which have no derivative of their own."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

Backward = Callable[..., tuple[Tensor | None, ...]]


def first_order_only(owner: str) -> Callable[[Backward], Backward]:
    """Decorate an autograd function's `backward`, so that differentiating its gradients raises an error.

    torch's own `once_differentiable` can silently give zero instead, as it does behind a sum. The function
    must save a tensor that depends on its inputs, so that autograd meets the guard on its way to them.

    Args:
        owner: What the error message calls the layer.
    """

    def decorate(backward: Backward) -> Backward:
        @wraps(backward)
        def guarded(ctx: Any, *d_outputs: Tensor | None) -> tuple[Tensor | None, ...]:
            with torch.no_grad():
                gradients = backward(ctx, *d_outputs)
            if not torch.is_grad_enabled():  # no create_graph
                return gradients
            sources = (*ctx.saved_tensors, *d_outputs)
            return tuple(
                None if gradient is None else _NoSecondDerivative.apply(owner, gradient, *sources)
                for gradient in gradients
            )

        return guarded

    return decorate


class _NoSecondDerivative(torch.autograd.Function):
    """The identity on `gradient`, tied into the graph at `sources`, with a backward pass that raises."""

    @staticmethod
    def forward(ctx: Any, owner: str, gradient: Tensor, *sources: Tensor | None) -> Tensor:
        ctx.owner = owner
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *d_outputs: Tensor) -> None:
        raise RuntimeError(f"{ctx.owner} has no second derivatives, as a gradient penalty would need.")
