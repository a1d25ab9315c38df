"""`gnn_unrolled`: chord steps, each corrected by a small network on the branches.

A chord step d solves J d = r for the exact mismatch r, and so carries information across the whole grid.
What it leaves is of second order and local to each branch. The network predicts that remainder from d and
the state across the branch, and a second solve turns it into a correction of the step.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array, read_only
from gnn_lse.data.batch import Batch
from gnn_lse.errors import require_counts
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.models.base import VoltageModel
from gnn_lse.models.physics import constant
from gnn_lse.powerflow.conditions.operation import PLAIN, Operation
from gnn_lse.powerflow.kernels.layout import Inputs
from gnn_lse.powerflow.kernels.unrolled import GAIN, INPUT_LIMIT, Folded
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.powerflow.setup.folding import ARCHITECTURE, branch_ends, fold, weight_shapes
from gnn_lse.powerflow.setup.prepared import PreparedGrid, prepare


class _LinearStep(torch.autograd.Function):
    """J^-1 x with each scenario's sparse chord matrix; the backward pass is the transposed solve."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, prepared: PreparedGrid, topology: Any, transposed: bool = False
    ) -> Tensor:
        ctx.arguments = (prepared, topology, not transposed)
        table = np.array(x.numpy(force=True), np.float64, order="C")
        prepared.compiled.linear_step(topology, prepared.reference, table.reshape(len(x), -1), transposed)
        return torch.from_numpy(table).to(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return _LinearStep.apply(gradients[0], *ctx.arguments), None, None, None


class UnrolledGNN(VoltageModel):
    """Its weights hold nothing of one grid, so they load on any. Untrained, it takes plain chord steps."""

    architecture = ARCHITECTURE
    rough = False
    sees_outages = True
    tied_to_grid = False

    def __init__(self, grid: Grid, steps: int = 2, hidden: int = 8) -> None:
        require_counts("model", steps=steps, hidden=hidden)
        super().__init__(grid, steps=steps, hidden=hidden)
        self.steps = steps
        self.weights = nn.ParameterDict(
            {
                name: 0.4 * torch.randn(shape) if name in ("inward", "line", "bias") else torch.zeros(shape)
                for name, shape in weight_shapes(steps, hidden).items()
            }
        )
        self._folded: dict[bytes, Folded] = {}  # for the weights as they last stood
        base_voltage = prepare(grid).base_voltage
        ends = branch_ends(network_of(grid), base_voltage)
        self._reference = constant(base_voltage)
        self._near, self._far, self._branch = map(constant, (ends.near, ends.far, ends.branch))
        self._coupling, self._flow = (
            constant((s / GAIN).astype(np.complex64)) for s in (ends.coupling, ends.flow)
        )
        self._features = constant(ends.features.astype(np.float32))

    def forward(self, batch: Batch) -> Tensor:
        """In evaluation mode, a step that ends worse than the plain one is replaced by it."""
        prepared = prepare(self.grid)
        topology = self._topology(batch)
        closed = (batch.outages[:, :, None] != self._branch).all(dim=1)

        growth = torch.where(
            self.physics.pv(batch) | self.physics.is_slack, batch.setpoint / self._reference.abs(), 1
        )
        voltage = self._reference * growth
        state = torch.stack([torch.zeros_like(growth), (growth**2 - 1) / 2], dim=-1).float()
        for k in range(self.steps):
            scale = _square(self._reference) / _square(voltage)
            residual = torch.view_as_real(-self.physics.mismatch(voltage, batch) * scale).float()
            plain = _LinearStep.apply(residual, prepared, topology, False)
            remainder = self._remainder(k, plain, state, closed)
            step = plain + _LinearStep.apply(remainder, prepared, topology, False)
            if not self.training:
                learned_worst, plain_worst = (self._worst(_advance(voltage, s), batch) for s in (step, plain))
                step = torch.where((learned_worst < plain_worst)[:, None, None], step, plain)
            voltage = _advance(voltage, step)
            angle, magnitude = step.unbind(-1)
            state = state + torch.stack([angle, magnitude - magnitude**2 / 2], dim=-1)
        return voltage

    def predict(self, scenarios: Scenarios) -> Array:
        """By the compiled kernel, which gives what `forward` gives in evaluation mode."""
        weights = {name: weight.numpy(force=True) for name, weight in self.weights.items()}
        key = b"".join(weight.tobytes() for weight in weights.values())
        if key not in self._folded:
            self._folded = {key: fold(weights, prepare(self.grid))}
        return Refiner(self.grid, torch.get_num_threads()).predict(scenarios, self._folded[key])

    def _topology(self, batch: Batch) -> Inputs:
        """What decides each scenario's chord matrix: its outages, impedances and bus roles."""
        scenarios = replace(Scenarios.of(self.grid), outages=batch.outages.numpy(force=True))
        if batch.impedance is not None:
            impedance = batch.impedance.numpy(force=True)
            scenarios = replace(scenarios, r=impedance.real, x=impedance.imag)
        inputs = Operation(self.grid, prepare(self.grid).compiled, scenarios, PLAIN).inputs
        if batch.kind is None:
            return inputs
        kind = np.where(inputs.kind == BusType.ISOLATED, inputs.kind, batch.kind.numpy(force=True))
        return inputs._replace(kind=read_only(kind))

    def _remainder(self, k: int, step: Tensor, state: Tensor, closed: Tensor) -> Tensor:
        """(scenarios, buses, 2): P and Q messages, summed at each bus.

        A message is four flows with learned complex coefficients. Being flows, they have the right size on
        any grid: the step's angle and magnitude across the branch, and the bus's own step times the state
        across the branch and times the reference flow.
        """
        w = {name: weight[k] for name, weight in self.weights.items()}
        both = torch.cat([step, state], dim=-1).permute(2, 1, 0).contiguous()  # (4, buses, scenarios)
        near, far = both.index_select(1, self._near), both.index_select(1, self._far)
        (angle, drop, state_angle, state_drop) = (near - far).unbind()
        (_, own, _, own_state) = near.unbind()
        z = torch.stack([angle, -drop, own, state_angle, -state_drop, own_state])
        z = (GAIN * z).clamp(-INPUT_LIMIT, INPUT_LIMIT)  # (6, ends, scenarios)

        bias = (self._features @ w["line"] + w["bias"]).T[:, :, None]
        hidden = torch.relu(torch.tensordot(w["inward"].T, z, 1) + bias) - torch.relu(bias)
        c = (torch.tensordot(w["outward"].T, hidden, 1) + torch.tensordot(w["direct"].T, z, 1)).unbind()
        drift = _times((c[4] + w["drift"][0], c[5] + w["drift"][1]), z.unbind()[4:2:-1])
        across = [c[part] * angle - c[2 + part] * drop + drift[part] * own for part in range(2)]
        coupling, flow = ((s.real[:, None], s.imag[:, None]) for s in (self._coupling, self._flow))
        parts = zip(_times(coupling, across), _times(flow, c[6:]), strict=True)
        messages = torch.stack([first + second * own for first, second in parts]) * closed.T
        return both.new_zeros((2, *both.shape[1:])).index_add(1, self._near, messages).permute(2, 1, 0)

    def _worst(self, voltage: Tensor, batch: Batch) -> Tensor:
        return torch.view_as_real(self.physics.mismatch(voltage, batch)).abs().amax(dim=(1, 2))


def _times(a: Any, b: Any) -> tuple[Tensor, Tensor]:
    """A complex product on (real, imaginary) pairs, which keeps the edge tensors real."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _square(voltage: Tensor) -> Tensor:
    return voltage.real**2 + voltage.imag**2


def _advance(voltage: Tensor, step: Tensor) -> Tensor:
    """The kernel's update: growth by 1 + d_magnitude and Cayley's rotation by about d_angle."""
    angle, magnitude = step.double().unbind(-1)
    h = angle * (0.5 + angle**2 / 24)
    twice = 2 * (1 + magnitude) / (1 + h**2)
    return voltage * torch.complex(twice - 1 - magnitude, twice * h)
