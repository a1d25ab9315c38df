"""The memory in which kernels work."""

import numpy as np

from gnn_lse.arrays import Array, aligned
from gnn_lse.solvers.kernels.lanes import WIDTH
from gnn_lse.solvers.kernels.layout import State, System, Topology
from gnn_lse.solvers.kernels.unrolled import Scratch


class Workspace:
    """One thread's row arrays, made on first use and kept."""

    def __init__(self, system: System, idle: list["Workspace"]) -> None:
        self._idle = idle
        self._heights = {"y": len(system.admittance), "factors": 4 * len(system.pattern.column)}
        self._bus_rows = 2 * len(system.position)
        self._scratch: Scratch | None = None
        self._arrays: dict[tuple[str, type], Array] = {}

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, *_: object) -> None:
        self._idle.append(self)

    def rows(self, name: str, dtype: type = np.float64, height: int | None = None) -> Array:
        if (name, dtype) not in self._arrays:
            shape = (self._heights.get(name, self._bus_rows) if height is None else height, WIDTH)
            self._arrays[name, dtype] = aligned(np.broadcast_to(np.zeros((), dtype), shape))
        return self._arrays[name, dtype]

    def topology(self, precision: type) -> Topology:
        """`precision` is that of the factors."""
        return Topology(self.rows("y"), self.rows("free"), self.rows("factors", precision))

    def state(self, precision: type) -> State:
        """`precision` is that of the steps."""
        steps = self.rows("step", precision), self.rows("last_step", precision)
        return State(self.rows("v"), self.rows("power"), *steps)

    def scratch(self, n_branch: int) -> Scratch:
        if self._scratch is None:
            closed = self.rows("closed", np.float32, n_branch)
            closed[:] = 1
            steps = [self.rows(name, np.float32) for name in Scratch._fields[1:-1]]
            self._scratch = Scratch._make([closed, *steps, self.rows("plain_v")])
        return self._scratch
