"""The `logger` config group."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from gnn_lse.errors import require
from gnn_lse.experiments.sections import section
from gnn_lse.io.cases.load import case_name
from gnn_lse.training.loggers import build_loggers, is_first_rank

_open_run: ContextVar[Any] = ContextVar("open W&B run", default=None)


@dataclass
class LoggerSettings:
    """The `logger.*` keys."""

    name: str
    project: str | None = "gnn-lse"
    entity: str | None = None
    tags: list[str] = field(default_factory=list)
    offline: bool = False

    def __post_init__(self) -> None:
        require(self.name in ("csv", "wandb"), "logger.name", self.name, "csv or wandb")


def logger_settings(cfg: DictConfig) -> LoggerSettings:
    """Return the checked `logger.*` keys of `cfg`."""
    config = plain(cfg)
    if isinstance(keys := config["logger"], dict) and not isinstance(tags := keys.get("tags", []), list):
        keys["tags"] = [] if tags is None else [tags]  # one tag needs no brackets
    return section(config, "logger", LoggerSettings)


def plain(cfg: DictConfig) -> dict[str, Any]:
    """Return `cfg` as dicts and lists, with its interpolations resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))


@contextmanager
def tracked(cfg: DictConfig, folder: Path, origin: Mapping[str, Any] | None = None) -> Iterator[list[Any]]:
    """Yield Lightning's loggers for one job. `origin` is the provenance of a model that is only evaluated."""
    options = logger_settings(cfg)
    if options.name == "csv" or not is_first_rank():
        yield build_loggers(folder)
        return

    from gnn_lse.report.runs.wandb_run import wandb_run  # takes a second to import

    hydra = HydraConfig.get()
    config = plain(cfg)
    if origin:
        case = origin["case"]
        model = origin["model"]
        config = origin["config"] | config
    else:
        case = hydra.runtime.choices["case"]
        model = hydra.runtime.choices["model"]
        case = case_name(str(cfg.case.path)) if cfg.case.get("path") else case
    overrides = [text for text in hydra.overrides.task if not text.lstrip("+").startswith("logger")]
    name = " ".join(overrides) or "defaults"
    job_type = "evaluate" if origin else "train"
    with wandb_run(asdict(options), folder, config, name, f"{case}-{model}", job_type) as run:
        token = _open_run.set(run)
        try:
            yield build_loggers(folder, run)
        finally:
            _open_run.reset(token)


def track_results(folder: Path, model_file: Path) -> None:
    """Send the results in `folder` and the `model_file` to the job's W&B run, if it has one."""
    if (run := _open_run.get()) is not None:
        from gnn_lse.report.runs.wandb_run import log_results

        log_results(run, folder, model_file)
