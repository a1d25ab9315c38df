"""One job of `gnn-lse generate`: check its config, and make its share of a data set."""

import logging
from pathlib import Path
from typing import cast

from omegaconf import DictConfig, OmegaConf

from gnn_lse.data.opf_sampler import OPFDataSettings
from gnn_lse.data.settings import DataSettings
from gnn_lse.datasets.generate import generate_set
from gnn_lse.errors import InputError, require
from gnn_lse.experiments.sections import Config, refuse_unknown, section
from gnn_lse.io.cases.load import load_case

_SETTINGS_OF_TASK = {"power_flow": DataSettings, "opf": OPFDataSettings}
_KEYS = ("out", "job", "jobs", "task", "case", "data", "budget")
_TRAINING_KEYS = ("loss", "optimizer", "trainer")  # the tasks and budgets bring them along
_log = logging.getLogger(__name__)


def generate_job(cfg: DictConfig) -> None:
    """Make the shards that `cfg` asks for."""
    for key in sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"{key} needs a value: add {key}=... to the command.")
    config = cast(Config, OmegaConf.to_container(cfg, resolve=True))
    refuse_unknown("", config, (*_KEYS, *_TRAINING_KEYS), " of generate")
    refuse_unknown("case.", config["case"], ("name", "path"))
    task, job, jobs = config["task"], config["job"], config["jobs"]
    require(task in _SETTINGS_OF_TASK, "task", task, "power_flow or opf")
    require(type(jobs) is int and jobs >= 1, "jobs", jobs, "a whole number, at least 1")
    require(type(job) is int and 0 <= job < jobs, "job", job, f"from 0 to {jobs - 1}, since jobs={jobs}")
    require(config["out"] not in (None, ""), "out", config["out"], "a folder")

    # The compiled solvers make every label, and they agree with PYPOWER to its tolerance.
    data = config["data"] | {"labeller": DataSettings.labeller}
    if task == "power_flow":
        unseen_share = data.pop("unseen_share", 0)
        require(unseen_share == 0, "data.unseen_share", unseen_share, "0 with task=power_flow")
    settings = section({"data": data}, "data", _SETTINGS_OF_TASK[task])
    settings.require_defaults(["path", "labels"], "here, since generate draws and solves every scenario")
    case = config["case"]["path"] or config["case"]["name"]
    if case is None:
        raise InputError("The case has no grid: name a bundled one, or add case=file case.path=FILE.")
    grid = load_case(Path(str(case)).expanduser() if config["case"]["path"] else str(case))

    folder = Path(str(config["out"])).expanduser()
    manifest = generate_set(grid, settings, folder, job, jobs)
    if manifest.unsolved is None:
        _log.info(
            "Job %d of %d has made its shards in %s. The last job will finish the set.", job, jobs, folder
        )
        return
    sizes = ", ".join(f"{end - first:,} {split}" for split, (first, end) in manifest.splits.items())
    _log.info("%s holds %s scenarios of %s: %s.", folder, f"{manifest.scenarios:,}", grid.name, sizes)
    if manifest.unsolved:
        _log.info("%s more were drawn and replaced, since they had no solution.", f"{manifest.unsolved:,}")
