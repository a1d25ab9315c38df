"""The base class of every loss."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


class Objective(nn.Module):
    """A loss in two stages: `measure` gives named terms, and `total` combines them.

    Each term is logged as `train/NAME` and `val/NAME`, and so is the total.

    Attributes:
        monitor: The logged value whose minimum marks the best epoch.
    """

    monitor: str = "val/total"

    def measure(self, model: Any, batch: Any) -> dict[str, Tensor]:
        """Run `model` on `batch`, and return each term of the loss as a scalar."""
        raise NotImplementedError

    def calibrate(self, terms: dict[str, Tensor], mean_over_ranks: Callable[[Tensor], Tensor]) -> None:
        """See a training batch's `terms` before they are combined.

        `mean_over_ranks` averages a tensor over the processes of a distributed run.
        """

    def total(self, terms: dict[str, Tensor]) -> Tensor:
        """Combine the `terms` that `measure` returned into the scalar to minimise."""
        raise NotImplementedError
