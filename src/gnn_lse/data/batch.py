"""Scenarios as tensors."""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios


class Batch(NamedTuple):
    """Operating points in p.u. and double precision. Shapes are (scenarios, buses) unless noted."""

    power: Tensor  # specified complex injection; regulating generators add no Q
    demand: Tensor  # complex load
    setpoint: Tensor  # magnitude held at PV and slack buses, 1 elsewhere
    outages: Tensor  # (scenarios, most outages): open branch rows, padded with -1
    voltage: Tensor | None = None  # labels

    @property
    def kind(self) -> Tensor | None:
        """Each bus's `BusType`, where generators are off; None keeps the grid's."""
        return None

    @property
    def impedance(self) -> Tensor | None:
        """(scenarios, branches) r + jx, where they vary."""
        return None

    @classmethod
    def of(cls, network: Network, scenarios: Scenarios, voltage: Array | None = None) -> "Batch":
        power = scenarios.power(network)
        demand = np.broadcast_to((scenarios.pd + 1j * scenarios.qd) / network.base_mva, power.shape)
        arrays = (power, demand, scenarios.setpoint(network), scenarios.outage_rows())
        power_, demand_, setpoint, outages = (torch.from_numpy(np.array(a, order="C")) for a in arrays)
        kind = (
            None if scenarios.gen_outages is None else np.broadcast_to(scenarios.roles(network), power.shape)
        )
        optional = (voltage, kind, scenarios.impedance(network))
        labels, *varied = (a if a is None else torch.tensor(a) for a in optional)
        batch = cls(power_, demand_, setpoint, outages, labels)
        if all(table is None for table in varied):
            return batch
        return VariedBatch(*batch, *varied)  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        return len(self.power)

    def take(self, rows: Tensor | slice) -> "Batch":
        return self._each(lambda field: field[rows])

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        return self._each(lambda field: field.to(device, non_blocking=non_blocking))

    def _each(self, change: Callable[[Tensor], Any]) -> "Batch":
        changed: list[Any] = [None if field is None else change(field) for field in self]
        return type(self)(*changed)


_Varied: Any = namedtuple("_Varied", [*Batch._fields, "kind", "impedance"])  # type: ignore[misc]


class VariedBatch(_Varied, Batch):  # type: ignore[misc]  # mypy allows no longer tuple
    """Only it stores `kind` and `impedance`, so a plain `Batch` still unpacks into its released fields."""

    __slots__ = ()


class Loads(NamedTuple):
    """Scenarios to dispatch, in MW and MVAr."""

    pd: Tensor
    qd: Tensor
    outages: Tensor  # as in `Batch`

    @classmethod
    def of(cls, scenarios: Scenarios) -> "Loads":
        loads = (
            np.broadcast_to(load, (len(scenarios), load.shape[1])) for load in (scenarios.pd, scenarios.qd)
        )
        return cls._make(map(torch.tensor, (*loads, scenarios.outage_rows())))

    @property
    def size(self) -> int:
        return len(self.pd)

    def take(self, rows: Tensor | slice) -> "Loads":
        return Loads._make(field[rows] for field in self)

    def scenarios(self, grid: Grid) -> Scenarios:
        pd, qd, outages = (field.numpy(force=True) for field in self)
        return Scenarios(pd, qd, grid.pg[None], grid.vg[None], outages)


class Examples(NamedTuple):
    """What a model of the optimum reads, and what it should give."""

    features: Tensor
    targets: Tensor

    @property
    def size(self) -> int:
        return len(self.features)

    def take(self, rows: Tensor | slice) -> "Examples":
        return Examples._make(field[rows] for field in self)


AnyBatch = Batch | Loads | Examples
