"""`gnn_unrolled`: steps of a power-flow solver, each corrected by a small network on the branches.

A *chord step* is a Newton step that keeps the base case's Jacobian J. It solves J d = r for the exact
mismatch r, and so carries information across the whole grid. The mismatch that it leaves is of second order
and local to each branch. The network predicts that remainder from d and the state across the branch, and a
second solve turns it into a correction of the step. This model is not in the paper; see docs/starts.md.
"""

from collections.abc import Sequence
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
from gnn_lse.models.physics import constant_buffer
from gnn_lse.powerflow.conditions.operation import DEFAULT_OPTIONS, PreparedScenarios
from gnn_lse.powerflow.kernels.layout import KernelInputs
from gnn_lse.powerflow.kernels.unrolled import GAIN, INPUT_LIMIT, FoldedModel
from gnn_lse.powerflow.refine import Refiner
from gnn_lse.powerflow.setup.folding import ARCHITECTURE, branch_ends, fold, weight_shapes
from gnn_lse.powerflow.setup.prepared import PreparedGrid, prepare

_RANDOM_WEIGHTS = ("inward", "line", "bias")  # of the hidden layer; the others start at zero
_INITIAL_STD = 0.4


class _ChordSolve(torch.autograd.Function):
    """J^-1 x with each scenario's own sparse J. The backward pass is the transposed solve."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, prepared: PreparedGrid, topology: Any, transposed: bool = False
    ) -> Tensor:
        ctx.backward_arguments = (prepared, topology, not transposed)
        table = np.array(x.numpy(force=True), np.float64, order="C")
        prepared.compiled.linear_step(topology, prepared.reference, table.reshape(len(x), -1), transposed)
        return torch.from_numpy(table).to(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return _ChordSolve.apply(gradients[0], *ctx.backward_arguments), None, None, None


class UnrolledGNN(VoltageModel):
    """Chord steps from the solved base case, with a learned correction of each.

    Its weights hold nothing of one grid, so they load on any. Untrained, it takes plain chord steps. Train
    it with `loss.objective=log_mismatch`.

    Args:
        grid: The grid whose voltages it predicts.
        steps: The number of corrected steps. Each has its own weights and takes two linear solves.
        hidden: The width of the hidden layer at each branch end.

    Examples:
        >>> from gnn_lse import load_case
        >>> model = UnrolledGNN(load_case("ieee14"))
        >>> sum(parameter.numel() for parameter in model.parameters())
        484
    """

    architecture = ARCHITECTURE
    needs_lse_pass = False
    sees_outages = True
    tied_to_grid = False
    default_lr = 2e-2

    def __init__(self, grid: Grid, steps: int = 2, hidden: int = 8) -> None:
        require_counts("model", steps=steps, hidden=hidden)
        super().__init__(grid, steps=steps, hidden=hidden)
        self.steps = steps
        self.weights = nn.ParameterDict(
            {
                name: _INITIAL_STD * torch.randn(shape) if name in _RANDOM_WEIGHTS else torch.zeros(shape)
                for name, shape in weight_shapes(steps, hidden).items()
            }
        )
        self._folded: dict[bytes, FoldedModel] = {}  # the kernel's form of the latest weights, by their bytes

        # Messages go from each branch end to its *near* bus; the *far* bus is at the branch's other end.
        base_voltage = prepare(grid).base_voltage
        ends = branch_ends(network_of(grid), base_voltage)
        self._base_voltage = constant_buffer(base_voltage)
        self._near = constant_buffer(ends.near)
        self._far = constant_buffer(ends.far)
        self._branch = constant_buffer(ends.branch)
        self._coupling = constant_buffer((ends.coupling / GAIN).astype(np.complex64))
        self._flow = constant_buffer((ends.flow / GAIN).astype(np.complex64))
        self._features = constant_buffer(ends.features.astype(np.float32))

    def forward(self, batch: Batch) -> Tensor:
        """Predict the batch's voltages: (scenarios, buses) complex128 phasors in p.u.

        In evaluation mode, a correction is kept only where it lowers the largest mismatch.
        """
        prepared = prepare(self.grid)
        topology = self._topology(batch)
        closed = (batch.outages[:, :, None] != self._branch).all(dim=1)

        # Start from the base case, with each held magnitude at its set-point.
        holds_magnitude = self.physics.pv(batch) | self.physics.is_slack
        growth = torch.where(holds_magnitude, batch.setpoint / self._base_voltage.abs(), 1)
        voltage = self._base_voltage * growth
        # A step and the state are (scenarios, buses, 2): an angle and a relative change of magnitude.
        state = torch.stack([torch.zeros_like(growth), (growth**2 - 1) / 2], dim=-1).float()

        for k in range(self.steps):
            scale = _squared_magnitude(self._base_voltage) / _squared_magnitude(voltage)
            residual = torch.view_as_real(-self.physics.mismatch(voltage, batch) * scale).float()
            plain_step = _ChordSolve.apply(residual, prepared, topology, False)
            remainder = self._predict_remainder(k, plain_step, state, closed)
            step = plain_step + _ChordSolve.apply(remainder, prepared, topology, False)
            if not self.training:
                corrected_mismatch = self._largest_mismatch(_apply_step(voltage, step), batch)
                plain_mismatch = self._largest_mismatch(_apply_step(voltage, plain_step), batch)
                step = torch.where((corrected_mismatch < plain_mismatch)[:, None, None], step, plain_step)

            voltage = _apply_step(voltage, step)
            angle, magnitude = step.unbind(-1)
            log_growth = magnitude - magnitude**2 / 2  # log(1 + magnitude), to second order
            state = state + torch.stack([angle, log_growth], dim=-1)
        return voltage

    def predict(self, scenarios: Scenarios) -> Array:
        """Predict as `forward` does in evaluation mode, but in the compiled kernel and as a NumPy array."""
        weights = {name: weight.numpy(force=True) for name, weight in self.weights.items()}
        key = b"".join(weight.tobytes() for weight in weights.values())
        if key not in self._folded:
            self._folded = {key: fold(weights, prepare(self.grid))}
        return Refiner(self.grid, torch.get_num_threads()).predict(scenarios, self._folded[key])

    def _topology(self, batch: Batch) -> KernelInputs:
        """What decides each scenario's Jacobian: its outages, impedances and bus roles."""
        scenarios = replace(Scenarios.of(self.grid), outages=batch.outages.numpy(force=True))
        if batch.impedance is not None:
            impedance = batch.impedance.numpy(force=True)
            scenarios = replace(scenarios, r=impedance.real, x=impedance.imag)
        inputs = PreparedScenarios(self.grid, prepare(self.grid).compiled, scenarios, DEFAULT_OPTIONS).inputs
        if batch.kind is None:
            return inputs
        kind = np.where(inputs.kind == BusType.ISOLATED, inputs.kind, batch.kind.numpy(force=True))
        return inputs._replace(kind=read_only(kind))

    def _predict_remainder(self, k: int, step: Tensor, state: Tensor, closed: Tensor) -> Tensor:
        """The (scenarios, buses, 2) P and Q that step `k` leaves, as a sum of messages at each bus.

        A message is four flows with learned complex coefficients. Being flows, they have the right size on
        any grid: the step's angle and magnitude across the branch, and the bus's own step times the state
        across the branch and times the base case's flow. `closed` is (scenarios, ends).
        """
        weights = {name: weight[k] for name, weight in self.weights.items()}
        at_buses = torch.cat([step, state], dim=-1).permute(2, 1, 0).contiguous()  # (4, buses, scenarios)
        near = at_buses.index_select(1, self._near)
        far = at_buses.index_select(1, self._far)
        angle, drop, state_angle, state_drop = (near - far).unbind()  # across each branch
        _, near_step, _, near_state = near.unbind()  # of the magnitude
        inputs = torch.stack([angle, -drop, near_step, state_angle, -state_drop, near_state])
        inputs = (GAIN * inputs).clamp(-INPUT_LIMIT, INPUT_LIMIT)  # (6, ends, scenarios)

        # One hidden layer and a skip connection. Subtracting relu(bias) makes zero inputs give zero.
        bias = (self._features @ weights["line"] + weights["bias"]).T[:, :, None]
        hidden = torch.relu(torch.tensordot(weights["inward"].T, inputs, 1) + bias) - torch.relu(bias)
        through_hidden = torch.tensordot(weights["outward"].T, hidden, 1)
        outputs = (through_hidden + torch.tensordot(weights["direct"].T, inputs, 1)).unbind()

        # From here on, a complex number is a (real, imaginary) pair.
        angle_gain = outputs[0:2]
        drop_gain = outputs[2:4]
        state_gain = (outputs[4] + weights["drift"][0], outputs[5] + weights["drift"][1])
        flow_gain = outputs[6:8]
        _, _, _, state_imaginary, state_real, _ = inputs.unbind()
        state_term = _complex_product(state_gain, (state_real, state_imaginary))
        across = [
            angle_gain[part] * angle - drop_gain[part] * drop + state_term[part] * near_step
            for part in range(2)
        ]
        coupling = (self._coupling.real[:, None], self._coupling.imag[:, None])
        base_flow = (self._flow.real[:, None], self._flow.imag[:, None])
        coupling_term = _complex_product(coupling, across)
        flow_term = _complex_product(base_flow, flow_gain)
        messages = torch.stack([coupling_term[part] + flow_term[part] * near_step for part in range(2)])

        totals = at_buses.new_zeros((2, *at_buses.shape[1:]))
        return totals.index_add(1, self._near, messages * closed.T).permute(2, 1, 0)

    def _largest_mismatch(self, voltage: Tensor, batch: Batch) -> Tensor:
        return torch.view_as_real(self.physics.mismatch(voltage, batch)).abs().amax(dim=(1, 2))


def _complex_product(a: Sequence[Tensor], b: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """A complex product on (real, imaginary) pairs, which keeps the edge tensors real."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _squared_magnitude(voltage: Tensor) -> Tensor:
    return voltage.real**2 + voltage.imag**2


def _apply_step(voltage: Tensor, step: Tensor) -> Tensor:
    """Grow each voltage by 1 + the step's magnitude, and turn it by about the step's angle.

    As in the kernel, the turn is Cayley's (1 + jt) / (1 - jt), which needs no sine or cosine.
    """
    angle, magnitude = step.double().unbind(-1)
    t = angle * (0.5 + angle**2 / 24)  # tan(angle / 2), to third order
    factor = 2 * (1 + magnitude) / (1 + t**2)
    return voltage * torch.complex(factor - 1 - magnitude, factor * t)
