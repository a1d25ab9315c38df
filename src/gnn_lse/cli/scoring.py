"""The end of every job, trained or loaded: evaluate, print, store, log."""

from pathlib import Path

from omegaconf import DictConfig

from gnn_lse.cli.tracking import plain, track_results
from gnn_lse.data.labels import Labelled
from gnn_lse.evaluation.run import evaluate
from gnn_lse.evaluation.settings import Settings
from gnn_lse.evaluation.table import printed
from gnn_lse.grid.grid import Grid


def evaluation_settings(cfg: DictConfig) -> Settings:
    return Settings.of(plain(cfg))


def score(
    settings: Settings, model_file: Path, folder: Path, grid: Grid, known: Labelled, test: Labelled
) -> None:
    print("Evaluating. The first run on a machine also compiles the solver.", flush=True)
    metrics = evaluate(settings, model_file, folder, grid, known, test)
    print(f"\n{printed(metrics)}\nResults are in {folder}", flush=True)
    track_results(folder, model_file)
