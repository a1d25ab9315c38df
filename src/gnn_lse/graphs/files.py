"""Loading a model that works on any grid."""

from os import PathLike

import torch

from gnn_lse.errors import InputError
from gnn_lse.graphs.global_gnn import GlobalGNN
from gnn_lse.graphs.model import ANY_GRID_CLASSES, AnyGridModel
from gnn_lse.inference.loader import ModelLoader
from gnn_lse.inference.model_kinds import POWER_FLOW_MODEL
from gnn_lse.io.model_file import ModelFile, model_path


def load_model(model: str | PathLike[str] = "pretrained") -> AnyGridModel:
    """Load a model that takes graphs. For one of your own, import its module first.

    Args:
        model: "pretrained" for the bundled `GlobalGNN`, a model file, or the folder of a training run.

    Returns:
        The model, in evaluation mode.

    Raises:
        InputError: If the file is damaged, or holds a model that does not take graphs.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.graphs import to_graphs
        >>> load_model("pretrained")(to_graphs(load_case("ieee118"))).shape
        torch.Size([118])
    """
    path = model_path(model)
    stored = ModelFile.read(path)
    loader = ModelLoader(stored, path, POWER_FLOW_MODEL)
    if stored.architecture not in ANY_GRID_CLASSES:
        raise InputError(
            f"{path}: {stored.architecture!r} is not a known model of graphs, such as "
            f"{GlobalGNN.architecture}. "
            "Load a model of one grid with gnn_lse.models.load_model. If it is a network of your own, import "
            "its module first: a model file never imports code."
        )
    # Only the class knows its settings and arrays, so building it is the check.
    with loader.checking_contents(), torch.random.fork_rng(devices=[]):
        network = ANY_GRID_CLASSES[stored.architecture](**stored.settings)
        network.load_state_dict({name: torch.tensor(array) for name, array in stored.arrays.items()})
    return network.eval()
