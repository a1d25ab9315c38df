"""A graph network for every grid: message passing between solves with the grid's Laplacian."""

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from gnn_lse.errors import require_counts
from gnn_lse.graphs.convert import EDGE_FEATURES
from gnn_lse.graphs.laplacian import LaplacianSolve
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import across, mismatch, sum_by_island, sum_by_node
from gnn_lse.graphs.voltages import no_load_start, to_phasors


class GlobalGNN(AnyGridModel):
    """Predicts the voltages of any grid in a few rounds of two solves each.

    Args:
        rounds: How many rounds it is trained with, and runs by default.
        hidden: The width of the edge networks.
    """

    architecture = "global_gnn"

    def __init__(self, rounds: int = 4, hidden: int = 32) -> None:
        require_counts("model", rounds=rounds, hidden=hidden)
        super().__init__(rounds=rounds, hidden=hidden)
        self.solve = LaplacianSolve()
        self.networks = nn.ModuleList(_edge_network(hidden) for _ in range(rounds))

    def forward(self, graphs: Data, rounds: int | None = None) -> Tensor:
        """The phasors after the last round. Rounds past the trained ones repeat the last."""
        return self.rounds_of(graphs, rounds)[-1]

    def rounds_of(self, graphs: Data, rounds: int | None = None) -> list[Tensor]:
        """The phasors after each round."""
        rounds = len(self.networks) if rounds is None else rounds
        require_counts("model", rounds=rounds)
        state = no_load_start(graphs)
        voltage = to_phasors(state, graphs)
        voltages = []
        for number in range(rounds):
            error = mismatch(graphs, voltage)
            source = -error / voltage.abs().square()
            potential = self.solve(source, graphs)
            drop = across(potential, graphs)
            features = torch.cat([graphs.edge_attr, 8 * torch.view_as_real(drop).float()], dim=1)
            gain = torch.view_as_complex(self.networks[min(number, len(self.networks) - 1)](features))
            step = self.solve(source + sum_by_node(gain * graphs.weight * drop, graphs), graphs)
            trial = state + torch.view_as_real(step)
            after = mismatch(graphs, to_phasors(trial, graphs))
            better = sum_by_island(after.abs(), graphs) < sum_by_island(error.abs(), graphs)
            state = trial if self.training else torch.where(better[:, None], trial, state)
            voltage = to_phasors(state, graphs)
            voltages.append(voltage)
        return voltages


def _edge_network(hidden: int) -> nn.Sequential:
    last = nn.Linear(hidden, 2)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(EDGE_FEATURES + 2, hidden), nn.SiLU(), last)
