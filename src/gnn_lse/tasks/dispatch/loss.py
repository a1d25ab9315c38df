"""The objective of dispatch, which needs no labels: the cost, and a penalty on every limit that is broken."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from gnn_lse.data.batch import LoadBatch
from gnn_lse.errors import require
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.dispatch import DispatchModel
from gnn_lse.nn import Flow, PowerFlow
from gnn_lse.opf.approximate.linearised import LOSS_SCALE, VOLTAGE_SCALE, LinearisedDispatch
from gnn_lse.opf.problem.costs import CostFunction
from gnn_lse.training.objective import Objective

_UNSOLVED_VIOLATION = 1.0  # p.u.; it has no gradient, but counts against an epoch
_COMMON_ROUNDS = 5


@dataclass
class DispatchLossSettings:
    """The `loss.*` keys of the dispatch task."""

    weight: float
    voltage_weight: float
    huber_delta: float

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            require(0 < value < inf, f"loss.{key}", value, "positive")


class DispatchLoss(Objective):
    """L = cost / base cost + weight * violation / base load, with violation the summed Huber loss in p.u.

    So 1 p.u. over a limit costs `weight` times what 1 p.u. of power does on average, on a grid of any size.
    The power flow runs on the CPU, and the loss with it.
    """

    monitor = "val/total"

    def __init__(self, settings: DispatchLossSettings, model: DispatchModel) -> None:
        super().__init__()
        linearised = model.linearised
        problem = model.linearised.problem
        self.settings = settings
        self._base_load = linearised.base_load
        self._power_flow = PowerFlow(linearised.grid, threads=1)
        self._costs = CostFunction._make(map(torch.tensor, problem.costs))
        outputs = np.resize(linearised.base_optimum.pg, problem.costs.polynomial.shape[1])
        outputs[len(linearised.base_optimum.pg) :] = 0
        self._base_cost = abs(float(problem.costs.total(outputs[None])[0])) or 1.0

    def measure(self, model: DispatchModel, batch: LoadBatch) -> dict[str, Tensor]:
        scenarios = batch.scenarios(model.grid)
        linearised = model.linearised
        change = model(scenarios)
        pg, vg = controls(linearised, scenarios, change.cpu().double())
        flow = self._power_flow(scenarios.pd, scenarios.qd, pg, vg, scenarios.opened())
        outputs = torch.cat([flow.pg, flow.qg], dim=1)[:, : self._costs.polynomial.shape[1]]
        cost = self._costs.total(outputs.nan_to_num()) / self._base_cost
        excess = self._excess(linearised, scenarios, flow).nan_to_num(0.0, neginf=0.0).relu()
        violation = smooth_l1_loss(
            excess, torch.zeros_like(excess), reduction="none", beta=self.settings.huber_delta
        ).sum(dim=1)
        terms = {
            # A model that has gone to NaN must not pass for one whose scenarios have no power flow.
            "cost": torch.where(flow.converged, cost, 1.0).mean() + 0 * change.detach().sum().cpu(),
            "violation": torch.where(flow.converged, violation, _UNSOLVED_VIOLATION).mean(),
        }
        return {name: term.to(change.device) for name, term in terms.items()}

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        return terms["cost"] + self.settings.weight / self._base_load * terms["violation"]

    def _excess(self, linearised: LinearisedDispatch, scenarios: Scenarios, flow: Flow) -> Tensor:
        """(scenarios, limits) in p.u., for all that the controls' own bounds do not keep."""
        problem = linearised.problem
        network = linearised.network

        def beyond(value: Tensor, low: np.ndarray, high: np.ndarray, columns: np.ndarray) -> Tensor:
            value = value.index_select(1, torch.from_numpy(columns))
            return torch.maximum(
                value - torch.from_numpy(high[columns]), torch.from_numpy(low[columns]) - value
            )

        parts = [
            beyond(flow.pg / network.base_mva, problem.pmin, problem.pmax, network.balancing),
            beyond(
                flow.qg / network.base_mva, problem.qmin, problem.qmax, np.flatnonzero(network.gen_regulates)
            ),
            beyond(flow.vm, problem.vmin, problem.vmax, network.pq) * self.settings.voltage_weight,
        ]
        if (rated := np.isfinite(problem.rating)).any():
            parts.append((flow.loading / 100 - 1) * torch.from_numpy(np.where(rated, problem.rating, 0)))
        if len(angled := np.flatnonzero(np.isfinite(problem.angmin) | np.isfinite(problem.angmax))):
            start, end = (
                flow.va.index_select(1, torch.from_numpy(bus)) for bus in (network.from_bus, network.to_bus)
            )
            across = ((start - end + 180) % 360 - 180).deg2rad()
            opened = torch.from_numpy((scenarios.outage_rows()[..., None] == angled).any(axis=1))
            parts.append(beyond(across, problem.angmin, problem.angmax, angled).masked_fill(opened, 0))
        return torch.cat(parts, dim=1)


def controls(linearised: LinearisedDispatch, scenarios: Scenarios, change: Tensor) -> tuple[Tensor, Tensor]:
    """`pg` and `vg` of `LinearisedDispatch.controlled`, with gradients."""
    return _Controls.apply(change, linearised, scenarios)


class _Controls(torch.autograd.Function):
    """A control at a bound passes a gradient only where that points back inside.

    The units' total is fixed, so what counts for each is its marginal loss less the part common to all.
    """

    @staticmethod
    def forward(
        ctx: Any, change: Tensor, linearised: LinearisedDispatch, scenarios: Scenarios
    ) -> tuple[Tensor, Tensor]:
        ctx.linearised = linearised
        ctx.controlled = linearised.controlled(scenarios, change.numpy(force=True))
        return torch.from_numpy(ctx.controlled.pg), torch.from_numpy(ctx.controlled.vg)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        linearised: LinearisedDispatch = ctx.linearised
        base = linearised.network.base_mva
        units = linearised.problem.units
        scale = linearised.unit_scale
        regulators = linearised.network.regulator[linearised.problem.held]
        d_pg, d_vg = gradients[0].numpy()[:, units] * base, gradients[1].numpy()[:, regulators]
        pg, vg = ctx.controlled.pg[:, units], ctx.controlled.vg[:, regulators]

        def passes(slope: np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            return ((value < high) | (slope > 0)) & ((value > low) | (slope < 0))

        low, high = (limit * base for limit in linearised.unit_limits)
        moving = (pg > low) & (pg < high)
        for attempt in range(_COMMON_ROUNDS):
            weight = moving * scale
            common = (d_pg * weight).sum(1, keepdims=True) / np.maximum(weight.sum(1, keepdims=True), 1e-12)
            # The last weights stay: if their gradients did not sum to zero, all outputs would drift together.
            moving = passes(d_pg - common, pg, low, high) if attempt < _COMMON_ROUNDS - 1 else moving
        parts = (
            (d_pg - common) * weight,
            d_vg * passes(d_vg, vg, *linearised.held_limits) * VOLTAGE_SCALE,
            common * (LOSS_SCALE * linearised.base_load),
        )
        return torch.from_numpy(np.hstack(parts)), None, None
