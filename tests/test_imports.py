"""Imports run one way, and the heavy frameworks stay in their layers."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "src" / "gnn_lse"
LAYERS = [
    "errors",
    "arrays",
    "files",
    "grid",
    "io",
    "simd",
    "solvers",
    "dispatch",
    "data",
    "models",
    "api",
    "nn",
]
LAYERS += ["studies", "training", "evaluation", "report", "experiments", "cli"]
FRAMEWORK_HOMES = {
    "argparse": {"cli"},
    "casadi": {"dispatch"},
    "hydra": {"experiments"},
    "omegaconf": {"experiments", "cli"},
    "pytorch_lightning": {"data", "training"},
    "torch": set(LAYERS[LAYERS.index("data") :]) - {"api", "studies", "report", "cli"},
}


def imports():
    """(file, its layer, imported module) for every import below the package's top level."""
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, layer, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, layer, f"{node.module}.{alias.name}") for alias in node.names)


def test_a_layer_imports_only_from_those_before_it():
    own = [
        (path, layer, name.split(".")[1]) for path, layer, name in imports() if name.startswith("gnn_lse.")
    ]
    assert len(own) > 100
    allowed = {layer: {*LAYERS[: rank + 1], "__version__"} for rank, layer in enumerate(LAYERS)}
    assert [(path, target) for path, layer, target in own if target not in allowed[layer]] == []


def test_frameworks_stay_in_their_layers():
    strays = [
        (path, name)
        for path, layer, name in imports()
        if layer not in FRAMEWORK_HOMES.get(name.split(".")[0], LAYERS)
    ]
    assert strays == []
