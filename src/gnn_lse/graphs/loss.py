"""The loss of a model that works on any grid. It needs no labels."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import power_balance


def log_balance_loss(model: AnyGridModel, graphs: Data, earlier: float = 0.3, floor: float = 1e-10) -> Tensor:
    """The mean log of the power balance after the last round, plus a share of that after the earlier ones.

    The log makes a tenfold gain count the same on every grid, whatever its size, base MVA or difficulty.

    Args:
        model: It is run once, through `rounds_of`.
        graphs: One graph or a batch, from `to_graphs`.
        earlier: The weight of the mean over the earlier rounds.
        floor: In p.u. It is added to each balance, so that rounding errors are not trained on.

    Returns:
        A float64 scalar.
    """
    balances = torch.stack([power_balance(graphs, voltage) for voltage in model.rounds_of(graphs)])
    by_round = (balances + floor).log().mean(dim=1)
    if len(by_round) == 1:
        return by_round[0]
    return by_round[-1] + earlier * by_round[:-1].mean()
