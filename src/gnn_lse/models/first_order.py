"""Backward passes that have no derivative of their own."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

Backward = Callable[..., tuple[Tensor | None, ...]]


def first_order_only(owner: str) -> Callable[[Backward], Backward]:
    """Differentiating the gradient again raises. Behind a sum, torch's `once_differentiable` gives zero.

    The function must save a tensor that depends on its inputs, so that the refusal lies on the way to them.
    """

    def decorate(backward: Backward) -> Backward:
        @wraps(backward)
        def guarded(ctx: Any, *weights: Tensor | None) -> tuple[Tensor | None, ...]:
            with torch.no_grad():
                gradients = backward(ctx, *weights)
            if not torch.is_grad_enabled():  # no create_graph
                return gradients
            sources = (*ctx.saved_tensors, *weights)
            return tuple(g if g is None else _Refusal.apply(owner, g, *sources) for g in gradients)

        return guarded

    return decorate


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, owner: str, gradient: Tensor, *sources: Tensor | None) -> Tensor:
        ctx.owner = owner
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> None:
        raise RuntimeError(f"{ctx.owner} has no second derivatives, as a gradient penalty would need.")
