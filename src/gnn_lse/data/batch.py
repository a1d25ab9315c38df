"""Scenarios as tensors, in the form that models and losses take them."""

from collections import namedtuple
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios


class TensorRows(Protocol):
    """Tensors with one row for each scenario. Every task's batch is one."""

    @property
    def size(self) -> int:
        """The number of scenarios."""

    def take(self, rows: Tensor | slice) -> Any:
        """Return the scenarios at the positions `rows`."""


class Batch(NamedTuple):
    """Power-flow scenarios on one grid, in p.u. and double precision.

    Attributes:
        power: (scenarios, buses) specified complex injection. Generators that regulate a voltage add no Q.
        demand: (scenarios, buses) complex load.
        setpoint: (scenarios, buses) voltage magnitude held at PV and slack buses, and 1 elsewhere.
        outages: (scenarios, most outages) zero-based rows of the open branches, padded with -1.
        voltage: (scenarios, buses) solved phasors, which are the labels. It is None for unlabelled data.
    """

    power: Tensor
    demand: Tensor
    setpoint: Tensor
    outages: Tensor
    voltage: Tensor | None = None

    @property
    def kind(self) -> Tensor | None:
        """(scenarios, buses) `BusType` of each bus where generators are off. None means the grid's own."""
        return None

    @property
    def impedance(self) -> Tensor | None:
        """(scenarios, branches) series impedance r + jx where it varies. None means the grid's own."""
        return None

    @classmethod
    def of(cls, network: Network, scenarios: Scenarios, voltage: Array | None = None) -> "Batch":
        """Convert `scenarios` to tensors, with the (scenarios, buses) phasors `voltage` as labels."""
        power = scenarios.power(network)
        demand = (scenarios.pd + 1j * scenarios.qd) / network.base_mva
        batch = cls(
            power=_contiguous_copy(power),
            demand=_contiguous_copy(np.broadcast_to(demand, power.shape)),
            setpoint=_contiguous_copy(scenarios.setpoint(network)),
            outages=_contiguous_copy(scenarios.outage_rows()),
            voltage=_optional_tensor(voltage),
        )

        kind = None
        if scenarios.gen_outages is not None:
            kind = np.broadcast_to(scenarios.roles(network), power.shape)
        impedance = scenarios.impedance(network)
        if kind is None and impedance is None:
            return batch
        return VariedBatch(*batch, _optional_tensor(kind), _optional_tensor(impedance))  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.power)

    def take(self, rows: Tensor | slice) -> "Batch":
        """Return the scenarios at the positions `rows`."""
        return self._map(lambda field: field[rows])

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        """Return the batch on `device`. `non_blocking` is as in `Tensor.to`."""
        return self._map(lambda field: field.to(device, non_blocking=non_blocking))

    def _map(self, change: Callable[[Tensor], Any]) -> "Batch":
        changed: list[Any] = [None if field is None else change(field) for field in self]
        return type(self)(*changed)


_VariedFields: Any = namedtuple("_VariedFields", [*Batch._fields, "kind", "impedance"])  # type: ignore[misc]


class VariedBatch(_VariedFields, Batch):  # type: ignore[misc]  # mypy allows no longer tuple
    """A `Batch` with generator outages or varied impedances.

    Only this subclass stores `kind` and `impedance`, because users' code unpacks a plain `Batch` into five
    values.
    """

    __slots__ = ()


class GridBatches(NamedTuple):
    """Each of several grids with its `Batch`, for a `VoltageModel` that is not tied to its own grid."""

    parts: tuple[tuple[Grid, Batch], ...]

    @classmethod
    def of(cls, parts: Iterable[tuple[Grid, Scenarios]]) -> "GridBatches":
        """Convert each grid's scenarios to tensors."""
        return cls(tuple((grid, Batch.of(network_of(grid), scenarios)) for grid, scenarios in parts))

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return sum(batch.size for _, batch in self.parts)

    def to(self, device: torch.device, non_blocking: bool = False) -> "GridBatches":
        """Return the batches on `device`. `non_blocking` is as in `Tensor.to`."""
        return GridBatches(tuple((grid, batch.to(device, non_blocking)) for grid, batch in self.parts))


class LoadBatch(NamedTuple):
    """Loads and outages for which a dispatch is sought.

    Attributes:
        pd: (scenarios, buses) active load in MW.
        qd: (scenarios, buses) reactive load in MVAr.
        outages: (scenarios, most outages) zero-based rows of the open branches, padded with -1.
    """

    pd: Tensor
    qd: Tensor
    outages: Tensor

    @classmethod
    def of(cls, scenarios: Scenarios) -> "LoadBatch":
        """Convert the loads and outages of `scenarios` to tensors."""
        shape = (len(scenarios), scenarios.pd.shape[1])
        return cls(
            pd=torch.tensor(np.broadcast_to(scenarios.pd, shape)),
            qd=torch.tensor(np.broadcast_to(scenarios.qd, shape)),
            outages=torch.tensor(scenarios.outage_rows()),
        )

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.pd)

    def take(self, rows: Tensor | slice) -> "LoadBatch":
        """Return the scenarios at the positions `rows`."""
        return LoadBatch(self.pd[rows], self.qd[rows], self.outages[rows])

    def scenarios(self, grid: Grid) -> Scenarios:
        """Convert back to NumPy, with the case's own generation and set-points."""
        pd, qd, outages = (field.numpy(force=True) for field in self)
        return Scenarios(pd, qd, grid.pg[None], grid.vg[None], outages)


def _contiguous_copy(values: Array) -> Tensor:
    return torch.from_numpy(np.array(values, order="C"))


def _optional_tensor(values: Array | None) -> Tensor | None:
    return None if values is None else torch.tensor(values)
