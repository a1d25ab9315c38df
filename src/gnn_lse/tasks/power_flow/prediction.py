"""Running either kind of model on its kind of batch.

| model | batch | voltages |
|---|---|---|
| `VoltageModel` | a `Batch` of its own grid | (scenarios, buses) |
| `VoltageModel` that is not tied to its grid | `GridBatches` | (nodes,), one scenario after another |
| `AnyGridModel` | PyTorch Geometric graphs | (nodes,) |
"""

from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call

from gnn_lse.data.batch import Batch, GridBatches
from gnn_lse.errors import InputError
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import mean_by_graph, power_balance
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.models.base import VoltageModel

PowerFlowModel = VoltageModel | AnyGridModel


def require_any_grid(model_class: type, name: str) -> None:
    """Refuse a class of models whose weights are tied to one grid. `name` is what the message calls it."""
    if issubclass(model_class, VoltageModel) and model_class.tied_to_grid:
        raise InputError(
            f"{name} is tied to one grid: it has weights or scales for each of that grid's buses, which mean "
            "nothing on another. Use model=gnn_global, model=gnn_unrolled or an AnyGridModel of your own."
        )


class Predictor:
    """Runs a model on a batch. It keeps the copies that a `VoltageModel` needs on other grids."""

    def __init__(self) -> None:
        self._copies: dict[Grid, VoltageModel] = {}

    def voltage(self, model: PowerFlowModel, batch: Any) -> Tensor:
        """Return the complex voltages in p.u., in the shape that the module's docstring gives."""
        _require_matching(model, batch)
        if isinstance(batch, GridBatches):
            return torch.cat([self._on_grid(model, grid, part)[1].flatten() for grid, part in batch.parts])
        return model(batch)

    def balances(self, model: PowerFlowModel, batch: Any) -> Tensor:
        """Return the (rounds, scenarios) power balance in p.u. Most models have one round."""
        _require_matching(model, batch)
        if isinstance(model, AnyGridModel):
            return torch.stack([power_balance(batch, voltage) for voltage in model.rounds_of(batch)])
        if isinstance(batch, Batch):
            return _balance(model, model(batch), batch)[None]
        return torch.cat([_balance(*self._on_grid(model, grid, part), part) for grid, part in batch.parts])[
            None
        ]

    def errors(self, model: PowerFlowModel, batch: Any) -> dict[str, Tensor]:
        """Return each scenario's "power_balance", and with labels its "vm_mae" and "va_mae_deg"."""
        if isinstance(batch, GridBatches):
            return {"power_balance": self.balances(model, batch)[-1]}
        voltage = self.voltage(model, batch)
        on_graphs = isinstance(model, AnyGridModel)
        labels = batch.y if on_graphs else batch.voltage
        errors = {}
        if labels is not None:
            errors["vm_mae"] = (voltage.abs() - labels.abs()).abs()
            errors["va_mae_deg"] = (voltage * labels.conj()).angle().abs().rad2deg()
        if isinstance(model, AnyGridModel):
            means = {name: mean_by_graph(error, batch) for name, error in errors.items()}
            return means | {"power_balance": power_balance(batch, voltage)}
        means = {name: _mean_over_supplied(model, error) for name, error in errors.items()}
        return means | {"power_balance": _balance(model, voltage, batch)}

    def _on_grid(self, model: PowerFlowModel, grid: Grid, batch: Batch) -> tuple[VoltageModel, Tensor]:
        """Return the model's copy for `grid`, and what that predicts with the model's own weights."""
        assert isinstance(model, VoltageModel)
        if grid not in self._copies:
            require_any_grid(type(model), type(model).__name__)
            with torch.random.fork_rng(devices=[]):
                self._copies[grid] = type(model)(grid, **model.settings).to(batch.power.device)
        copy = self._copies[grid].train(model.training)
        return copy, functional_call(copy, model.state_dict(keep_vars=True), (batch,))


def _require_matching(model: PowerFlowModel, batch: Any) -> None:
    if isinstance(model, AnyGridModel) == isinstance(batch, Batch | GridBatches):
        needed = (
            "graphs, as from to_graphs" if isinstance(model, AnyGridModel) else "a gnn_lse.data.batch.Batch"
        )
        raise InputError(f"{type(model).__name__} needs {needed}, not a {type(batch).__name__}.")


def _balance(model: VoltageModel, voltage: Tensor, batch: Batch) -> Tensor:
    return _mean_over_supplied(model, model.physics.mismatch(voltage, batch).abs())


def _mean_over_supplied(model: VoltageModel, values: Tensor) -> Tensor:
    supplied = torch.tensor(network_of(model.grid).supplied, device=values.device)
    return values[:, supplied].mean(dim=1)
