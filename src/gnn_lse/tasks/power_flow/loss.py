"""The losses of a model that predicts voltages (the paper's Section 2.3)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from gnn_lse.data.batch import Batch
from gnn_lse.errors import InputError, require
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.physics import Physics
from gnn_lse.models.scaled import ScaledModel
from gnn_lse.tasks.power_flow.prediction import PowerFlowModel, Predictor
from gnn_lse.training.objective import Objective

TERMS = ("data", "p", "q", "v", "slack")
WEIGHTS = ("pq", "v", "slack")
EPSILON = 1e-8
_DEFAULT_WEIGHT = 0.1
_EARLIER_WEIGHT = 0.3
_LEAST_BALANCE = 1e-7  # p.u.; it is added to each balance, so that training turns to the hard scenarios


class CompositeLoss(Objective):
    """The paper's loss, Eq. (5): the error against the labels, plus weighted physics terms.

        L = L_data / s_data + w_pq (L_P / s_P + L_Q / s_Q) + w_v L_V / s_V + w_slack L_S / s_S

    - L_data is the squared error of the standardised outputs, Eq. (3).
    - L_P penalises the active mismatch at PQ and PV buses, and L_Q the reactive mismatch at PQ buses.
    - L_V penalises the distance from the voltage set-point at PV buses.
    - L_S penalises the error of the slack's active power.

    Each scale s is its term's value on the first training batch. `EMALossWeights` moves the weights w.
    The model must be a `ScaledModel`, and the batches must have labels.

    Args:
        weights: The starting weights by name: "pq", "v" and "slack". Zero switches a term off. None gives
            each 0.1.
        penalty: "huber", which is Eq. (4), or "mse".
        huber_delta: The residual at which the Huber penalty turns from quadratic to linear.
        residual_scale: A factor on every physics residual in p.u., before its penalty.

    Attributes:
        scales: (5,) the scales, in the order of `TERMS`. They are zero until the first training batch.
        weights: (3,) the current weights, in the order of `WEIGHTS`.

    Examples:
        >>> CompositeLoss(weights={"pq": 1.0, "v": 0.5, "slack": 0.0}).weights.tolist()
        [1.0, 0.5, 0.0]
    """

    monitor = "val/data"  # unlike the total, it does not change when the weights move

    def __init__(
        self,
        weights: Mapping[str, float] | None = None,
        penalty: str = "huber",
        huber_delta: float = 1.0,
        residual_scale: float = 1.0,
    ) -> None:
        super().__init__()
        if weights is None:
            weights = dict.fromkeys(WEIGHTS, _DEFAULT_WEIGHT)
        _check_terms(weights, penalty, huber_delta, residual_scale)
        self.penalty = penalty
        self.huber_delta = float(huber_delta)
        self.residual_scale = float(residual_scale)
        self.scales: Tensor = nn.Buffer(torch.zeros(len(TERMS), dtype=torch.float64))
        self.weights: Tensor = nn.Buffer(
            torch.tensor([weights[name] for name in WEIGHTS], dtype=torch.float64)
        )

    def measure(self, model: VoltageModel, batch: Batch) -> dict[str, Tensor]:
        """Run `model` on `batch`, and return the five terms before scaling."""
        if not isinstance(model, ScaledModel) or batch.voltage is None:
            raise InputError("CompositeLoss needs a ScaledModel and labelled data. Use MismatchLoss.")
        output = model.scaled_output(batch)
        squared_error = (output - model.scaled_labels(batch.voltage)).square().sum(-1)
        # With no weight on any physics term, those terms are only logged.
        with torch.set_grad_enabled(torch.is_grad_enabled() and bool(self.weights.any())):
            physics_terms = self.physics_terms(model.physics, model.phasors(output, batch), batch)
        return {"data": _mean_over(squared_error.double(), model.physics.is_free), **physics_terms}

    def physics_terms(self, physics: Physics, voltage: Tensor, batch: Batch) -> dict[str, Tensor]:
        """Return L_P, L_Q, L_V and L_S of `voltage`, the (scenarios, buses) phasors predicted for `batch`."""
        assert batch.voltage is not None
        power = physics.injection(voltage, batch.outages, batch.impedance)
        mismatch = power - batch.power
        true_power = physics.injection(batch.voltage, batch.outages, batch.impedance)
        return {
            "p": self._penalise(mismatch.real, physics.is_free),
            "q": self._penalise(mismatch.imag, physics.pq(batch)),
            "v": self._penalise(voltage.abs() - batch.setpoint, physics.pv(batch)),
            "slack": self._penalise(power.real - true_power.real, physics.is_slack),
        }

    def calibrate(self, terms: dict[str, Tensor], mean_over_ranks: Callable[[Tensor], Tensor]) -> None:
        """Take the `terms` of the first training batch as the scales."""
        if not self.scales.any():
            first = torch.stack([terms[name] for name in TERMS]).detach()
            self.scales.copy_(mean_over_ranks(first).clamp(min=EPSILON))

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """Scale and weigh the `terms`. Before any training, each scale counts as 1."""
        scales = torch.where(self.scales > 0, self.scales, 1)
        data, p, q, v, slack = torch.stack([terms[name] for name in TERMS]) / scales
        return data + self.weights @ torch.stack([p + q, v, slack])

    def _penalise(self, residual: Tensor, buses: Tensor) -> Tensor:
        residual = self.residual_scale * residual
        if self.penalty == "mse":
            return _mean_over(residual.square(), buses)
        huber = huber_loss(residual, torch.zeros_like(residual), reduction="none", delta=self.huber_delta)
        return _mean_over(huber, buses)


class MismatchLoss(Objective):
    """The logarithm of the power mismatch. It needs no labels, and suits any model.

    For a `Batch`, the term "mismatch" is the mean of |dP| and |dQ| over the batch's equations, in p.u.

    For graphs and for several grids, it is the geometric mean of the scenarios' power balances, each plus
    1e-7 p.u. A tenfold gain then counts the same on every grid, whatever its size, base MVA or difficulty. If
    the model has several rounds, the term "earlier" is the same mean over the rounds before the last, and its
    logarithm is added with a weight of 0.3.
    """

    monitor = "val/mismatch"

    def __init__(self) -> None:
        super().__init__()
        self._predictor = Predictor()

    def measure(self, model: PowerFlowModel, batch: Any) -> dict[str, Tensor]:
        """Run `model` on `batch`, and return the terms in p.u."""
        if isinstance(model, VoltageModel) and isinstance(batch, Batch):
            return {"mismatch": model.physics.mean_mismatch(model(batch), batch).mean()}
        by_round = (self._predictor.balances(model, batch) + _LEAST_BALANCE).log().mean(dim=1)
        terms = {"mismatch": by_round[-1].exp()}
        if len(by_round) > 1:
            terms["earlier"] = by_round[:-1].mean().exp()
        return terms

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """Return the weighted sum of the logarithms of the `terms`."""
        total = (terms["mismatch"] + torch.finfo(torch.float64).eps).log()
        return total + _EARLIER_WEIGHT * terms["earlier"].log() if "earlier" in terms else total


class UserLoss(Objective):
    """A user's own loss, in the form of an `Objective`.

    Args:
        function: It is called as `function(model, batch)`. It returns a scalar tensor, or a dict of them
            whose sum is the loss, unless one is called "total". A loss of `torch.nn`, such as `L1Loss()`, is
            called instead with the predicted and the true voltages, as (..., 2) real and imaginary parts in
            p.u.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def measure(self, model: Any, batch: Any) -> dict[str, Tensor]:
        """Call the function, and name its terms."""
        if type(self.function).__module__ == nn.L1Loss.__module__:
            labels = batch.voltage if isinstance(batch, Batch) else getattr(batch, "y", None)
            if labels is None:
                raise InputError(f"{type(self.function).__name__} needs labels, and these batches have none.")
            terms = self.function(torch.view_as_real(model(batch)), torch.view_as_real(labels))
        else:
            terms = self.function(model, batch)

        terms = dict(terms) if isinstance(terms, Mapping) else {"loss": terms}
        are_scalars = all(isinstance(term, Tensor) and term.ndim == 0 for term in terms.values())
        if not terms or not are_scalars or any(term.is_complex() for term in terms.values()):
            raise InputError("A loss must return a real scalar tensor, or a dict of them.")
        return terms

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """Return the term that is called "total" if there is one, and otherwise the sum of the `terms`."""
        return terms["total"] if "total" in terms else torch.stack(list(terms.values())).sum()


@dataclass
class LossSettings:
    """The `loss.*` keys of power flow.

    `objective` is "composite" for `CompositeLoss` or "log_mismatch" for `MismatchLoss`, and `adaptive` says
    whether the weights move. The other keys are the arguments of `CompositeLoss` and `EMALossWeights`.
    """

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
        is_known = self.objective in ("composite", "log_mismatch")
        require(is_known, "loss.objective", self.objective, "composite or log_mismatch")
        _check_terms(self.weights, self.penalty, self.huber_delta, self.residual_scale)
        check_weight_update(self.beta, self.ratio, self.max_weight)
        cap = self.max_weight
        starts_below_cap = cap is None or not self.adaptive or cap >= max(self.weights.values())
        require(starts_below_cap, "loss.max_weight", cap, "at least each of loss.weights, or null")

    def build_loss(self) -> Objective:
        """Build the loss that these keys describe."""
        if self.objective == "log_mismatch":
            return MismatchLoss()
        return CompositeLoss(self.weights, self.penalty, self.huber_delta, self.residual_scale)


def check_weight_update(beta: float, ratio: str, max_weight: float | None) -> None:
    """Refuse arguments that `EMALossWeights` cannot use."""
    require(0 <= beta <= 1, "loss.beta", beta, "in [0, 1]")
    require(ratio in ("scaled", "raw"), "loss.ratio", ratio, "scaled or raw")
    require(max_weight is None or max_weight > 0, "loss.max_weight", max_weight, "positive, or null")


def _check_terms(
    weights: Mapping[str, float], penalty: str, huber_delta: float, residual_scale: float
) -> None:
    require(penalty in ("huber", "mse"), "loss.penalty", penalty, "huber or mse")
    require(0 < huber_delta < inf, "loss.huber_delta", huber_delta, "positive")
    require(0 < residual_scale < inf, "loss.residual_scale", residual_scale, "positive")
    require(set(weights) == set(WEIGHTS), "loss.weights", weights, "given for pq, v and slack")
    for name, weight in weights.items():
        require(0 <= weight < inf, f"loss.weights.{name}", weight, "0 or more")


def _mean_over(values: Tensor, buses: Tensor) -> Tensor:
    """The mean of (scenarios, buses) values over the marked buses; zero if there are none."""
    return (values * buses).sum() / buses.expand_as(values).sum().clamp(min=1)
