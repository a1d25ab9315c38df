"""The neural networks, as plain torch modules. Each is built for a grid, as in `EdgeGNN(grid)`.

Start with `gnn`, which holds the paper's network.

- `EdgeGNN`, `MLP`, `PyGNetwork` and `UnrolledGNN` predict the voltages of a power flow.
- `GlobalGNN` predicts them on any grid. It is built with no grid, and its code is in `gnn_lse.graphs`.
- `OPFGNN` and `OPFMLP` predict a start for `OPF`; `DispatchGNN` and `DispatchMLP` serve `Dispatcher`.
- `ScaledModel` and `VoltageModel` are the base classes for a network of your own.
- `save_model` and `load_model` write and read model files.

`physics` holds the power-flow equations in torch. `conv` is the layer of `EdgeGNN`, and `compiled` only
makes that layer fast.
"""

from typing import TYPE_CHECKING

from gnn_lse.exports import import_on_first_use

if TYPE_CHECKING:
    from gnn_lse.graphs.global_gnn import GlobalGNN
    from gnn_lse.models.base import VoltageModel
    from gnn_lse.models.dispatch import DispatchGNN, DispatchMLP
    from gnn_lse.models.file import load_model, save_model
    from gnn_lse.models.gnn import EdgeGNN
    from gnn_lse.models.mlp import MLP
    from gnn_lse.models.opf import OPFGNN, OPFMLP
    from gnn_lse.models.pyg import PyGNetwork
    from gnn_lse.models.scaled import ScaledModel
    from gnn_lse.models.unrolled import UnrolledGNN

__all__ = [
    "MLP",
    "OPFGNN",
    "OPFMLP",
    "DispatchGNN",
    "DispatchMLP",
    "EdgeGNN",
    "GlobalGNN",
    "PyGNetwork",
    "ScaledModel",
    "UnrolledGNN",
    "VoltageModel",
    "load_model",
    "save_model",
]

# Each name is imported on first use, so that one model does not wait for torch_geometric or the optimiser.
_MODULE_OF = {
    "DispatchGNN": "models.dispatch",
    "DispatchMLP": "models.dispatch",
    "EdgeGNN": "models.gnn",
    "GlobalGNN": "graphs.global_gnn",
    "MLP": "models.mlp",
    "OPFGNN": "models.opf",
    "OPFMLP": "models.opf",
    "PyGNetwork": "models.pyg",
    "ScaledModel": "models.scaled",
    "UnrolledGNN": "models.unrolled",
    "VoltageModel": "models.base",
    "load_model": "models.file",
    "save_model": "models.file",
}


__getattr__ = import_on_first_use(__name__, _MODULE_OF)


def __dir__() -> list[str]:
    return list(__all__)
