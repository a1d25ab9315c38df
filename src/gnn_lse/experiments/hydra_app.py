"""Running a command under Hydra, with errors as one message."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gnn_lse.errors import InputError
from gnn_lse.experiments.slurm import array_for_each_shape
from gnn_lse.experiments.spinning import spin_settings

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout holds it at the top.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
# Keys that change how a job runs, not what it finds.
OPERATIONAL = (
    "ckpt_path",
    "data.cache_dir",
    "data.workers",
    "launcher",
    "logger",
    "trainer.accelerator",
    "trainer.enable_progress_bar",
    "trainer.log_every_n_steps",
    "trainer.profiler",
    "trainer.strategy",
)
_LONGEST_NAME = 120


def is_operational(key: str) -> bool:
    """Tell whether the dotted `key` changes only how a job runs, and not what it finds."""
    return any(key == name or key.startswith(f"{name}.") for name in OPERATIONAL)


def job_folder(overrides: Iterable[str]) -> str:
    """A job's folder name, whatever the order of its overrides. It needs no quotes in a later override."""
    kept = sorted(item for item in overrides if not is_operational(item.lstrip("+~").partition("=")[0]))
    name = "_".join(item.replace("=", "-", 1) for item in kept) or "default"
    safe = re.sub(r"[^\w.+-]+", "-", name, flags=re.ASCII)[:_LONGEST_NAME]
    return name if safe == name else f"{safe.strip('-')}_{sha256(name.encode()).hexdigest()[:8]}"


OmegaConf.register_new_resolver("job_folder", job_folder, replace=True)


def run_hydra(task: Callable[[DictConfig], object], config_name: str, argv: list[str]) -> int:
    """Run `task` once, or for each job of a sweep. Launchers need it to be a module-level function."""
    # Hydra's parser refuses a flag between overrides, as in `case=ieee118 -m seed=1,2`.
    ordered = sorted(argv, key=lambda item: item.startswith("-") or not ("=" in item or item.startswith("~")))
    with _process_set_up_for_hydra(ordered), array_for_each_shape():
        try:
            hydra.main(str(CONFIG_DIR), config_name, version_base="1.3")(task)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_missing_task(error, argv) or _explained(error)) from None
        except ValueError as error:  # how `logging` reports that the job's log cannot be opened
            if not isinstance(error.__cause__, OSError):
                raise
            raise InputError(f"Cannot write to the output folder: {error.__cause__}") from None
    return 0


@contextmanager
def _process_set_up_for_hydra(arguments: list[str]) -> Iterator[None]:
    """Set what Hydra reads from the process, and restore it afterwards."""
    # With HYDRA_FULL_ERROR, Hydra passes an exception on instead of printing its traceback.
    variables = {"HYDRA_FULL_ERROR": "1", **spin_settings()}
    usual_argv = sys.argv
    usual_environment = dict(os.environ)
    usually_raises = logging.raiseExceptions

    sys.argv = [sys.argv[0], *arguments]  # `hydra.main` takes its arguments from nowhere else
    os.environ.update(variables)
    logging.raiseExceptions = False  # on a full disk, each line would print a traceback
    try:
        yield
    finally:
        sys.argv = usual_argv
        logging.raiseExceptions = usually_raises
        for name in os.environ.keys() - usual_environment.keys():  # Lightning and W&B add some too
            del os.environ[name]
        os.environ.update(usual_environment)


def run_folder() -> Path:
    """The folder of the job that is running."""
    return Path(HydraConfig.get().runtime.output_dir)


def _missing_task(error: Exception, argv: list[str]) -> str | None:
    """Hydra first composes a sweep's config without the swept `model`, so with the default task's keys."""
    key = re.search(r"Could not (?:override|append to config. An item is already at) '([\w.]+)'", str(error))
    models = next((item.removeprefix("model=") for item in argv if item.startswith("model=")), "")
    if key is None or "," not in models or any(item.startswith("task=") for item in argv):
        return None
    for path in sorted(CONFIG_DIR.glob("task/*.yaml")):
        if all(name.endswith(f"_{path.stem}") for name in models.split(",")) and (
            OmegaConf.select(OmegaConf.load(path), key[1]) is not None
        ):
            return f"To set {key[1]} in a sweep over model, add task={path.stem}, and put no + before it."
    return None


def _explained(error: Exception) -> str:
    message = str(error).partition("Config search path:")[0].partition("    full_key")[0].strip()
    if isinstance(error, MissingConfigException) and "hydra/launcher" in message:
        return f"{message.splitlines()[0]}. Install the launcher: gnn-lse[joblib] or gnn-lse[slurm]."
    return message or type(error).__name__
