"""What a task supplies to a training job."""

from pathlib import Path
from typing import Any, ClassVar

from torch import nn

from gnn_lse.data.grid_lists import GridLists
from gnn_lse.data.settings import DataSettings
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.grid.grid import Grid
from gnn_lse.training.fit import FitSettings, LightningParts

Case = Grid | GridLists  # what a job's `case` keys name


class Task:
    """A task is a subclass of this, a config in `conf/task/`, and a `TaskReport` in its `report` module.

    A job calls the methods in the order in which they stand here.

    Attributes:
        model_classes: The base classes of the task's models.
        data_settings: The dataclass of its `data.*` keys.
        loss_settings: The dataclass of its `loss.*` keys.
        takes_user_loss: Whether `+loss._target_` may replace its loss.
        takes_many_grids: Whether its methods take a `GridLists` as the case. Otherwise that is one `Grid`.
    """

    model_classes: ClassVar[tuple[type[nn.Module], ...]]
    data_settings: ClassVar[type[DataSettings]]
    loss_settings: ClassVar[type]
    takes_user_loss: ClassVar[bool] = False
    takes_many_grids: ClassVar[bool] = False

    def training_grid(self, grid: Grid, data_keys: dict[str, Any]) -> Grid:
        """Return the form of the case's `grid` to train on. `data_keys` are not checked yet."""
        return grid

    def fingerprint(self, case: Any, data: Any, /) -> str:
        """Return a digest of all in `case`, and in any stored data that `data` names, that decides a run."""
        raise NotImplementedError

    def check(self, settings: FitSettings, model: Any, case: Any, /) -> None:
        """Refuse, before any work, `settings` with which `model` could not be trained."""
        raise NotImplementedError

    def check_name(self, settings: FitSettings, name: str) -> None:
        """Before a new run, refuse a model `name` that promises what the `settings` do not do."""

    def build(self, settings: FitSettings, model: Any, case: Any, /) -> LightningParts:
        """Make the data of `case`, prepare `model` for it, and wrap both for Lightning."""
        raise NotImplementedError

    def scores(self, settings: ScoringSettings, model_file: Path, case: Any, data: Any, /) -> Scores:
        """Score the model in `model_file` beside the methods that use no learning."""
        raise NotImplementedError
