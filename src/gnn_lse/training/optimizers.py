"""The default optimiser and learning-rate schedule, and how a user's own are called."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR

from gnn_lse.errors import require

OptimizerFactory = Callable[..., Optimizer]  # takes the parameters
SchedulerFactory = Callable[[Optimizer], LRScheduler]

_ADAM_BETAS = (0.9, 0.999)  # torch's default


@dataclass
class OptimizerSettings:
    """The `optimizer.*` keys.

    Attributes:
        lr: The learning rate, which is the peak of the one-cycle schedule.
        weight_decay: The optimiser's weight decay.
        warmup: The share of the steps that come before the peak.
        patience: Training stops after this many validations without a better score. None never stops early.
    """

    lr: float
    weight_decay: float
    warmup: float
    patience: int | None

    def __post_init__(self) -> None:
        require(0 < self.lr < inf, "optimizer.lr", self.lr, "positive")
        require(0 <= self.weight_decay < inf, "optimizer.weight_decay", self.weight_decay, "0 or more")
        require(0 <= self.warmup < 1, "optimizer.warmup", self.warmup, "a share of the steps, in [0, 1)")
        patience = self.patience
        require(patience is None or patience >= 1, "optimizer.patience", patience, "at least 1, or null")


def build_optimizer(
    factory: OptimizerFactory | None,
    parameters: Iterable[torch.nn.Parameter],
    settings: OptimizerSettings,
    may_fuse: bool = False,
) -> Optimizer:
    """Build the optimiser of `parameters`.

    Args:
        factory: A class or function that takes the parameters. It also gets `lr` and `weight_decay` if it
            takes them, unless a `functools.partial` has fixed them. None means AdamW.
        parameters: What to optimise.
        settings: The source of `lr` and `weight_decay`.
        may_fuse: Whether the default AdamW may use its fused implementation, which is faster on a CPU.
    """
    parameters = list(parameters)
    shared = {"lr": settings.lr, "weight_decay": settings.weight_decay}
    if factory is None:
        fused = may_fuse and all(
            each.is_cpu and each.is_floating_point() and each.is_contiguous() for each in parameters
        )
        return torch.optim.AdamW(
            parameters, settings.lr, weight_decay=settings.weight_decay, fused=fused or None
        )
    return factory(parameters, **accepted_arguments(factory, shared, or_any_keyword=True))


def accepted_arguments(
    function: Callable[..., Any], offered: Mapping[str, Any], or_any_keyword: bool = False
) -> dict[str, Any]:
    """Return those of the `offered` arguments that `function` names, and that no `partial` has fixed.

    With `or_any_keyword`, a function that takes `**kwargs` accepts them all.
    """
    parameters = inspect.signature(function).parameters
    takes_all = or_any_keyword and any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    fixed = function.keywords if isinstance(function, partial) else {}
    return {
        name: value
        for name, value in offered.items()
        if (takes_all or name in parameters) and name not in fixed
    }


def one_cycle(optimizer: Optimizer, steps: int, warmup: float) -> LRScheduler:
    """Return the default schedule, which rises to the optimiser's learning rate and then falls.

    Args:
        optimizer: Its learning rate is the peak.
        steps: The optimiser steps of the whole fit.
        warmup: The share of the steps that come before the peak.
    """
    if warmup * steps == 1:  # OneCycleLR divides by zero when the rise lasts exactly one step
        warmup = 0.0
    # Cycling the momentum would overwrite one that the user chose.
    cycle_momentum = tuple(optimizer.defaults.get("betas", ())) == _ADAM_BETAS
    peaks = [group["lr"] for group in optimizer.param_groups]
    return OneCycleLR(optimizer, peaks, steps, pct_start=warmup, cycle_momentum=cycle_momentum)
