"""The end of every job, trained or loaded: evaluate, print, store, log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import DictConfig

from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError
from gnn_lse.evaluation.scores import store_scores
from gnn_lse.evaluation.settings import EvaluationSettings, RefineSettings, ScoringSettings
from gnn_lse.evaluation.stored import ERROR, METRICS
from gnn_lse.experiments.run_files import STOPPED
from gnn_lse.experiments.sections import Config, section
from gnn_lse.experiments.settings import defaults, dotted, identity
from gnn_lse.experiments.tracking import plain, track_results
from gnn_lse.graphs.model import ANY_GRID_CLASSES
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models.base import MODEL_CLASSES
from gnn_lse.report.runs.terminal import results_text
from gnn_lse.tasks.base import Case
from gnn_lse.tasks.registry import task_of

_log = logging.getLogger(__name__)


@contextmanager
def recording_failure(folder: Path) -> Iterator[None]:
    """A sweep goes on to its next job and raises only the first failure, so each is told and stored here."""
    try:
        yield
    except Exception as error:
        if not (folder / METRICS).exists():
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            with suppress(OSError):
                (folder / ERROR).write_text(" ".join(cause.split()) + "\n", encoding="utf-8")
        _log.error("%s: %s", STOPPED, folder)
        raise


def evaluation_settings(cfg: DictConfig) -> ScoringSettings:
    """Return the checked `refine.*` and `evaluation.*` keys of `cfg`."""
    config = plain(cfg)
    # One name needs no brackets, so that `evaluation.suites=heavy,n1` can be swept.
    for group, key in (("refine", "methods"), ("evaluation", "suites")):
        if isinstance(config[group], dict) and isinstance(config[group].get(key), str):
            config[group][key] = [config[group][key]]
    return ScoringSettings(
        section(config, "refine", RefineSettings), section(config, "evaluation", EvaluationSettings)
    )


def score(
    settings: ScoringSettings,
    model_file: Path,
    folder: Path,
    case: Case,
    data: DataSettings,
    scored_on: Config | None = None,
) -> None:
    """Evaluate a model, print the table, and store and log the results.

    Args:
        settings: Which suites and methods to run.
        model_file: The model.
        folder: The job's folder.
        case: The grid or the grids of the suites.
        data: How their scenarios are drawn.
        scored_on: Any unseen grids, and any keys in which `data` is not training's. They set the results
            apart in a report.
    """
    print("Evaluating.", flush=True)
    stored = ModelFile.read(model_file)
    origin = stored.provenance
    task = task_of(origin["config"])
    trained_with = identity(origin["config"], origin["grid"]) | dotted(scored_on or {}, "evaluation.")
    scores = task.scores(settings, model_file, case, data)
    unstated = defaults(task, (MODEL_CLASSES | ANY_GRID_CLASSES)[stored.architecture])
    metrics = store_scores(scores, settings, model_file, trained_with, unstated, folder)
    print(f"\n{results_text(metrics)}\nResults are in {folder}", flush=True)
    track_results(folder, model_file)
