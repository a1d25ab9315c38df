"""`task=power_flow`: how `train.py` trains and scores a model of the voltages, on one grid or on many."""

import logging
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from typing import Any

from gnn_lse.data.grid_lists import GridLists
from gnn_lse.data.scenario_table import is_scenario_table, scenario_table_digest
from gnn_lse.data.settings import DataSettings
from gnn_lse.data.stored import stored_digest
from gnn_lse.errors import InputError, require
from gnn_lse.evaluation.scores import Scores
from gnn_lse.evaluation.settings import ScoringSettings
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.grid.first_reading import full_fingerprint, without_voltage_devices
from gnn_lse.grid.grid import Grid
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.file import load_model
from gnn_lse.models.scaled import ScaledModel
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.tasks.base import Case, Task
from gnn_lse.tasks.power_flow.callbacks import EMALossWeights
from gnn_lse.tasks.power_flow.data import PowerFlowDataModule
from gnn_lse.tasks.power_flow.loss import LossSettings
from gnn_lse.tasks.power_flow.many_grids.data import ManyGridDataModule
from gnn_lse.tasks.power_flow.many_grids.scores import many_grid_scores
from gnn_lse.tasks.power_flow.module import PowerFlowModule
from gnn_lse.tasks.power_flow.prediction import PowerFlowModel, require_any_grid
from gnn_lse.tasks.power_flow.scoring.scores import power_flow_scores
from gnn_lse.training.fit import FitSettings, LightningParts
from gnn_lse.training.optimizers import accepted_arguments

_log = logging.getLogger(__name__)


class PowerFlowTask(Task):
    """Predict every bus's voltage. `Task` documents the methods."""

    model_classes = (VoltageModel, AnyGridModel)
    data_settings = DataSettings
    loss_settings = LossSettings
    takes_user_loss = True
    takes_many_grids = True

    def training_grid(self, grid: Grid, data_keys: dict[str, Any]) -> Grid:
        if data_keys.get("dispatch") == "opf":  # the form without devices has no costs
            return grid
        return without_voltage_devices(grid)

    def fingerprint(self, case: Case, data: DataSettings) -> str:
        if isinstance(case, GridLists):
            return case.fingerprint()
        if data.path is None and data.dispatch == "fixed":
            return full_fingerprint(case)
        if data.path is None:
            more = problem_of(case).first_digest
        else:
            more = scenario_table_digest(data) if is_scenario_table(data.path) else stored_digest(case, data)
        return sha256((full_fingerprint(case) + more).encode()).hexdigest()

    def check(self, settings: FitSettings, model: PowerFlowModel, case: Case) -> None:
        if isinstance(case, GridLists):
            require_any_grid(type(model), f"model={settings.identity.get('model.name')}")
            settings.data.require_defaults(["path", "dispatch"], "with case=many")
        scaled = isinstance(model, ScaledModel)
        is_composite = settings.loss.objective == "composite" and settings.components.loss is None
        require(scaled or not is_composite, "loss.objective", "composite", "log_mismatch here")
        require(
            settings.data.labels or not scaled,
            "data.labels",
            "false",
            "true: this model is scaled by its labels",
        )

    def check_name(self, settings: FitSettings, name: str) -> None:
        if settings.components.loss is not None:
            return
        loss = settings.loss
        has_physics = loss.objective != "composite" or any(loss.weights.values())
        if name == "gnn_data" and has_physics:
            raise InputError(
                "model=gnn_data trains on data alone, but these loss settings, such as those of "
                "experiment=fixed_weights, add physics. Use model=gnn_pinn, or set another model.name."
            )
        lacks_a_term = has_physics and not all(loss.weights.values())
        is_ablation = loss.penalty != "huber" or not loss.adaptive or lacks_a_term
        if is_ablation and (loss.objective != "composite" or not has_physics):
            _log.warning("warning: %s has no weighted physics terms, so this ablation changes nothing.", name)

    def build(self, settings: FitSettings, model: PowerFlowModel, case: Case) -> LightningParts:
        loss: LossSettings = settings.loss
        objective = loss.build_loss() if settings.components.loss is None else settings.components.loss
        module = PowerFlowModule(model, objective, **settings.module_arguments())
        keys = asdict(settings.data)
        if isinstance(case, GridLists):
            keys = accepted_arguments(ManyGridDataModule, keys)  # it has no labels, and so no cache
            many = ManyGridDataModule(case.train, feeders=case.feeders, run_seed=settings.seed, **keys)
            many.setup()
            return LightningParts(module, many)

        # The data is made here, once, and not by each rank of a distributed run.
        data = PowerFlowDataModule(
            case, run_seed=settings.seed, **accepted_arguments(PowerFlowDataModule, keys)
        )
        data.setup()
        module.prepare_model(data)
        weights = EMALossWeights(loss.beta if loss.adaptive else 1.0, loss.ratio, loss.max_weight)
        has_own_weights = any(isinstance(each, EMALossWeights) for each in settings.components.callbacks)
        return LightningParts(module, data, () if has_own_weights else (weights,))

    def scores(self, settings: ScoringSettings, model_file: Path, case: Case, data: DataSettings) -> Scores:
        if isinstance(case, GridLists):
            return many_grid_scores(settings, model_file, case, data)
        return power_flow_scores(settings, load_model(model_file, case), data)
