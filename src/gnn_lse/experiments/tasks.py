"""What differs between the things that can be learned. A task is one of these classes and a config in
`conf/task/`; jobs, resuming, sweeps, tracking and stored files serve them all."""

from pathlib import Path
from typing import Any, ClassVar

from gnn_lse.data.dataset import DataSettings, build_dataset
from gnn_lse.data.dispatch import DispatchDataSettings
from gnn_lse.data.module import DispatchData, PowerFlowData
from gnn_lse.dispatch.policy import ARCHITECTURES, Policy
from gnn_lse.dispatch.problem import problem_of
from gnn_lse.errors import require
from gnn_lse.evaluation.dispatch import dispatch_scores
from gnn_lse.evaluation.power_flow import power_flow_scores
from gnn_lse.evaluation.run import Scores
from gnn_lse.evaluation.settings import Settings
from gnn_lse.evaluation.stored import DISPATCH, POWER_FLOW
from gnn_lse.grid.grid import Grid, full_fingerprint
from gnn_lse.models.base import Model, VoltageModel
from gnn_lse.models.dispatch import DispatchModel
from gnn_lse.models.file import load_model
from gnn_lse.models.scaled import ScaledModel
from gnn_lse.training.callbacks import MovingWeights
from gnn_lse.training.dispatch_loss import DispatchLoss, PenaltySettings
from gnn_lse.training.fit import Lesson, Plan
from gnn_lse.training.losses import CompositeLoss, LossSettings, MismatchLoss


class Task:
    model_kind: ClassVar[type[Model]]
    data_kind: ClassVar[type[DataSettings]]  # the `data.*` keys
    loss_kind: ClassVar[type]  # the `loss.*` keys

    def fingerprint(self, grid: Grid) -> str:
        """A digest of all in the grid that decides a run."""
        raise NotImplementedError

    def check(self, plan: Plan, model: Any) -> None:
        """Refuse, before any work, what could not finish."""
        raise NotImplementedError

    def lesson(self, plan: Plan, model: Any) -> Lesson:
        """Make the data, and prepare the model for it."""
        raise NotImplementedError

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: Any) -> Scores:
        raise NotImplementedError


class PowerFlowTask(Task):
    model_kind, data_kind, loss_kind = VoltageModel, DataSettings, LossSettings

    def fingerprint(self, grid: Grid) -> str:
        return full_fingerprint(grid)

    def check(self, plan: Plan, model: VoltageModel) -> None:
        scaled = isinstance(model, ScaledModel)
        require(
            scaled or plan.loss.objective != "composite", "loss.objective", "composite", "log_mismatch here"
        )
        require(
            plan.data.labels or not scaled, "data.labels", "false", "true: this model is scaled by its labels"
        )

    def lesson(self, plan: Plan, model: VoltageModel) -> Lesson:
        data = PowerFlowData(build_dataset(model.grid, plan.data), plan.data.batch_size, plan.seed)
        model.prepare(data.train)
        if plan.loss.objective == "composite":
            return Lesson(data, CompositeLoss(plan.loss), (MovingWeights(),))
        return Lesson(data, MismatchLoss())

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: DataSettings) -> Scores:
        return power_flow_scores(settings, load_model(model_file, grid), data)


class DispatchTask(Task):
    model_kind, data_kind, loss_kind = DispatchModel, DispatchDataSettings, PenaltySettings

    def fingerprint(self, grid: Grid) -> str:
        return f"{problem_of(grid).digest[:32]}{full_fingerprint(grid)[:32]}"

    def check(self, plan: Plan, model: DispatchModel) -> None:
        compiled = model.architecture in ARCHITECTURES
        require(compiled, "model._target_", model.architecture, "a dispatch model that the kernels can run")

    def lesson(self, plan: Plan, model: DispatchModel) -> Lesson:
        assert isinstance(plan.data, DispatchDataSettings)
        data = DispatchData(model.grid, plan.data, plan.seed)
        model.prepare(data.sampler)
        return Lesson(data, DispatchLoss(plan.loss, model))

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: DispatchDataSettings) -> Scores:
        return dispatch_scores(settings.evaluation, Policy.read(model_file, grid), grid, data)


TASKS: dict[str, Task] = {POWER_FLOW: PowerFlowTask(), DISPATCH: DispatchTask()}


def task_of(config: dict[str, Any]) -> Task:
    name = config.get("task", POWER_FLOW)
    require(isinstance(name, str) and name in TASKS, "task", name, " or ".join(TASKS))
    return TASKS[name]
