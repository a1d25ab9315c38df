"""`gnn-lse generate`: make a data set, here or as the jobs of a sweep, under Hydra."""

from omegaconf import DictConfig

from gnn_lse.errors import InputError
from gnn_lse.experiments.hydra_app import run_hydra
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the Hydra overrides `argv`, and return its exit status."""
    if "case=many" in argv:
        raise InputError("A data set has one grid. Generate a set for each grid, in a folder of its own.")
    return run_hydra(_task, "generate", argv)


def _task(cfg: DictConfig) -> None:
    # Imported here, so that help and a misspelt key do not wait for the solvers.
    with collector_paused():
        from gnn_lse.experiments.generate_job import generate_job

    generate_job(cfg)
