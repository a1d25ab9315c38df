"""The power-flow equations in torch: sparse, differentiable, double precision."""

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network


def constant(values: Array) -> Tensor:
    """A buffer that moves with its module but is not saved: the grid supplies it again."""
    return nn.Buffer(torch.tensor(np.ascontiguousarray(values)), persistent=False)


class Physics(nn.Module):
    """One grid's equations. Voltages are complex128, (scenarios, buses)."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.is_pq = constant(network.kind == BusType.PQ)
        self.is_pv = constant(network.kind == BusType.PV)
        self.is_slack = constant(network.kind == BusType.SLACK)
        self.is_free = constant(network.kind < BusType.SLACK)  # its angle is unknown
        self._held = constant(np.where(network.kind == BusType.SLACK, np.exp(1j * network.stored_va), 1))

        ybus = network.ybus().tocoo()
        self._rows, self._columns = constant(ybus.row.astype(np.int64)), constant(ybus.col.astype(np.int64))
        self._admittance = constant(ybus.data)
        # The padding -1 in a list of outages picks an added last row, which is zero.
        self._stamp_rows, self._stamp_columns, self._stamps = (
            constant(np.pad(table, ((0, 1), (0, 0))))
            for table in (*network.stamp_positions(), network.stamps)
        )
        self._from, self._to, self._closed = map(
            constant, (network.from_bus, network.to_bus, network.branch_on)
        )
        self._ratio = constant(network.tap * np.exp(1j * network.shift))
        self._series = constant(
            network.branch_on / np.where(network.branch_on, network.r + 1j * network.x, 1)
        )

    def pq(self, batch: Batch) -> Tensor:
        """`is_pq`, or (scenarios, buses) where generators are off."""
        return self.is_pq if batch.kind is None else batch.kind == BusType.PQ

    def pv(self, batch: Batch) -> Tensor:
        return self.is_pv if batch.kind is None else batch.kind == BusType.PV

    def injection(self, voltage: Tensor, outages: Tensor, impedance: Tensor | None = None) -> Tensor:
        """S = V conj(Y V), each scenario with its own branches open and its own impedances."""
        by_bus = voltage.T.contiguous()  # torch moves whole rows much faster than columns
        terms = self._admittance[:, None] * by_bus.index_select(0, self._columns)
        current = torch.zeros_like(by_bus).index_add(0, self._rows, terms).T
        if outages.shape[1]:
            opened = self._stamps[outages].flatten(1) * voltage.gather(
                1, self._stamp_columns[outages].flatten(1)
            )
            current = current.scatter_add(1, self._stamp_rows[outages].flatten(1), -opened)
        if impedance is not None:
            closed = self._closed & (outages[..., None] != torch.arange(len(self._from)).to(outages)).all(1)
            added = torch.where(closed, 1 / impedance - self._series, 0)
            extra = added * (
                voltage.index_select(1, self._from) / self._ratio - voltage.index_select(1, self._to)
            )
            current = current.index_add(1, self._from, extra / self._ratio.conj()).index_add(
                1, self._to, -extra
            )
        return voltage * current.conj()

    def mismatch(self, voltage: Tensor, batch: Batch) -> Tensor:
        """Computed minus specified power: P at PQ and PV buses, Q at PQ buses, zero elsewhere."""
        error = self.injection(voltage, batch.outages, batch.impedance) - batch.power
        return torch.complex(error.real * self.is_free, error.imag * self.pq(batch))

    def mean_mismatch(self, voltage: Tensor, batch: Batch) -> Tensor:
        """(scenarios,): the mean of |dP| and |dQ| over the equations that must hold."""
        equations = (self.is_free.sum() + self.pq(batch).sum(-1)).clamp(min=1)
        return torch.view_as_real(self.mismatch(voltage, batch)).abs().sum((1, 2)) / equations

    def pin(self, voltage: Tensor, batch: Batch) -> Tensor:
        """Put in what is known: each slack's phasor, and 1 at a bus with no supply."""
        return torch.where(self.is_free, voltage, batch.setpoint * self._held)
