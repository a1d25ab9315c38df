"""What a program can rely on, read from whichever gnn_lse is imported.

`python tests/released/surface.py FILE` stores what earlier releases lack. Do that once for each release.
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

import numpy as np
import pyarrow.parquet as pq
import torch
import yaml

import gnn_lse
from gnn_lse.cli.main import main
from gnn_lse.data.opf_sampler import OPFDataSettings
from gnn_lse.dispatch.opf import OptimalDispatch
from gnn_lse.grid.bundled import BUNDLED_NAMES
from gnn_lse.grid.first_reading import fingerprint, full_fingerprint
from gnn_lse.grid.grid import network_digest
from gnn_lse.models import scaled
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.opf import OPFGNN, OPFMLP
from gnn_lse.nn import PowerFlow
from gnn_lse.opf.interior_point.causes import KINDS
from gnn_lse.tasks.registry import TASKS

DATA = Path(__file__).parents[1] / "data"
CONF = Path(gnn_lse.__file__).parents[2] / "conf"
# Beyond `__all__`: what stored configs and the manual name.
CLASSES = ("gnn.EdgeGNN", "mlp.MLP", "unrolled.UnrolledGNN", "scaled.ScaledModel", "base.VoltageModel")
CLASSES += ("pyg.PyGNetwork", "dispatch.DispatchGNN", "dispatch.DispatchMLP", "opf.OPFGNN", "opf.OPFMLP")
OVERRIDDEN = ("forward", "prepare", "predict", "regress")
# What a network of one's own calls or sets.
INHERITED = ("digest", "scaled_output", "scaled_labels", "phasors")
PHYSICS = ("pq", "pv", "injection", "mismatch", "mean_mismatch", "pin")
SWITCHES = ("rough", "sees_outages", "tied_to_grid", "per_bus_features")
OPF_TABLES = ("summary", "bus", "branch", "gen", "causes", "scenarios")
PROFILES = {
    "pd": "Year,Month,Day,Period,5,7\n2020,1,1,1,80,90\n2020,1,1,2,900,900\n",  # too much, for `causes`
    "pmax": "Year,Month,Day,Period,2\n2020,1,1,1,200\n2020,1,1,2,250\n",
}
STUDIES = {
    "solve": "solve ieee30",
    "contingency": "contingency ieee30",
    "dispatch": "dispatch ieee9",
    "pairs": "contingency ieee9 --elements branch,gen --depth 2",
    "named solve": "solve NAMED",
    "named contingency": "contingency NAMED",
    "opf": "opf ieee9",
    "shedding opf": "opf ieee9 --shed-price 1000 --no-pmin",
    "profiled opf": "opf ieee9 --profile pd=PROFILES/pd.csv --profile pmax=PROFILES/pmax.csv",
    "profiled solve": "solve ieee9 --profile pd=PROFILES/pd.csv",
}


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(list(arguments))
    return text.getvalue()


def signatures():
    callables = {name: getattr(gnn_lse, name) for name in ("load_case", "Grid", "Solver")}
    callables |= {"contingency": gnn_lse.contingency, "Result.to_pandas": gnn_lse.Result.to_pandas}
    callables |= {"Dispatcher": gnn_lse.Dispatcher, "Dispatcher.solve": gnn_lse.Dispatcher.solve}
    callables |= {"PowerFlow": PowerFlow, "PowerFlow.forward": PowerFlow.forward}
    callables |= {"Solver.solve": gnn_lse.Solver.solve, "Grid.to_ppc": gnn_lse.Grid.to_ppc}
    callables |= {"OPF": gnn_lse.OPF, "OPF.solve": gnn_lse.OPF.solve}
    for name, method in inspect.getmembers(OptimalDispatch, inspect.isfunction):
        callables |= {f"OptimalDispatch.{name}": method} if name[0] != "_" else {}
    model = scaled.ScaledModel(gnn_lse.load_case("ieee9"))
    callables |= {f"model.{name}": getattr(model, name) for name in INHERITED}
    callables |= {f"model.physics.{name}": getattr(model.physics, name) for name in PHYSICS}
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
    objects |= {"Dispatcher": (dispatcher := gnn_lse.Dispatcher(grid)), "Dispatch": dispatcher.solve()}
    objects |= {"Contingencies": gnn_lse.contingency(grid), "Flow": PowerFlow(grid)()}
    objects |= {"OPF": (opf := gnn_lse.OPF(grid)), "OptimalDispatch": opf.solve()}
    found = {key: [name for name in dir(value) if name[0] != "_"] for key, value in objects.items()}
    found |= model_names(grid)
    levels = np.array([[1], [10], [np.nan]])
    found["OptimalDispatch.status"] = sorted(opf.solve(levels * grid.pd, levels * grid.qd).status.tolist())
    found["OptimalDispatch.causes"] = sorted(set(KINDS.tolist()))
    found["Status"] = [f"{status.name}={status.value}" for status in gnn_lse.Status]
    found["Dispatch.status"] = dispatch_statuses(grid)
    found["Batch"] = list(import_module("gnn_lse.data.batch").Batch._fields)
    found["commands"] = re.findall(r"^  ([a-z]+)  ", printed("--help"), re.MULTILINE)
    for command in ("solve", "contingency", "dispatch", "opf", "report"):
        found[command] = sorted(set(re.findall(r"--[a-z-]+", text := printed(command, "--help"))))
        choices = dict(re.findall(r"(--[a-z-]+) \{(.+?)\}", text))
        found[f"{command} choices"] = [
            f"{flag} {one}" for flag in choices for one in choices[flag].split(",")
        ]
    return found


def model_names(grid):
    """What a network of one's own inherits beyond torch's, and the values of switches and constants."""
    models = {"VoltageModel": VoltageModel(grid), "ScaledModel": scaled.ScaledModel(grid)}
    models["model.physics"] = models["VoltageModel"].physics
    torchs, found = set(dir(torch.nn.Module())), {}
    for key, model in models.items():
        found[key] = [name for name in dir(model) if name[0] != "_" and name not in torchs]
        found[key] += [f"{name}={getattr(model, name)}" for name in SWITCHES if hasattr(model, name)]
    found["models.scaled"] = [f"{name}={getattr(scaled, name)}" for name in ("FEATURES", "TARGETS")]
    found["architectures"] = [f"{kind.__name__}={kind.architecture}" for kind in (OPFGNN, OPFMLP)]
    return found


def dispatch_statuses(grid):
    """Those of loads from light to impossible, with a model and without."""
    levels = np.array([*np.linspace(0.5, 2.2, 18), 10, np.nan])[:, None]
    found = set()
    for model in (DATA / "release-0.2/gnn_dispatch.safetensors", None):
        with warnings.catch_warnings(action="ignore"):
            found |= set(
                gnn_lse.Dispatcher(grid, model).solve(levels * grid.pd, levels * grid.qd).status.tolist()
            )
    return sorted(found)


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
    for study, command in STUDIES.items():
        arguments = [str(DATA / "cases/commas_and_names.m") if w == "NAMED" else w for w in command.split()]
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as profiles:
            for quantity, text in PROFILES.items():
                Path(profiles, f"{quantity}.csv").write_text(text)
            arguments = [word.replace("=PROFILES", f"={profiles}") for word in arguments]
            printed(*arguments, "--out", folder, "--format", "parquet")
            for path in sorted(Path(folder).iterdir()):
                found[f"{study} {path.stem}"] = [f"{c.name}: {c.type}" for c in pq.read_schema(path)]
    grid = gnn_lse.load_case("ieee9")
    for table, values in vars(gnn_lse.contingency(grid)).items():
        found[f"Contingencies.{table}"] = [f"{c.name}: {c.type}" for c in values.schema]
    for table in ("summary", "bus", "branch", "gen"):
        found[f"to_pandas {table}"] = list(gnn_lse.Solver(grid).solve().to_pandas(table))
    best = gnn_lse.OPF(grid).solve(pd=[grid.pd, 10 * grid.pd])
    found |= {f"OptimalDispatch.to_pandas {table}": list(best.to_pandas(table)) for table in OPF_TABLES}
    found["OptimalDispatch.causes"] = [f"{c.name}: {c.type}" for c in best.causes.schema]
    return found


def loaded(name):
    with warnings.catch_warnings(action="ignore"):
        return gnn_lse.load_case(name if name in BUNDLED_NAMES else DATA / name)


def digests(name):
    """What runs and models know a grid by, devices included."""
    return [digest(loaded(name))[:12] for digest in (full_fingerprint, network_digest)]


def opf_digests(name):
    """What an opf run knows a grid by, sampled and with a history, and then its two kinds of model."""
    grid = loaded(name)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (history := Path(folder, "history.csv")).write_bytes(b"load_scale\n0.9\n1.0\n")
        runs = [
            TASKS["opf"].fingerprint(grid, OPFDataSettings(40, path=path)) for path in (None, str(history))
        ]
        return [digest[:12] for digest in (*runs, OPFGNN(grid).digest(), OPFMLP(grid).digest())]


def numbering(name):
    grid = loaded(name)
    found = {"fingerprint": fingerprint(grid)}
    if name.startswith("formats/"):
        for key in ("bus_ids", "gen_bus_ids", "from_bus_ids", "to_bus_ids"):
            found[key] = getattr(grid, key).tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", gnn_lse.GridWarning)
    files = [path for path in sorted(DATA.glob("formats/*")) if path.suffixes[0] not in (".md", ".expected")]
    grids = [*BUNDLED_NAMES, "cases/plain.m", *(f"formats/{path.name}" for path in files)]
    for_opf = [*DATA.glob("limits/*"), *DATA.glob("release-0.3/pp_*.json"), DATA / "formats/powermodels.json"]
    for_opf = [*BUNDLED_NAMES, *sorted(path.relative_to(DATA).as_posix() for path in for_opf)]
    configs = {choice: config(choice) for choice in config_choices()}
    for choice in config_choices()[2:]:  # kept as changes to the default
        configs[choice] = {k: v for k, v in configs[choice].items() if configs["train"].get(k, ...) != v}
    surface = {
        "signatures": signatures(),
        "names": names(),
        "configs": configs,
        "columns": columns(),
        "grids": {name: numbering(name) for name in grids},
        "digests": {name: digests(name) for name in grids},
        "opf digests": {name: opf_digests(name) for name in for_opf if "gencost" in loaded(name).to_ppc()},
    }
    for path in set(DATA.resolve().glob("release-*/surface.json")) - {Path(sys.argv[1]).resolve()}:
        for part, known in json.loads(path.read_text()).items():
            surface[part] = {key: value for key, value in surface[part].items() if known.get(key) != value}
    lines = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()) + "\n}"
        for part, items in surface.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
