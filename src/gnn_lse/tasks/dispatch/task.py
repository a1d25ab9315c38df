"""`task=dispatch`: how `train.py` trains and scores a model for `Dispatcher`."""

from pathlib import Path

from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.grid.first_reading import full_fingerprint
from gnn_lse.grid.grid import Grid
from gnn_lse.inference.model_kinds import DISPATCH_MODEL
from gnn_lse.models.dispatch import DispatchModel
from gnn_lse.opf.approximate.policy import DispatchPolicy
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.powerflow.solver import Solver
from gnn_lse.tasks.base import Task
from gnn_lse.tasks.dispatch.data import DispatchDataModule, DispatchDataSettings
from gnn_lse.tasks.dispatch.loss import DispatchLoss, DispatchLossSettings
from gnn_lse.tasks.dispatch.scores import dispatch_scores
from gnn_lse.training.fit import FitSettings, LightningParts
from gnn_lse.training.module import TrainingModule

_TRIAL_SCENARIOS = 64


class DispatchTask(Task):
    """Predict generator set-points of low cost. `Task` documents the methods."""

    model_classes = (DispatchModel,)
    data_settings = DispatchDataSettings
    loss_settings = DispatchLossSettings

    def fingerprint(self, grid: Grid, data: DispatchDataSettings) -> str:
        return f"{problem_of(grid).first_digest[:32]}{full_fingerprint(grid)[:32]}"

    def check(self, settings: FitSettings, model: DispatchModel, grid: Grid) -> None:
        compiled = model.architecture in DISPATCH_MODEL.architectures
        require(compiled, "model._target_", model.architecture, "a dispatch model that the kernels can run")

    def build(self, settings: FitSettings, model: DispatchModel, grid: Grid) -> LightningParts:
        assert isinstance(settings.data, DispatchDataSettings)
        sampler = ScenarioSampler(grid, settings.data)
        model.prepare(sampler)
        _require_power_flows(model, sampler)
        module = TrainingModule(model, DispatchLoss(settings.loss, model), **settings.module_arguments())
        return LightningParts(module, DispatchDataModule(sampler, settings.seed))

    def scores(
        self, settings: ScoringSettings, model_file: Path, grid: Grid, data: DispatchDataSettings
    ) -> Scores:
        return dispatch_scores(settings.evaluation, DispatchPolicy.read(model_file, grid), grid, data)


def _require_power_flows(model: DispatchModel, sampler: ScenarioSampler) -> None:
    """A scenario with no power flow has no gradient, so training on only such would learn nothing."""
    tried = model.linearised.controlled(sampler.draw(_TRIAL_SCENARIOS, [sampler.settings.seed], [1]))
    if not Solver(model.grid).solve(tried.pd, tried.qd, tried.pg, tried.vg).converged.any():
        raise InputError(
            f"{model.grid.name}: none of {_TRIAL_SCENARIOS} sampled scenarios has a power flow. Check "
            "data.level_range and data.load_range, which are multiples of the nominal load, as in [0.8,1.1]."
        )
