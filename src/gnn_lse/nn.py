"""`PowerFlow`: the compiled, checked solver as a torch layer."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.arguments import Outages
from gnn_lse.grid.grid import Grid, refuse_voltage_devices
from gnn_lse.models.first_order import first_order_only
from gnn_lse.powerflow.results.gradients import ARGUMENTS, SolutionGradients
from gnn_lse.powerflow.results.result import Result, solution_of
from gnn_lse.powerflow.results.solution import Solution
from gnn_lse.powerflow.solver import Solver

__all__ = ["PowerFlow"]


class PowerFlow(nn.Module):
    """`Solver.solve` on tensors, with the exact gradient at each scenario's solution. It has no weights."""

    def __init__(self, grid: Grid, threads: int | None = None) -> None:
        super().__init__()
        refuse_voltage_devices(grid, "PowerFlow")
        self._solver = Solver(grid, threads=threads)

    @torch.compiler.disable  # it would trace into the solver, and into Numba
    def forward(
        self,
        pd: Tensor | ArrayLike | None = None,
        qd: Tensor | ArrayLike | None = None,
        pg: Tensor | ArrayLike | None = None,
        vg: Tensor | ArrayLike | None = None,
        outages: Tensor | Outages | None = None,
        *,
        tol: float = 1e-8,
    ) -> "Flow":
        """The answer has the device and precision of the arguments; it is solved in float64 on the CPU."""
        given = [
            value for value in (pd, qd, pg, vg) if isinstance(value, Tensor) and value.is_floating_point()
        ]
        dtype = reduce(torch.promote_types, (value.dtype for value in given)) if given else torch.float64
        device = given[0].device if given else torch.device("cpu")
        arguments = [_on_cpu(value) for value in (pd, qd, pg, vg)]
        tables: list[Any] = [
            value.numpy(force=True) if isinstance(value, Tensor) else value for value in (*arguments, outages)
        ]
        result = self._solver.solve(*tables, tol=tol)
        tensors = [value if isinstance(value, Tensor) else None for value in arguments]
        return Flow(result, tensors, device, dtype)


def _on_cpu(value: Any) -> Any:
    return (
        value.to("cpu", torch.float64) if isinstance(value, Tensor) and value.is_floating_point() else value
    )


def _field(group: tuple[str, ...], name: str) -> Any:
    return cached_property(lambda flow: flow._placed(flow._derived(group)[group.index(name)]))


def _plain(name: str) -> Any:
    return cached_property(lambda flow: flow._placed(flow._untracked(name)))


class Flow:
    """`Result` as tensors, each made on first use. An unsolved scenario is NaN, and has zero gradient."""

    def __init__(
        self, result: Result, arguments: Sequence[Tensor | None], device: torch.device, dtype: torch.dtype
    ) -> None:
        self._result = result
        self._arguments = arguments
        self._device = device
        self._dtype = dtype
        self._split_into_jobs: dict[tuple[str, ...], tuple[Tensor, ...]] = {}
        self._tracked = torch.is_grad_enabled()
        with self._as_at_the_solve():
            self._voltages: tuple[Tensor, Tensor] = _Voltages.apply(solution_of(result), *arguments)
        self.vm, self.va = map(self._placed, self._voltages)

    def __len__(self) -> int:
        return len(self._result)

    def __repr__(self) -> str:
        return f"Flow({self._result!r})"

    pg, qg = (_field(("pg", "qg"), name) for name in ("pg", "qg"))
    pf, qf, pt, qt = (_field(("pf", "qf", "pt", "qt"), name) for name in ("pf", "qf", "pt", "qt"))
    loading, losses = (_field((name,), name) for name in ("loading", "losses"))
    converged, mismatch, iterations = map(_plain, ("converged", "mismatch", "iterations"))
    unserved_mw, lost_generation_mw = map(_plain, ("unserved_mw", "lost_generation_mw"))
    p_violations, q_violations = map(_plain, ("p_violations", "q_violations"))

    @property
    def status(self) -> Array:
        """Text, so a NumPy array."""
        return self._result.status

    @contextmanager
    def _as_at_the_solve(self) -> Iterator[None]:
        """Whenever a field is first read. Inference tensors would not count their changes in place."""
        with torch.inference_mode(False), torch.set_grad_enabled(self._tracked):
            yield

    @torch.compiler.disable
    def _derived(self, group: tuple[str, ...]) -> tuple[Tensor, ...]:
        if group not in self._split_into_jobs:
            if any(voltage._version for voltage in self._voltages):  # they share the result's memory
                raise InputError(f"{group[0]} is computed from vm and va, which were changed in place.")
            with self._as_at_the_solve():
                self._split_into_jobs[group] = _Derived.apply(
                    self._result, group, *self._voltages, *self._arguments
                )
        return self._split_into_jobs[group]

    @torch.compiler.disable
    def _untracked(self, name: str) -> Tensor:
        return torch.from_numpy(getattr(self._result, name))

    def _placed(self, value: Tensor) -> Tensor:
        if self._dtype is torch.float64 and self._device.type == "cpu":
            return value
        with self._as_at_the_solve():
            return (value.to(self._dtype) if value.is_floating_point() else value).to(self._device)


def _summed(table: Array, shape: torch.Size) -> Tensor:
    return torch.from_numpy(table) if table.shape == shape else torch.from_numpy(table).sum_to_size(shape)


def _returned(found: dict[str, Array], shapes: Sequence[torch.Size | None]) -> list[Tensor | None]:
    """Each argument's gradient. A row that all scenarios share gets the sum of theirs."""
    return [
        _summed(found[name], shape) if name in found and shape is not None else None
        for name, shape in zip(ARGUMENTS, shapes, strict=True)
    ]


def _rows(weight: Tensor | None, width: int) -> Array:
    """One row where all are the same, as behind a sum."""
    table = np.zeros((1, width)) if weight is None else weight.numpy(force=True)
    return table if table.strides[0] else table[:1]


def _shapes(arguments: Sequence[Tensor | None]) -> list[torch.Size | None]:
    return [value.shape if value is not None and value.requires_grad else None for value in arguments]


class _Voltages(torch.autograd.Function):
    """From the arguments to `vm` and `va`."""

    @staticmethod
    def forward(ctx: Any, solution: Solution, *arguments: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.solution = solution
        ctx.shapes = _shapes(arguments)
        voltages = torch.from_numpy(solution.vm), torch.from_numpy(solution.va)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*voltages)  # so that torch objects if they are changed in place
        return voltages

    @staticmethod
    @first_order_only("PowerFlow")
    def backward(ctx: Any, *weights: Tensor | None) -> tuple[Tensor | None, ...]:
        n_bus = ctx.saved_tensors[0].shape[1]
        wanted = [name for name, shape in zip(ARGUMENTS, ctx.shapes, strict=True) if shape is not None]
        d_vm, d_va = (_rows(weight, n_bus) for weight in weights)
        return None, *_returned(SolutionGradients(ctx.solution).of_voltages(d_vm, d_va, wanted), ctx.shapes)


class _Derived(torch.autograd.Function):
    """From the voltages, and for generators the arguments too, to a group of other fields."""

    @staticmethod
    def forward(
        ctx: Any, result: Result, group: tuple[str, ...], vm: Tensor, va: Tensor, *arguments: Tensor | None
    ) -> tuple[Tensor, ...]:
        ctx.solution = solution_of(result)
        ctx.group = group
        ctx.shapes = _shapes(arguments)
        ctx.save_for_backward(vm)
        return tuple(torch.from_numpy(getattr(result, name)) for name in group)

    @staticmethod
    @first_order_only("PowerFlow")
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        named = {name: weight.numpy(force=True) for name, weight in zip(ctx.group, weights, strict=True)}
        d_vm, d_va, direct = SolutionGradients(ctx.solution).of_fields(named)
        return None, None, torch.from_numpy(d_vm), torch.from_numpy(d_va), *_returned(direct, ctx.shapes)
