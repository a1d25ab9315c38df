"""`gnn-lse evaluate`: score a saved model again, once or as a sweep, under Hydra."""

from omegaconf import DictConfig

from gnn_lse.experiments.hydra_app import run_folder, run_hydra
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the Hydra overrides `argv`, and return its exit status."""
    return run_hydra(_task, "evaluate", argv)


def _task(cfg: DictConfig) -> None:
    # Imported here, so that help and a misspelt key do not wait for torch.
    with collector_paused():
        from gnn_lse.experiments.evaluate_job import evaluate_job

    evaluate_job(cfg, run_folder())
