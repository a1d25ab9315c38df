"""The objective of a learned start: to be near the optimum, and to know how near."""

from dataclasses import dataclass
from math import inf

from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from gnn_lse.data.batch import Examples
from gnn_lse.errors import require
from gnn_lse.models.opf import OPFModel
from gnn_lse.training.objective import Objective

_LEAST_ERROR = 1e-4
_DOUBT_WEIGHT = 1e-2


@dataclass
class StartSettings:
    """The `loss.*` keys of the opf task."""

    huber_delta: float

    def __post_init__(self) -> None:
        require(0 < self.huber_delta < inf, "loss.huber_delta", self.huber_delta, "positive")


class StartLoss(Objective):
    """L = Huber(error) + a little of |error| / s - log(|error| / s), which makes s the expected |error|."""

    monitor = "val/error"

    def __init__(self, settings: StartSettings) -> None:
        super().__init__()
        self.settings = settings

    def measure(self, model: OPFModel, batch: Examples) -> dict[str, Tensor]:
        predicted, own_doubt = model(batch.features.float()).float().split(batch.targets.shape[1], dim=1)
        error = (predicted.detach() - batch.targets).abs_().add_(_LEAST_ERROR)
        doubt = model.weights["doubt"]
        ratio = (error @ (-doubt).exp()) * (-own_doubt[:, 0]).exp() / len(doubt)  # as a product, for speed
        return {
            "error": smooth_l1_loss(predicted, batch.targets, beta=self.settings.huber_delta),
            "doubt": ratio.mean() + doubt.mean() + own_doubt.mean() - error.log().mean(),
        }

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        return terms["error"] + _DOUBT_WEIGHT * terms["doubt"]
