"""One training job in its folder: skip it if finished, resume it if begun, then evaluate."""

import logging
from contextlib import suppress
from dataclasses import asdict
from math import inf, nan
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from gnn_lse.data.grid_lists import GridLists, seen_grids
from gnn_lse.errors import InputError
from gnn_lse.evaluation.stored import DETAILS, ERROR, METRICS, MODEL, read_details, read_metrics
from gnn_lse.experiments.cases import case_of
from gnn_lse.experiments.initial_weights import load_initial_weights, read_initial_model, seen_grids_of
from gnn_lse.experiments.run_files import CHECKPOINT, CONFIG, require_no_users_files
from gnn_lse.experiments.scoring import evaluation_settings, recording_failure, score
from gnn_lse.experiments.sections import Config
from gnn_lse.experiments.settings import (
    defaults,
    dotted,
    fit_settings_of,
    identity,
    model_of,
    resolved,
)
from gnn_lse.experiments.tracking import logger_settings, tracked
from gnn_lse.files import atomic_path
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.file import save_model
from gnn_lse.tasks.registry import task_of
from gnn_lse.training.checkpoint import read_record
from gnn_lse.training.fit import FitSettings, fit
from gnn_lse.training.loggers import is_first_rank

_log = logging.getLogger(__name__)


def run_job(cfg: DictConfig, folder: Path) -> float:
    """Run the job of `cfg` in `folder`. Return its model's validation score, which a sweeper minimises."""
    require_no_users_files(folder, [CONFIG, METRICS, DETAILS, ERROR])
    with recording_failure(folder):
        _run(cfg, folder)
        return _validation_score(folder) if is_first_rank() else nan


def _validation_score(folder: Path) -> float:
    provenance = ModelFile.read(folder / MODEL).provenance
    if "best_score" in provenance:
        return inf if provenance["best_score"] is None else float(provenance["best_score"])
    with suppress(InputError):  # release 0.1 kept it in the checkpoint, and in the history to five digits
        return float(read_record(folder / CHECKPOINT)["best_score"])
    with suppress(InputError):
        history = read_details(folder / DETAILS)["history"]
        return min(
            (value for _, value in history.get("val/data") or history.get("val/mismatch", [])), default=inf
        )
    return inf


def _run(cfg: DictConfig, folder: Path) -> None:
    # Everything is checked before any work.
    config = resolved(cfg)
    evaluation = evaluation_settings(cfg)
    logger_settings(cfg)
    earlier_settings = _begun_with(folder, config)
    _drop_residual_scale_for_old_run(config, earlier_settings)
    task = task_of(config)
    case = case_of(config, earlier_settings.get("grid"))
    model = model_of(config, case)
    fit_settings = fit_settings_of(config, case)
    fit_settings.check()
    task.check(fit_settings, model, case)

    # Work that the folder already holds is skipped or resumed.
    default_keys = defaults(task, type(model))
    training_keys = default_keys | fit_settings.identity
    scored_on = case.unseen_keys() if isinstance(case, GridLists) else {}
    evaluation_keys = dotted(asdict(evaluation)) | dotted(scored_on, "evaluation.")
    trained = _is_trained(folder, training_keys, default_keys)
    if trained and _is_evaluated(folder, training_keys | evaluation_keys, default_keys):
        _log.info("Skipping %s: finished with these settings.", folder)
        return
    resume = None if trained else _checkpoint_to_resume(folder, config, training_keys, default_keys)
    if not trained and resume is None:
        task.check_name(fit_settings, config["model"]["name"])

    seen_before = {}
    if trained:
        seen_before = ModelFile.read(folder / MODEL).provenance.get("seen_grids", {})
    elif config.get("init") is not None:
        initial = read_initial_model(config["init"])
        load_initial_weights(model, initial, config["init"])
        seen_before = seen_grids_of(initial.provenance)
    if isinstance(case, GridLists):
        case.require_unseen(seen_before)

    with atomic_path(folder / CONFIG) as scratch:
        OmegaConf.save(config, scratch)
    (folder / ERROR).unlink(missing_ok=True)
    _announce(config, fit_settings)
    with tracked(cfg, folder) as loggers:
        fit_summary = None
        if not trained:
            fit_summary = fit(
                task.build(fit_settings, model, case), fit_settings, folder / CHECKPOINT, resume, loggers
            )
        if not is_first_rank():
            return
        if fit_summary is None:
            _log.info("Already trained; evaluating %s", folder / MODEL)
        else:
            seen = seen_before | seen_grids(case.train if isinstance(case, GridLists) else [case])
            save_model(
                folder / MODEL, model, _provenance(config, fit_settings) | fit_summary | {"seen_grids": seen}
            )
        score(evaluation, folder / MODEL, folder, case, fit_settings.data, scored_on)


def _announce(config: Config, fit_settings: FitSettings) -> None:
    job = f"{config['model']['name']} on {config['case']['name']}, seed {fit_settings.seed}"
    budget = f"{fit_settings.data.samples} samples, at most {fit_settings.trainer['max_epochs']} epochs"
    if config["budget"] != "paper":
        budget += " (budget=paper has the paper's 50,000 and 500)"
    _log.info("%s. Budget %s: %s.", job, config["budget"], budget)


def _begun_with(folder: Path, config: Config) -> Config:
    """The settings, by dotted key, of the work that this job may continue. Damage is reported later."""
    with suppress(InputError):
        if (folder / MODEL).exists():
            provenance = ModelFile.read(folder / MODEL).provenance
            return identity(provenance.get("config", {}), provenance.get("grid", ""))
    for path in (folder / CHECKPOINT, Path(str(config["ckpt_path"])).expanduser()):
        with suppress(InputError):
            if path.is_file():
                return dict(read_record(path)["settings"])
    return {}


def _drop_residual_scale_for_old_run(config: Config, earlier_settings: Config) -> None:
    """A run of `experiment=paper` from before it scaled its residuals goes on as it began."""
    key = "loss.residual_scale"
    overrides = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    if (
        earlier_settings
        and key not in earlier_settings
        and not any(key in override for override in overrides)
    ):
        config["loss"].pop("residual_scale", None)


def _provenance(config: Config, fit_settings: FitSettings) -> dict[str, Any]:
    names = {"case": config["case"]["name"], "model": config["model"]["name"], "budget": config["budget"]}
    return names | {"seed": fit_settings.seed, "grid": fit_settings.identity["grid"], "config": config}


def _is_trained(folder: Path, training_keys: Config, default_keys: Config) -> bool:
    path = folder / MODEL
    if not path.exists():
        return False
    try:
        provenance = ModelFile.read(path).provenance
    except InputError as error:
        if not (folder / CHECKPOINT).exists():
            raise
        _log.warning("%s Rebuilding it from the checkpoint.", error)
        return False
    if "config" not in provenance:
        raise InputError(
            f"{path} was not written by a training job. It is left as it is: use another folder."
        )
    _refuse_changes(path, default_keys | identity(provenance["config"], provenance["grid"]), training_keys)
    return True


def _is_evaluated(folder: Path, training_keys: Config, default_keys: Config) -> bool:
    try:
        metrics = read_metrics(folder / METRICS)
    except InputError:
        return False
    before = (
        default_keys
        | metrics["settings"]
        | {"seed": metrics["seed"], "grid": metrics["grid"].get("fingerprint")}
    )
    return all(before.get(key) == value for key, value in training_keys.items())


def _checkpoint_to_resume(
    folder: Path, config: Config, training_keys: Config, default_keys: Config
) -> Path | None:
    """The one named, else the folder's own. Both must agree with this job, as the folder's is overwritten."""
    own = [folder / CHECKPOINT] if (folder / CHECKPOINT).exists() else []
    named = [] if config["ckpt_path"] is None else [Path(str(config["ckpt_path"])).expanduser()]
    for path in named + own:
        _refuse_changes(path, default_keys | read_record(path)["settings"], training_keys)
    return next(iter(named + own), None)


def _refuse_changes(source: Path, before: Config, now: Config) -> None:
    """Earlier work is continued or reused only under the settings that began it."""
    keys = sorted(key for key in before | now if before.get(key) != now.get(key))
    if keys:
        changes = "; ".join(f"{key} was {before.get(key)}, is {now.get(key)}" for key in keys[:6])
        raise InputError(
            f"{source} was trained with other settings ({changes}). It is left as it is: "
            "restore those settings, or start afresh in another folder."
        )
