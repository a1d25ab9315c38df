"""What differs between the things that can be learned. A task is one of these classes and a config in
`conf/task/`; jobs, resuming, sweeps, tracking and stored files serve them all."""

import logging
from hashlib import sha256
from pathlib import Path
from typing import Any, ClassVar

from gnn_lse.data.datakit import datakit_digest
from gnn_lse.data.module import DispatchData, OPFData, PowerFlowData
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.data.scenario_table import is_scenario_table, scenario_table_digest
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.run import Scores
from gnn_lse.evaluation.settings import Settings
from gnn_lse.evaluation.stored import DISPATCH, OPF, POWER_FLOW
from gnn_lse.grid.first_reading import full_fingerprint
from gnn_lse.grid.grid import Grid
from gnn_lse.models.base import Model, VoltageModel
from gnn_lse.models.dispatch import DispatchModel
from gnn_lse.models.file import load_model
from gnn_lse.models.opf import OPFModel
from gnn_lse.models.scaled import ScaledModel
from gnn_lse.opf.approximate.policy import ARCHITECTURES, DispatchPolicy
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.warm_start import space
from gnn_lse.powerflow.solver import Solver
from gnn_lse.tasks.dispatch.data import DispatchDataSettings
from gnn_lse.tasks.dispatch.loss import DispatchLoss, PenaltySettings
from gnn_lse.tasks.dispatch.scores import dispatch_scores
from gnn_lse.tasks.opf.data import OPFDataSettings, OPFSampler
from gnn_lse.tasks.opf.loss import StartLoss, StartSettings
from gnn_lse.tasks.opf.scores import opf_scores
from gnn_lse.tasks.power_flow.callbacks import EMALossWeights
from gnn_lse.tasks.power_flow.dataset import build_dataset
from gnn_lse.tasks.power_flow.loss import CompositeLoss, LossSettings, MismatchLoss
from gnn_lse.tasks.power_flow.scores import power_flow_scores
from gnn_lse.training.fit import FitSettings, Lesson

_log = logging.getLogger(__name__)
_TRIED = 64


class Task:
    model_kind: ClassVar[type[Model]]
    data_kind: ClassVar[type[DataSettings]]  # the `data.*` keys
    loss_kind: ClassVar[type]  # the `loss.*` keys

    def fingerprint(self, grid: Grid, data: DataSettings) -> str:
        """A digest of all in the grid, and in any stored data, that decides a run."""
        raise NotImplementedError

    def check(self, plan: FitSettings, model: Any) -> None:
        """Refuse, before any work, what could not finish."""
        raise NotImplementedError

    def check_name(self, plan: FitSettings, name: str) -> None:
        """Before a new run: would its label promise something that its settings do not do?"""

    def lesson(self, plan: FitSettings, model: Any) -> Lesson:
        """Make the data, and prepare the model for it."""
        raise NotImplementedError

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: Any) -> Scores:
        raise NotImplementedError


class PowerFlowTask(Task):
    model_kind = VoltageModel
    data_kind = DataSettings
    loss_kind = LossSettings

    def fingerprint(self, grid: Grid, data: DataSettings) -> str:
        if data.path is None and data.dispatch == "fixed":
            return full_fingerprint(grid)
        digest = scenario_table_digest if is_scenario_table(data.path) else datakit_digest
        more = problem_of(grid).first_digest if data.path is None else digest(data)
        return sha256((full_fingerprint(grid) + more).encode()).hexdigest()

    def check(self, plan: FitSettings, model: VoltageModel) -> None:
        scaled = isinstance(model, ScaledModel)
        require(
            scaled or plan.loss.objective != "composite", "loss.objective", "composite", "log_mismatch here"
        )
        require(
            plan.data.labels or not scaled, "data.labels", "false", "true: this model is scaled by its labels"
        )

    def check_name(self, plan: FitSettings, name: str) -> None:
        loss = plan.loss
        physics = loss.objective != "composite" or any(loss.weights.values())
        if name == "gnn_data" and physics:
            raise InputError(
                "model=gnn_data trains on data alone, but these loss settings, such as those of "
                "experiment=fixed_weights, add physics. Use model=gnn_pinn, or set another model.name."
            )
        ablated = loss.penalty != "huber" or not loss.adaptive or (physics and not all(loss.weights.values()))
        if ablated and (loss.objective != "composite" or not physics):
            _log.warning("warning: %s has no weighted physics terms, so this ablation changes nothing.", name)

    def lesson(self, plan: FitSettings, model: VoltageModel) -> Lesson:
        data = PowerFlowData(build_dataset(model.grid, plan.data), plan.data.batch_size, plan.seed)
        model.prepare(data.train)
        if plan.loss.objective == "composite":
            return Lesson(data, CompositeLoss(plan.loss), (EMALossWeights(),))
        return Lesson(data, MismatchLoss())

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: DataSettings) -> Scores:
        return power_flow_scores(settings, load_model(model_file, grid), data)


class DispatchTask(Task):
    model_kind = DispatchModel
    data_kind = DispatchDataSettings
    loss_kind = PenaltySettings

    def fingerprint(self, grid: Grid, data: DataSettings) -> str:
        return f"{problem_of(grid).first_digest[:32]}{full_fingerprint(grid)[:32]}"

    def check(self, plan: FitSettings, model: DispatchModel) -> None:
        compiled = model.architecture in ARCHITECTURES
        require(compiled, "model._target_", model.architecture, "a dispatch model that the kernels can run")

    def lesson(self, plan: FitSettings, model: DispatchModel) -> Lesson:
        assert isinstance(plan.data, DispatchDataSettings)
        data = DispatchData(model.grid, plan.data, plan.seed)
        model.prepare(data.sampler)
        _require_power_flows(model, data.sampler)
        return Lesson(data, DispatchLoss(plan.loss, model))

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: DispatchDataSettings) -> Scores:
        return dispatch_scores(settings.evaluation, DispatchPolicy.read(model_file, grid), grid, data)


def _require_power_flows(model: DispatchModel, sampler: ScenarioSampler) -> None:
    """A scenario with no power flow has no gradient, so training on only such would learn nothing."""
    tried = model.linearised.controlled(sampler.draw(_TRIED, [sampler.settings.seed], [1]))
    if not Solver(model.grid).solve(tried.pd, tried.qd, tried.pg, tried.vg).converged.any():
        raise InputError(
            f"{model.grid.name}: none of {_TRIED} sampled scenarios has a power flow. Check data.level_range "
            "and data.load_range, which are multiples of the nominal load, as in [0.8,1.1]."
        )


class OPFTask(Task):
    model_kind = OPFModel
    data_kind = OPFDataSettings
    loss_kind = StartSettings

    def fingerprint(self, grid: Grid, data: DataSettings) -> str:
        table = "" if data.path is None else scenario_table_digest(data)
        return sha256((problem_of(grid).digest + full_fingerprint(grid) + table).encode()).hexdigest()

    def check(self, plan: FitSettings, model: OPFModel) -> None:
        compiled = model.architecture in space.ARCHITECTURES
        require(compiled, "model._target_", model.architecture, "an opf model that the kernels can run")

    def lesson(self, plan: FitSettings, model: OPFModel) -> Lesson:
        data = OPFData(model.space, OPFSampler(model.grid, plan.data), plan.seed)
        model.prepare(data.labeller.constants)
        return Lesson(data, StartLoss(plan.loss))

    def scores(self, settings: Settings, model_file: Path, grid: Grid, data: OPFDataSettings) -> Scores:
        return opf_scores(settings.evaluation, model_file, grid, data)


TASKS: dict[str, Task] = {POWER_FLOW: PowerFlowTask(), DISPATCH: DispatchTask(), OPF: OPFTask()}


def task_of(config: dict[str, Any]) -> Task:
    name = config.get("task", POWER_FLOW)
    require(isinstance(name, str) and name in TASKS, "task", name, " or ".join(TASKS))
    return TASKS[name]
