"""The power-flow equations in torch: sparse, differentiable and in double precision.

The power that the voltages V inject at each bus is S = P + jQ = V conj(Y V), where Y is the bus admittance
matrix. This is the complex form of the paper's Eqs. (1) and (2).
"""

import numpy as np
import torch
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network


def constant_buffer(values: Array) -> Tensor:
    """Make `values` a buffer that moves with its module but is not saved: the grid supplies it again."""
    return nn.Buffer(torch.tensor(np.ascontiguousarray(values)), persistent=False)


class Physics(nn.Module):
    """The equations of one grid's network. Voltages are (scenarios, buses) complex128, and all is in p.u.

    Attributes:
        is_pq: (buses,) whether each bus is a PQ bus while no generator is out.
        is_pv: The same for PV buses.
        is_slack: The same for slack buses.
        is_free: The PQ and PV buses, whose angles are unknown.
    """

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.is_pq = constant_buffer(network.kind == BusType.PQ)
        self.is_pv = constant_buffer(network.kind == BusType.PV)
        self.is_slack = constant_buffer(network.kind == BusType.SLACK)
        self.is_free = constant_buffer(network.kind < BusType.SLACK)
        slack_direction = np.where(network.kind == BusType.SLACK, np.exp(1j * network.stored_va), 1)
        self._slack_direction = constant_buffer(slack_direction)

        ybus = network.ybus().tocoo()
        self._ybus_rows = constant_buffer(ybus.row.astype(np.int64))
        self._ybus_columns = constant_buffer(ybus.col.astype(np.int64))
        self._ybus_values = constant_buffer(ybus.data)

        # A branch's *stamp* is the four entries that it adds to Y, which an outage takes away again.
        # The padding -1 in a list of outages picks an added last row, which is zero.
        stamp_rows, stamp_columns = network.stamp_positions()
        one_more_row = ((0, 1), (0, 0))
        self._stamp_rows = constant_buffer(np.pad(stamp_rows, one_more_row))
        self._stamp_columns = constant_buffer(np.pad(stamp_columns, one_more_row))
        self._stamps = constant_buffer(np.pad(network.stamps, one_more_row))

        self._from_bus = constant_buffer(network.from_bus)
        self._to_bus = constant_buffer(network.to_bus)
        self._in_service = constant_buffer(network.branch_on)
        self._tap_ratio = constant_buffer(network.tap * np.exp(1j * network.shift))
        impedance = np.where(network.branch_on, network.r + 1j * network.x, 1)
        self._series_admittance = constant_buffer(network.branch_on / impedance)

    def pq(self, batch: Batch) -> Tensor:
        """The mask of PQ buses: (buses,), or (scenarios, buses) if the batch has generator outages."""
        return self.is_pq if batch.kind is None else batch.kind == BusType.PQ

    def pv(self, batch: Batch) -> Tensor:
        """The mask of PV buses, shaped as that of `pq`."""
        return self.is_pv if batch.kind is None else batch.kind == BusType.PV

    def injection(self, voltage: Tensor, outages: Tensor, impedance: Tensor | None = None) -> Tensor:
        """Compute S = V conj(Y V), with each scenario's own Y.

        Args:
            voltage: (scenarios, buses) phasors.
            outages: (scenarios, most outages) the rows of the open branches, padded with -1.
            impedance: (scenarios, branches) r + jx, or None for the grid's own.

        Returns:
            (scenarios, buses) the complex power that enters the network at each bus.
        """
        by_bus = voltage.T.contiguous()  # torch moves whole rows much faster than columns
        terms = self._ybus_values[:, None] * by_bus.index_select(0, self._ybus_columns)
        current = torch.zeros_like(by_bus).index_add(0, self._ybus_rows, terms).T

        if outages.shape[1]:
            stamps = self._stamps[outages].flatten(1)
            lost_current = stamps * voltage.gather(1, self._stamp_columns[outages].flatten(1))
            current = current.scatter_add(1, self._stamp_rows[outages].flatten(1), -lost_current)

        if impedance is not None:
            branches = torch.arange(len(self._from_bus)).to(outages)
            closed = self._in_service & (outages[..., None] != branches).all(1)
            added_admittance = torch.where(closed, 1 / impedance - self._series_admittance, 0)
            behind_tap = voltage.index_select(1, self._from_bus) / self._tap_ratio
            added_current = added_admittance * (behind_tap - voltage.index_select(1, self._to_bus))
            current = current.index_add(1, self._from_bus, added_current / self._tap_ratio.conj())
            current = current.index_add(1, self._to_bus, -added_current)
        return voltage * current.conj()

    def mismatch(self, voltage: Tensor, batch: Batch) -> Tensor:
        """The power that `voltage` injects minus the batch's, as (scenarios, buses) dP + j dQ.

        It is zero where the power is not specified: dP counts at PQ and PV buses, and dQ at PQ buses.
        """
        error = self.injection(voltage, batch.outages, batch.impedance) - batch.power
        return torch.complex(error.real * self.is_free, error.imag * self.pq(batch))

    def mean_mismatch(self, voltage: Tensor, batch: Batch) -> Tensor:
        """(scenarios,) the mean of |dP| and |dQ| at `voltage`, over the equations that must hold."""
        equations = (self.is_free.sum() + self.pq(batch).sum(-1)).clamp(min=1)
        return torch.view_as_real(self.mismatch(voltage, batch)).abs().sum((1, 2)) / equations

    def pin(self, voltage: Tensor, batch: Batch) -> Tensor:
        """A copy of `voltage` with what is known filled in: each slack's phasor, and 1 at an isolated bus."""
        return torch.where(self.is_free, voltage, batch.setpoint * self._slack_direction)
