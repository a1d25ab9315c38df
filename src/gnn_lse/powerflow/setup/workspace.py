"""The memory in which kernels work."""

from functools import cached_property
from typing import Any

import numpy as np

from gnn_lse.arrays import Array, aligned_zeros
from gnn_lse.powerflow.kernels import adjoint, newton_steps, one_way
from gnn_lse.powerflow.kernels.conditions import ConditionTables, ControlState, GridPositions
from gnn_lse.powerflow.kernels.devices import DevicePositions, DeviceState, VoltageDevices
from gnn_lse.powerflow.kernels.layout import DeviceSettings, IterationState, PowerFlowSystem, TopologyArrays
from gnn_lse.powerflow.kernels.ports import LowRankCorrection, Ports
from gnn_lse.powerflow.kernels.unrolled import UnrolledWorkspace

_FEWEST_PORTS, _MOST_PORTS = 16, 96  # a scenario that needs more goes to Newton's method
_COLUMN_BYTES = 2**28  # for their columns, which take memory only once used


class KernelWorkspace:
    """One thread's row arrays, made on first use and kept."""

    def __init__(
        self, system: PowerFlowSystem, places: GridPositions, width: int, idle: list["KernelWorkspace"]
    ) -> None:
        self._system = system
        self._places = places
        self._width = width
        self._idle = idle
        self._records: dict[tuple[object, ...], Any] = {}
        self._heights = {"y": len(system.admittance), "factors": 4 * len(system.pattern.column)}
        self._heights |= {"anchor_signs": 2, "path": 3, "marks": 1, "rows": 1}
        self._bus_rows = 2 * len(system.position)
        self._scratch: UnrolledWorkspace | None = None
        self._arrays: dict[tuple[str, type], Array] = {}

    def __enter__(self) -> "KernelWorkspace":
        return self

    def __exit__(self, *_: object) -> None:
        self._idle.append(self)

    def rows(self, name: str, dtype: type = np.float64, height: int | None = None) -> Array:
        if (name, dtype) not in self._arrays:
            shape = (self._heights.get(name, self._bus_rows) if height is None else height, self._width)
            self._arrays[name, dtype] = aligned_zeros(shape, dtype)
        return self._arrays[name, dtype]

    def topology(self, precision: type) -> TopologyArrays:
        """`precision` is that of the factors, and of the roles, which it holds exactly."""
        return TopologyArrays(self.rows("y"), self.rows("free", precision), self.rows("factors", precision))

    def state(self, precision: type) -> IterationState:
        """`precision` is that of the steps."""
        if ("state", precision) not in self._records:
            steps = self.rows("step", precision), self.rows("last_step", precision)
            self._records["state", precision] = IterationState(self.rows("v"), self.rows("power"), *steps)
        return self._records["state", precision]

    @cached_property
    def adjoint(self) -> adjoint.AdjointWorkspace:
        return adjoint.AdjointWorkspace._make(
            self.rows(k, np.float32 if k.endswith("step") else np.float64)
            for k in adjoint.AdjointWorkspace._fields
        )

    @cached_property
    def one_way(self) -> one_way.OneWayWorkspace:
        exact = map(self.rows, ("v", "power", "anchor_v", "first_residual"))
        return one_way.OneWayWorkspace._make(
            (*exact, self.rows("step", np.float32), self.rows("spare", np.float32))
        )

    def newton(self, precision: type) -> newton_steps.NewtonWorkspace:
        """`precision` is that of the factors and the steps."""
        types = {"factors": precision, "step": precision, "rows": np.int64}
        return newton_steps.NewtonWorkspace._make(
            self.rows(k, types.get(k, np.float64)) for k in newton_steps.NewtonWorkspace._fields
        )

    def adaptation(self, conditions: ConditionTables, precision: type) -> LowRankCorrection:
        """`precision` is that of the steps. Newton's, in float64, need ports for a shared slack alone."""
        if ("ports", precision) not in self._records:
            islands = self._places.island.max() + 1
            regulated = len(self._places.regulated)
            heights = {"counted": self._bus_rows, "share": self._bus_rows // 2, "signs": 2}
            heights |= dict.fromkeys(("imbalance", "imbalance_step"), islands)
            controls = ControlState._make(
                self.rows(
                    f"control {name}",
                    precision if name == "counted" else np.float64,
                    heights.get(name, regulated),
                )
                for name in ControlState._fields
            )
            room = _COLUMN_BYTES // (2 * self._bus_rows * self._width * 4)
            most = islands + (0 if precision is np.float64 else min(max(room, _FEWEST_PORTS), _MOST_PORTS))
            self._records["ports", precision] = controls, self._new_ports(most, precision)
        return LowRankCorrection(self._places, conditions, *self._records["ports", precision])

    def devices(self, sites: DevicePositions, settings: DeviceSettings | None) -> VoltageDevices | None:
        if settings is None:
            return None
        loads = len(sites.load)
        plants = len(sites.plant)
        groups = len(sites.target)
        heights = (4 * loads, plants, groups, 2 * loads, plants, groups, 2 * loads, plants)
        named = zip(DeviceState._fields, heights, strict=True)
        return VoltageDevices(
            sites, settings, DeviceState._make(self.rows(f"device {k}", height=h) for k, h in named)
        )

    def _new_ports(self, most: int, precision: type) -> Ports:
        terms = 2 * int(np.diff(self._system.y_start).max()) + 2
        each = (self._width, most)
        return Ports(
            **{name: np.zeros(self._width, np.int64) for name in ("size", "solved")},
            **{name: np.zeros(each, np.int64) for name in ("row", "island", "column", "length", "pivot")},
            unknown=np.zeros((*each, terms), np.uint32),
            value=np.zeros((*each, terms)),
            lu=np.zeros((*each, most)),
            target=np.zeros(each),
            columns=aligned_zeros((2 * most, self._bus_rows, self._width), precision),
            weights=aligned_zeros((2 * most, self._width), precision),
            used=np.zeros(1, np.int64),
            marks=aligned_zeros((1, self._width), np.float64),
        )

    def scratch(self, n_branch: int) -> UnrolledWorkspace:
        if self._scratch is None:
            closed = self.rows("closed", np.float32, n_branch)
            closed[:] = 1
            steps = [self.rows(name, np.float32) for name in UnrolledWorkspace._fields[1:-1]]
            self._scratch = UnrolledWorkspace._make([closed, *steps, self.rows("plain_v")])
        return self._scratch
