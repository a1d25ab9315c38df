"""The objective of a learned start: to be near the optimum, and to know how near."""

from dataclasses import dataclass
from math import inf

from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from gnn_lse.errors import require
from gnn_lse.inference.model_kinds import ERROR_ESTIMATE_KEY
from gnn_lse.models.opf import OPFModel
from gnn_lse.tasks.opf.data import FeatureBatch
from gnn_lse.training.objective import Objective

_LEAST_ERROR = 1e-4
_ESTIMATE_WEIGHT = 1e-2


@dataclass
class WarmStartLossSettings:
    """The `loss.*` keys of the opf task."""

    huber_delta: float

    def __post_init__(self) -> None:
        require(0 < self.huber_delta < inf, "loss.huber_delta", self.huber_delta, "positive")


class WarmStartLoss(Objective):
    """The Huber loss of the predicted optimum, plus a small term that trains the model's error estimate s.

    That term is |error| / s - log(|error| / s), which is least where s is the expected |error|.

    Args:
        settings: The `loss.*` keys.
    """

    monitor = "val/error"

    def __init__(self, settings: WarmStartLossSettings) -> None:
        super().__init__()
        self.settings = settings

    def measure(self, model: OPFModel, batch: FeatureBatch) -> dict[str, Tensor]:
        predicted, scenario_estimate = (
            model(batch.features.float()).float().split(batch.targets.shape[1], dim=1)
        )
        error = (predicted.detach() - batch.targets).abs_().add_(_LEAST_ERROR)
        target_estimate = model.error_estimate
        ratio = (
            (error @ (-target_estimate).exp()) * (-scenario_estimate[:, 0]).exp() / len(target_estimate)
        )  # as a product, for speed
        return {
            "error": smooth_l1_loss(predicted, batch.targets, beta=self.settings.huber_delta),
            ERROR_ESTIMATE_KEY: ratio.mean()
            + target_estimate.mean()
            + scenario_estimate.mean()
            - error.log().mean(),
        }

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        return terms["error"] + _ESTIMATE_WEIGHT * terms[ERROR_ESTIMATE_KEY]
