"""The `case.*` keys: one grid, or lists of grids."""

from pathlib import Path

from gnn_lse.data.grid_lists import GridLists, expand_grid_names, load_listed_grid
from gnn_lse.data.scenario_table import is_scenario_table, read_scenario_table
from gnn_lse.errors import InputError, require
from gnn_lse.experiments.sections import Config
from gnn_lse.grid.bundled import BUNDLED_NAMES
from gnn_lse.grid.first_reading import grid_for_stored_run
from gnn_lse.grid.grid import Grid, refuse_voltage_devices
from gnn_lse.io.cases.load import case_name, load_case
from gnn_lse.tasks.base import Case
from gnn_lse.tasks.registry import task_of


def has_many_grids(config: Config) -> bool:
    """Tell whether `config` is of `case=many`."""
    return "train" in config["case"]


def case_keys(config: Config) -> tuple[str, ...]:
    """Return the `case.*` keys that `config` may have."""
    is_many = isinstance(config["case"], dict) and has_many_grids(config)
    return ("name", "path", "train", "feeders", "unseen") if is_many else ("name", "path")


def resolve_case(config: Config) -> None:
    """Make the paths in the `case.*` keys absolute, expand their patterns, and give the case a name."""
    case = config["case"]
    if has_many_grids(config):
        require(
            case["path"] is None, "case.path", case["path"], "null with case=many; list files in case.train"
        )
        require(case["name"] not in BUNDLED_NAMES, "case", case["name"], "many, since case.train is given")
        for key in ("train", "unseen"):
            case[key] = expand_grid_names(f"case.{key}", case.get(key) or [])
        feeders = case.setdefault("feeders", 0)
        require(type(feeders) is int and feeders >= 0, "case.feeders", feeders, "a whole number, 0 or more")
        require(bool(case["train"] or (feeders and case["unseen"])), "case.train", "[]", "at least one grid")
        case["name"] = str(case["name"])
    elif case["path"] is not None:
        case["path"] = absolute(case["path"])
        case["name"] = case_name(case["path"]) if case["name"] is None else str(case["name"])
    elif case["name"] is None:
        raise InputError("The case has no grid: case=file needs case.path, and case=datakit needs data.path.")


def absolute(path: object) -> str:
    """Return `path` as an absolute one, with any ~ expanded."""
    return str(Path(str(path)).expanduser().absolute())


def grid_of(config: Config) -> Grid:
    """Load the one grid of `config`, with the units that a table at `data.path` puts into service."""
    grid = load_case(config["case"]["path"] or config["case"]["name"])
    path = _data_keys(config).get("path")
    return read_scenario_table(grid, str(path))[0] if is_scenario_table(path) else grid


def case_of(config: Config, stored_fingerprint: object = None) -> Case:
    """Return the grid or the grids to train or evaluate on.

    Args:
        config: The resolved config.
        stored_fingerprint: That of the run which this job continues. A run of an early release goes on with
            the grid as that release read it.
    """
    if not has_many_grids(config):
        return _trainable(config, grid_for_stored_run(grid_of(config), stored_fingerprint))
    if not task_of(config).takes_many_grids:
        raise InputError(
            f"A model of task={config['task']} is tied to one grid's buses and generators, so it cannot "
            "train on case=many. Use model=gnn_global, or choose one case."
        )
    case = config["case"]
    return GridLists(
        listed_grids(config, case["train"]), listed_grids(config, case["unseen"]), case["feeders"]
    )


def listed_grids(config: Config, names: list[str]) -> list[Grid]:
    """Load the grids with these `names`, in the form in which the task of `config` takes them."""
    return [_trainable(config, load_listed_grid(name)) for name in names]


def _trainable(config: Config, grid: Grid) -> Grid:
    grid = task_of(config).training_grid(grid, _data_keys(config))
    refuse_voltage_devices(grid, "training")
    return grid


def _data_keys(config: Config) -> Config:
    """They are not checked yet, so `data` may be no group at all."""
    data = config.get("data")
    return data if isinstance(data, dict) else {}
