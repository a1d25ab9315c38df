"""What a program can rely on, read from whichever gnn_lse is imported.

`python tests/released/surface.py FILE` stores it. Do that once for each release, and never again.
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import pyarrow.parquet as pq
import yaml

import gnn_lse
from gnn_lse.cli.main import main
from gnn_lse.grid.bundled import BUNDLED_NAMES
from gnn_lse.grid.grid import fingerprint

DATA = Path(__file__).parents[1] / "data"
CONF = Path(gnn_lse.__file__).parents[2] / "conf"
# Beyond `__all__`: what stored configs and the manual name.
CLASSES = ("gnn.EdgeGNN", "mlp.MLP", "unrolled.UnrolledGNN", "scaled.ScaledModel", "base.VoltageModel")
OVERRIDDEN = ("forward", "prepare", "predict", "regress")


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(list(arguments))
    return text.getvalue()


def signatures():
    callables = {name: getattr(gnn_lse, name) for name in ("load_case", "Grid", "Solver")}
    callables |= {"Solver.solve": gnn_lse.Solver.solve, "Grid.to_ppc": gnn_lse.Grid.to_ppc}
    for path in CLASSES:
        module, name = path.split(".")
        callables[path] = kind = getattr(import_module(f"gnn_lse.models.{module}"), name)
        callables |= {f"{path}.{each}": getattr(kind, each) for each in OVERRIDDEN if hasattr(kind, each)}
    return {
        name: [
            [each.name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(function).parameters.values()
        ]
        for name, function in callables.items()
    }


def names():
    grid = gnn_lse.load_case("ieee9")
    objects = {"gnn_lse": gnn_lse, "Grid": grid, "Result": gnn_lse.Solver(grid).solve()}
    found = {key: [name for name in dir(value) if name[0] != "_"] for key, value in objects.items()}
    found["Status"] = [f"{status.name}={status.value}" for status in gnn_lse.Status]
    found["Batch"] = list(import_module("gnn_lse.data.batch").Batch._fields)
    found["commands"] = re.findall(r"^  ([a-z]+)  ", printed("--help"), re.MULTILINE)
    for command in ("solve", "contingency", "report"):
        found[command] = sorted(set(re.findall(r"--[a-z-]+", printed(command, "--help"))))
    return found


def config_choices():
    """Each command line that picks one config."""
    groups = [f"train {path.parent.name}={path.stem}" for path in sorted(CONF.glob("*/*.yaml"))]
    return ["train", "evaluate", *groups]


def config(choice):
    def flat(tree, prefix=""):
        for key, value in tree.items():
            yield from flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

    return dict(flat(yaml.safe_load(printed(*choice.split(), "--cfg", "job"))))


def columns():
    found = {}
    for command in ("solve", "contingency"):
        with tempfile.TemporaryDirectory() as folder:
            printed(command, "ieee30", "--out", folder, "--format", "parquet")
            for path in sorted(Path(folder).iterdir()):
                found[f"{command} {path.stem}"] = [f"{c.name}: {c.type}" for c in pq.read_schema(path)]
    return found


def numbering(name):
    with warnings.catch_warnings(action="ignore"):
        grid = gnn_lse.load_case(name if name in BUNDLED_NAMES else DATA / name)
    found = {"fingerprint": fingerprint(grid)}
    if name.startswith("formats/"):
        for key in ("bus_ids", "gen_bus_ids", "from_bus_ids", "to_bus_ids"):
            found[key] = getattr(grid, key).tolist()
    return found


if __name__ == "__main__":
    files = [path for path in sorted(DATA.glob("formats/*")) if path.suffix != ".md"]
    grids = [*BUNDLED_NAMES, "cases/plain.m", *(f"formats/{path.name}" for path in files)]
    configs = {choice: config(choice) for choice in config_choices()}
    for choice in config_choices()[2:]:  # kept as changes to the default
        configs[choice] = {k: v for k, v in configs[choice].items() if configs["train"].get(k, ...) != v}
    surface = {
        "signatures": signatures(),
        "names": names(),
        "configs": configs,
        "columns": columns(),
        "grids": {name: numbering(name) for name in grids},
    }
    lines = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()) + "\n}"
        for part, items in surface.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
