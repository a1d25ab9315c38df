"""`task=opf`: how `train.py` trains and scores a warm start for `OPF`."""

from hashlib import sha256
from pathlib import Path

from gnn_lse.data.opf_sampler import OPFDataSettings, OPFSampler
from gnn_lse.data.scenario_table import is_scenario_table, scenario_table_digest
from gnn_lse.data.stored import stored_digest
from gnn_lse.errors import require
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.grid.first_reading import full_fingerprint
from gnn_lse.grid.grid import Grid
from gnn_lse.inference.model_kinds import WARM_START_MODEL
from gnn_lse.models.opf import OPFModel
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.tasks.base import Task
from gnn_lse.tasks.opf.data import OPFDataModule
from gnn_lse.tasks.opf.loss import WarmStartLoss, WarmStartLossSettings
from gnn_lse.tasks.opf.scores import opf_scores
from gnn_lse.training.fit import FitSettings, LightningParts
from gnn_lse.training.module import TrainingModule


class OPFTask(Task):
    """Predict the primal and dual values of the optimum. `Task` documents the methods."""

    model_classes = (OPFModel,)
    data_settings = OPFDataSettings
    loss_settings = WarmStartLossSettings

    def fingerprint(self, grid: Grid, data: OPFDataSettings) -> str:
        table = ""
        if data.path is not None:
            is_table = is_scenario_table(data.path)
            table = scenario_table_digest(data) if is_table else stored_digest(grid, data, "opf")
        return sha256((problem_of(grid).digest + full_fingerprint(grid) + table).encode()).hexdigest()

    def check(self, settings: FitSettings, model: OPFModel, grid: Grid) -> None:
        compiled = model.architecture in WARM_START_MODEL.architectures
        require(compiled, "model._target_", model.architecture, "an opf model that the kernels can run")

    def build(self, settings: FitSettings, model: OPFModel, grid: Grid) -> LightningParts:
        assert isinstance(settings.data, OPFDataSettings)
        data = OPFDataModule(model.layout, OPFSampler(grid, settings.data), settings.seed)
        model.prepare(data.labeller.constants)
        module = TrainingModule(model, WarmStartLoss(settings.loss), **settings.module_arguments())
        return LightningParts(module, data)

    def scores(
        self, settings: ScoringSettings, model_file: Path, grid: Grid, data: OPFDataSettings
    ) -> Scores:
        return opf_scores(settings.evaluation, model_file, grid, data)
