"""What an objective is, and the two for voltages."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from gnn_lse.data.batch import Batch
from gnn_lse.errors import require
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.physics import Physics
from gnn_lse.models.scaled import ScaledModel

TERMS = ("data", "p", "q", "v", "slack")
WEIGHTS = ("pq", "v", "slack")
EPSILON = 1e-8


@dataclass
class LossSettings:
    """The `loss.*` keys."""

    objective: str
    penalty: str
    huber_delta: float
    weights: dict[str, float]
    adaptive: bool
    beta: float
    ratio: str
    max_weight: float | None
    residual_scale: float = 1.0

    def __post_init__(self) -> None:
        choices = {
            "objective": ("composite", "log_mismatch"),
            "penalty": ("huber", "mse"),
            "ratio": ("scaled", "raw"),
        }
        for key, allowed in choices.items():
            require(getattr(self, key) in allowed, f"loss.{key}", getattr(self, key), " or ".join(allowed))
        require(0 < self.huber_delta < inf, "loss.huber_delta", self.huber_delta, "positive")
        require(0 < self.residual_scale < inf, "loss.residual_scale", self.residual_scale, "positive")
        require(set(self.weights) == set(WEIGHTS), "loss.weights", self.weights, "given for pq, v and slack")
        for name, weight in self.weights.items():
            require(0 <= weight < inf, f"loss.weights.{name}", weight, "0 or more")
        require(0 <= self.beta <= 1, "loss.beta", self.beta, "in [0, 1]")
        cap = self.max_weight
        require(cap is None or cap > 0, "loss.max_weight", cap, "positive, or null")
        uncut = cap is None or not self.adaptive or cap >= max(self.weights.values())
        require(uncut, "loss.max_weight", cap, "at least each of loss.weights, or null")


class Objective(nn.Module):
    """Measures a batch as named terms, then combines them into one loss."""

    monitor: str  # the logged term that picks the best epoch

    def measure(self, model: Any, batch: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def calibrate(self, terms: dict[str, Tensor], mean_over_ranks: Callable[[Tensor], Tensor]) -> None:
        """Sees each training batch's terms before they are combined."""

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        raise NotImplementedError


class CompositeLoss(Objective):
    """L = L_data/s_data + w_pq (L_P/s_P + L_Q/s_Q) + w_v L_V/s_V + w_slack L_S/s_S."""

    monitor = "val/data"  # the moving weights do not change it

    def __init__(self, settings: LossSettings) -> None:
        super().__init__()
        self.settings = settings
        # Each term's magnitude on the first batch; zero until then.
        self.scales: Tensor = nn.Buffer(torch.zeros(len(TERMS), dtype=torch.float64))
        self.weights: Tensor = nn.Buffer(
            torch.tensor([settings.weights[name] for name in WEIGHTS], dtype=torch.float64)
        )

    def measure(self, model: VoltageModel, batch: Batch) -> dict[str, Tensor]:
        assert isinstance(model, ScaledModel) and batch.voltage is not None
        scaled = model.scaled_output(batch)
        squares = (scaled - model.scaled_labels(batch.voltage)).square().sum(-1)
        # Terms that carry no weight are only logged.
        with torch.set_grad_enabled(torch.is_grad_enabled() and bool(self.weights.any())):
            residuals = self.residuals(model.physics, model.phasors(scaled, batch), batch)
        return {"data": _mean_over(squares.double(), model.physics.is_free), **residuals}

    def residuals(self, physics: Physics, voltage: Tensor, batch: Batch) -> dict[str, Tensor]:
        assert batch.voltage is not None
        power = physics.injection(voltage, batch.outages, batch.impedance)
        error = power - batch.power
        true_power = physics.injection(batch.voltage, batch.outages, batch.impedance)
        return {
            "p": self._penalty(error.real, physics.is_free),
            "q": self._penalty(error.imag, physics.pq(batch)),
            "v": self._penalty(voltage.abs() - batch.setpoint, physics.pv(batch)),
            "slack": self._penalty(power.real - true_power.real, physics.is_slack),
        }

    def calibrate(self, terms: dict[str, Tensor], mean_over_ranks: Callable[[Tensor], Tensor]) -> None:
        if not self.scales.any():
            first = torch.stack([terms[name] for name in TERMS]).detach()
            self.scales.copy_(mean_over_ranks(first).clamp(min=EPSILON))

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        data, p, q, v, slack = torch.stack([terms[name] for name in TERMS]) / self.scales
        return data + self.weights @ torch.stack([p + q, v, slack])

    def _penalty(self, residual: Tensor, buses: Tensor) -> Tensor:
        residual = self.settings.residual_scale * residual
        if self.settings.penalty == "mse":
            return _mean_over(residual.square(), buses)
        zero = torch.zeros_like(residual)
        return _mean_over(
            huber_loss(residual, zero, reduction="none", delta=self.settings.huber_delta), buses
        )


class MismatchLoss(Objective):
    """L = log(mean |mismatch|). It needs no labels."""

    monitor = "val/mismatch"

    def measure(self, model: VoltageModel, batch: Batch) -> dict[str, Tensor]:
        return {"mismatch": model.physics.mean_mismatch(model(batch), batch).mean()}

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        return (terms["mismatch"] + torch.finfo(torch.float64).eps).log()


def _mean_over(values: Tensor, buses: Tensor) -> Tensor:
    """The mean of (scenarios, buses) values over the marked buses; zero if there are none."""
    return (values * buses).sum() / buses.expand_as(values).sum().clamp(min=1)
