"""Imports run one way, modules keep to their own private names, and frameworks stay in their layers."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "gnn_lse"
LAYERS = [
    "errors",
    "memory",
    "exports",
    "arrays",
    "files",
    "workers",
    "grid",
    "io",
    "simd",
    "powerflow",
    "inference",
    "opf",
]
LAYERS += [
    "dispatch",
    "graphs",
    "data",
    "datasets",
    "models",
    "nn",
    "studies",
    "training",
    "evaluation",
    "report",
]
LAYERS += ["tasks", "experiments", "cli"]
# Within a package, a room imports only from those before it. Every sub-package has a place here.
ROOMS = {
    "io": [
        "size_limits",
        "text",
        "datasets",
        "cases",
        "tables",
        "con_file",
        "own_files",
        "results",
        "model_file",
    ],
    "io.cases": [
        *("elements", "assembly", "builder", "from_powerio", "matlab"),
        *("matpower", "pandapower", "powermodels", "raw", "load"),
    ],
    "powerflow": [
        *("status", "chunks", "kernels", "setup"),
        *("fallback", "results", "conditions", "engine", "refine", "solver", "outage_list"),
    ],
    "opf": [
        "problem",
        "ipopt",
        "record",
        "approximate",
        "interior_point",
        "warm_start",
        "secure",
        "tables",
        "solver",
    ],
    "tasks": ["base", "optimum_suites", "power_flow", "opf", "dispatch", "registry"],
    "report": ["drawing", "templates", "runs", "studies"],
}
# A base case with voltage devices is solved as any scenario with them is.
BACKWARDS = {("powerflow.setup.base_case", "powerflow.conditions.operation")}
# These import a later layer on first use: `training` to export the paper's classes, and `Solver` to load a
# torch model.
ON_FIRST_USE = {("training/__init__.py", "tasks"), ("powerflow/solver.py", "models")}
# Of NamedTuple, os, torch, PyG, Numba and openpyxl.
FOREIGN_PRIVATE = {
    "_asdict",
    *("_cache", "_data_layout", "_function_pass_manager", "_pass_builder"),  # of Numba's compiler
    "_fields",
    "_make",
    "_replace",
    "_C",
    "_exit",
    *("_inc_dict", "_num_graphs", "_slice_dict"),  # by which PyG takes a batch apart
    "_version",
    "_getvalue",
    "_worksheet_path",
}
FRAMEWORK_HOMES = {
    "argparse": {"cli"},
    "casadi": {"opf"},
    "hydra": {"experiments"},
    "omegaconf": {"experiments", "cli"},
    "pytorch_lightning": {"data", "training", "tasks", "experiments"},
    "torch": set(LAYERS[LAYERS.index("graphs") :]) - {"studies", "evaluation", "report", "cli"},
}


PATHS = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}
NODES = {name: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for name, path in PATHS.items()}


def imported(module):
    """(full name, whether it is relative) of all that a module imports, inside functions too."""
    package = ["gnn_lse", *PATHS[module].relative_to(PACKAGE).parent.parts]
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = package[: len(package) + 1 - node.level] if node.level else []
            source += [node.module] if node.module else []
            yield from ((".".join([*source, alias.name]), node.level > 0) for alias in node.names)


def home(name):
    """The module of ours that holds a full name, or None."""
    if not name.startswith("gnn_lse."):
        return None
    name = name.removeprefix("gnn_lse.")
    return next((each for each in (name, name.rpartition(".")[0]) if each in PATHS), None)


USES = {module: {home(name) for name, _ in imported(module)} - {None, module} for module in PATHS}


def imports():
    """(file, its layer, imported name) for every import below the package's top level."""
    for module, path in PATHS.items():
        if not module.startswith("__"):
            yield from ((path, module.split(".")[0], name) for name, _ in imported(module))


def test_a_layer_imports_only_from_those_before_it():
    own = [
        (path, layer, name.split(".")[1]) for path, layer, name in imports() if name.startswith("gnn_lse.")
    ]
    assert len(own) > 100
    allowed = {layer: {*LAYERS[: rank + 1], "__version__"} for rank, layer in enumerate(LAYERS)}
    later = {
        (path.relative_to(PACKAGE).as_posix(), used)
        for path, layer, used in own
        if used not in allowed[layer]
    }
    assert later == ON_FIRST_USE


@pytest.mark.parametrize("package", ROOMS)
def test_a_room_imports_only_from_those_before_it(package):
    inside = [module for module in PATHS if module.startswith(f"{package}.")]
    rooms = {module: module.removeprefix(f"{package}.").split(".")[0] for module in inside}
    assert set(rooms.values()) <= set(ROOMS[package]), "give the new room a place in ROOMS"
    rank = {module: ROOMS[package].index(room) for module, room in rooms.items()}
    backwards = {
        (module, used) for module in rank for used in USES[module] if rank.get(used, 0) > rank[module]
    }
    assert backwards <= BACKWARDS


def test_no_modules_import_each_other_in_a_circle():
    assert sum(map(len, USES.values())) > 500
    TopologicalSorter(USES).prepare()


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and not name.endswith("_")


def test_no_module_uses_anothers_private_names():
    """Beyond `self`, a private attribute must be one that a class of the same module defines."""
    strays = []
    for module, nodes in NODES.items():
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)]
        outer = [node for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")]
        own = {node.attr for node in attributes if node not in outer and isinstance(node.ctx, ast.Store)}
        for kind in (node for node in nodes if isinstance(node, ast.ClassDef)):
            own |= {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
        strays += [(module, ast.unparse(node)) for node in outer if node.attr not in own | FOREIGN_PRIVATE]
        strays += [
            (module, name) for name, _ in imported(module) if home(name) and is_private(name.split(".")[-1])
        ]
    assert strays == []


@pytest.mark.parametrize("layer", ["powerflow", "opf.interior_point"])
def test_what_is_compiled_at_a_second_width_takes_its_width_relatively(layer):
    """An absolute import would bring wider code, which would write beyond its arrays."""
    sources = "".join(path.read_text(encoding="utf-8") for name, path in PATHS.items() if layer in name)
    package = f"{layer}.kernels"
    pending = [f"{package}.{name}" for name in re.findall(r'\bkernel_at_width\(kernels, "(\w+)"', sources)]
    assert pending

    def has_a_width(module):
        return module in ("simd.wide", package, f"{package}.width") or any(map(has_a_width, USES[module]))

    narrow = set()
    while pending:
        narrow.add(module := pending.pop())
        for name, relative in imported(module):
            if relative:
                pending += {home(name)} - narrow
            elif used := home(name):
                assert not has_a_width(used), f"{module} takes the wide {name}"
    assert f"{package}.width" in narrow


def test_frameworks_stay_in_their_layers():
    strays = [
        (path, name)
        for path, layer, name in imports()
        if layer not in FRAMEWORK_HOMES.get(name.split(".")[0], LAYERS)
    ]
    assert strays == []


def test_no_two_classes_share_a_name():
    names = [node.name for nodes in NODES.values() for node in nodes if isinstance(node, ast.ClassDef)]
    assert len(names) > 200
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_every_module_and_public_name_has_a_docstring():
    bare = []
    for module, (tree, *_) in NODES.items():
        public = [node for node in tree.body if isinstance(node, ast.ClassDef | ast.FunctionDef)]
        public = [tree, *(node for node in public if not is_private(node.name) and "__" not in node.name)]
        bare += [(module, getattr(node, "name", "")) for node in public if not ast.get_docstring(node)]
    assert bare == []


def test_the_report_needs_no_torch(python):
    reports = "; ".join(f"import gnn_lse.tasks.{task}.report" for task in ("power_flow", "opf", "dispatch"))
    done = python("-c", f"import sys, gnn_lse.report.runs.page; {reports}; print('torch' in sys.modules)")
    assert done.stdout.strip() == "False", done.stderr
