"""A graph network for every grid: message passing between solves with the grid's Laplacian.

A bus's voltage is held as one complex number, its *state*: the angle plus j times the log magnitude. A power
P + jQ has the same form, and `LaplacianSolve` turns one into the other.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from gnn_lse.errors import InputError, require_counts
from gnn_lse.graphs.laplacian import LaplacianSolve
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import across, mismatch, reversed_edges, sum_by_island, sum_by_node
from gnn_lse.graphs.voltages import flat_drop, no_load_start, to_phasors

_GOOD_STEP = 0.2  # a step that leaves less than this share of the mismatch needs no guard
_GAIN = 4.0  # brings differences of angle and of log magnitude to about 1
# These two keep every number finite in a scenario that has no solution.
_LOG_MAGNITUDES = (-1.5, 1.0)
_LARGEST_STEP = 1.5


class _Iterate(NamedTuple):
    """Each field is (nodes,). `imbalance` is the sum of the sizes of the mismatches in the node's island."""

    state: Tensor
    voltage: Tensor
    mismatch: Tensor
    imbalance: Tensor

    def where(self, condition: Tensor, other: "_Iterate") -> "_Iterate":
        return _Iterate._make(torch.where(condition, *pair) for pair in zip(self, other, strict=True))


class GlobalGNN(AnyGridModel):
    """Predicts the voltages of any grid from its case file alone.

    It starts from the grid with no load. Each round then does four things:

    1. It computes the exact power mismatch.
    2. It solves with the Laplacian, which gives a first estimate of the step at every bus.
    3. A small network at each branch end predicts the power that this linear estimate gets wrong.
    4. It adds those messages to the mismatch and solves again. The result is the step.

    Untrained, it sends no messages, and so takes the first estimate. Every input is free of units and of the
    grid's size, and the messages shrink with the mismatch, so further rounds keep converging.

    From the second round on, a guard watches each island. Where a step gains little, it tries the first
    estimate and a line search too, and keeps the best. In evaluation mode the answer is the best iterate so
    far, so more rounds never make it worse.

    Args:
        rounds: The rounds that it is trained with, and runs by default. Each has its own weights.
        hidden: The width of the two hidden layers of each round's network.

    Examples:
        >>> from gnn_lse import load_case
        >>> from gnn_lse.graphs import power_balance, to_graphs
        >>> graphs = to_graphs(load_case("ieee14"))
        >>> bool(power_balance(graphs, GlobalGNN()(graphs, rounds=30)) < 1e-8)
        True
    """

    architecture = "gnn_global"
    default_lr = 7e-3
    needs_lse_pass = False

    def __init__(self, rounds: int = 4, hidden: int = 24) -> None:
        require_counts("model", rounds=rounds, hidden=hidden)
        super().__init__(rounds=rounds, hidden=hidden)
        self.solve = LaplacianSolve()
        self.layers = nn.ModuleList(CorrectionLayer(hidden) for _ in range(rounds))

    def forward(self, graphs: Data, rounds: int | None = None) -> Tensor:
        """Return the (nodes,) phasors in p.u. Any `rounds` past the trained ones repeat the last of those."""
        return self.rounds_of(graphs, rounds)[-1]

    def rounds_of(self, graphs: Data, rounds: int | None = None) -> list[Tensor]:
        """Return the phasors after each round."""
        rounds = len(self.layers) if rounds is None else rounds
        require_counts("model", rounds=rounds)
        current = best = _evaluate(torch.view_as_complex(no_load_start(graphs)), graphs)
        branches = _Branches.of(graphs)
        voltages = []
        for number in range(rounds):
            log_magnitude = current.state.imag + graphs.vm_setpoint.log()
            per_square_volt = (-2 * log_magnitude).exp()
            source = -current.mismatch * per_square_volt
            if number == 0:  # at no load, a surplus of P is mostly the losses still to come
                source = source - _shared_out(sum_by_island(source.real, graphs).clamp(min=0), graphs)
            estimate = self.solve(source, graphs)

            layer = self.layers[min(number, len(self.layers) - 1)]
            correction = layer(graphs, branches, current.state, log_magnitude, estimate)
            if number == 0:  # their total is too rough to send through a slack, whose branches may be weak
                correction = correction - _shared_out(sum_by_island(correction.real, graphs), graphs)
            stepped = _evaluate(current.state + self.solve(source + correction, graphs), graphs)

            current = _guarded(current, stepped, estimate, graphs) if number else stepped
            # The loss must see the learned step even where it failed, or nothing would mend it.
            best = stepped if self.training else _better_of(current, best)
            voltages.append(best.voltage)
        return voltages


class _Branches(NamedTuple):
    """What every round reads of the edges."""

    features: Tensor  # (edges, 8): the R/X angle, the share of each end's admittance, and the ends' roles
    flat_drop: Tensor  # (edges,) complex: the drop across the impedance when every state is zero
    weight: Tensor  # (edges,) complex

    @classmethod
    def of(cls, graphs: Data) -> "_Branches":
        near, far = graphs.edge_index
        if len(near) % 2 or not torch.equal(reversed_edges(near), far):
            raise InputError("GlobalGNN needs each branch as two consecutive edges, as to_graphs makes them.")
        roles = graphs.x[:, -2:].index_select(0, near)
        features = torch.cat([graphs.edge_attr[:, :4], roles, reversed_edges(roles)], dim=1)
        return cls(features, flat_drop(graphs), graphs.weight.to(torch.complex64))


class CorrectionLayer(nn.Module):
    """One round's messages: the power at each bus that a linear estimate of the step leaves out.

    As in NNConv, a perceptron at each branch end gives coefficients, and the messages are linear in the step.
    One message is a transfer, added at this end and taken from the other. The other is a loss at this end.
    Both grow with the voltage drop across the branch, since the linear estimate is exact where no current
    flows.

    Args:
        hidden: The width of the perceptron's two hidden layers.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        last = nn.Linear(hidden, 12)  # two complex messages, each with three coefficients
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(
            nn.Linear(17, hidden),
            nn.SiLU(inplace=True),
            nn.Linear(hidden, hidden),
            nn.SiLU(inplace=True),
            last,
        )
        self.load_gains = nn.Parameter(torch.zeros(2))

    def forward(
        self, graphs: Data, branches: _Branches, state: Tensor, log_magnitude: Tensor, step: Tensor
    ) -> Tensor:
        """Return the (nodes,) complex correction in p.u., for the (nodes,) complex `state` and `step`."""
        near = graphs.edge_index[0]
        change = torch.view_as_real(across(step, graphs)).float()
        drop = torch.view_as_real(across(state + step / 2, graphs) + branches.flat_drop).float()
        varying = torch.stack(
            [*drop.unbind(1), *change.unbind(1), log_magnitude.float().index_select(0, near)]
        )
        varying = varying.clamp(-_LARGEST_STEP, _LARGEST_STEP)
        size = (varying[:4].square().sum(dim=0) + 1e-14).sqrt()
        inputs = torch.cat([branches.features, torch.cat([_GAIN * varying, varying[:4] / size]).T], dim=1)

        coefficients = self.network(inputs).T.reshape(3, 4, -1)
        rise = step.imag.clamp(-_LARGEST_STEP, _LARGEST_STEP)
        rise_here = rise.float().index_select(0, near)
        parts = (
            coefficients[0] * varying[2] + coefficients[1] * varying[3] + coefficients[2] * rise_here
        ) * size
        transfer, loss = torch.complex(parts[:2], parts[2:])
        messages = branches.weight * (transfer - reversed_edges(transfer) + loss)

        # A constant power is a current that changes with the voltage, to first and second order.
        first, second = _GAIN * self.load_gains
        at_buses = graphs.power * ((-2 * log_magnitude).exp() * rise * (first + second * rise))
        return sum_by_node(messages, graphs) + at_buses


def _evaluate(state: Tensor, graphs: Data) -> _Iterate:
    state = torch.complex(state.real, state.imag.clamp(*_LOG_MAGNITUDES))
    voltage = to_phasors(torch.view_as_real(state), graphs)
    error = mismatch(graphs, voltage)
    size = (error.real.square() + error.imag.square()).detach().sqrt()  # several times faster than `abs`
    return _Iterate(state, voltage, error, sum_by_island(size, graphs))


def _guarded(before: _Iterate, stepped: _Iterate, estimate: Tensor, graphs: Data) -> _Iterate:
    """Where a step gains little, try the plain `estimate` and a line search too, and keep the best."""
    is_slow = ~(stepped.imbalance <= _GOOD_STEP * before.imbalance)
    if not is_slow.any():
        return stepped
    # The length of the step at which the mismatch would be least, if it changed linearly.
    change = (stepped.mismatch - before.mismatch).detach()
    slope = sum_by_island((change.conj() * before.mismatch.detach()).real, graphs)
    length = (-slope / sum_by_island(change.abs().square(), graphs).clamp(min=1e-300)).clamp(0.1, 3)
    searched = _evaluate(before.state + length * (stepped.state - before.state), graphs)
    plain = _evaluate(before.state + estimate, graphs)
    return _better_of(stepped, _better_of(searched, plain)).where(is_slow, stepped)


def _better_of(first: _Iterate, second: _Iterate) -> _Iterate:
    return first.where(first.imbalance <= second.imbalance, second)


def _shared_out(total: Tensor, graphs: Data) -> Tensor:
    """Divide each island's `total` among its buses, in proportion to their injections of P."""
    size = graphs.power.real.abs()
    return total * size / sum_by_island(size, graphs).clamp(min=1e-30)
