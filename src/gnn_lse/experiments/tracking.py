"""The `logger` config group."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from gnn_lse.errors import require
from gnn_lse.training.loggers import is_first_rank, loggers

_open_run: ContextVar[Any] = ContextVar("open W&B run", default=None)


def plain(cfg: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))


@contextmanager
def tracked(cfg: DictConfig, folder: Path, origin: Mapping[str, Any] | None = None) -> Iterator[list[Any]]:
    """Yield Lightning's loggers for one job. `origin` is the provenance of a model that is only evaluated."""
    require(cfg.logger.name in ("csv", "wandb"), "logger.name", cfg.logger.name, "csv or wandb")
    if cfg.logger.name == "csv" or not is_first_rank():
        yield loggers(folder)
        return

    from gnn_lse.report.wandb_run import wandb_run  # takes a second to import

    hydra, config = HydraConfig.get(), plain(cfg)
    if origin:
        case, model, config = origin["case"], origin["model"], origin["config"] | config
    else:
        case, model = hydra.runtime.choices["case"], hydra.runtime.choices["model"]
        case = Path(cfg.case.path).stem if cfg.case.get("path") else case
    overrides = [text for text in hydra.overrides.task if not text.lstrip("+").startswith("logger")]
    name, job_type = " ".join(overrides) or "defaults", "evaluate" if origin else "train"
    with wandb_run(config["logger"], folder, config, name, f"{case}-{model}", job_type) as run:
        token = _open_run.set(run)
        try:
            yield loggers(folder, run)
        finally:
            _open_run.reset(token)


def track_results(folder: Path, model_file: Path) -> None:
    if (run := _open_run.get()) is not None:
        from gnn_lse.report.wandb_run import log_results

        log_results(run, folder, model_file)
