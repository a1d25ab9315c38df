"""What a solve returns."""

from collections.abc import Callable
from copy import copy
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.solvers.conditions.devices import load_factor
from gnn_lse.solvers.kernels.flows import Flows, Voltages
from gnn_lse.solvers.kernels.layout import Output
from gnn_lse.solvers.results import generators
from gnn_lse.solvers.results.flows import branch_flows, solved_voltages
from gnn_lse.solvers.results.generators import Units


class Status(StrEnum):
    """How a scenario was solved, or why it was not."""

    CHORD = "chord"
    NEWTON = "newton"  # chord steps stalled, or a reactive limit was enforced
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"  # the path from the base case ends before it, as past voltage collapse
    PRECISION_LIMIT = "precision_limit"  # float64 rounding on this grid exceeds the tolerance
    INVALID_INPUT = "invalid_input"  # NaN, infinity, or a voltage set-point that is not positive
    LIMIT_CYCLE = "limit_cycle"  # under two-way limits, buses are held and released in turn without end


STATUS_CODE = {status: code for code, status in enumerate(Status)}
_LAST_CONVERGED = STATUS_CODE[Status.CONTINUATION]
_STATUS_NAMES = np.array([status.value for status in Status])


def _own_copy(source: Callable[["Result"], Array]) -> Any:
    """A field that users may edit, since the others are computed from the original."""
    return cached_property(lambda result: source(result).copy())


def _voltage(name: str, plane: int) -> Any:
    """As `_own_copy`, into a spare plane if there is one."""

    def copied(result: "Result") -> Array:
        original = getattr(result, name)
        if result._spare is None:
            return original.copy()
        result._spare[plane] = original
        return result._spare[plane]

    return cached_property(copied)


def _flow(name: str) -> Any:
    return cached_property(lambda result: getattr(result._flows, name))


class Result:
    """Answers of `Solver.solve`, one row per scenario. Each field is made on first use, and is its own.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero.
    """

    def __init__(
        self,
        grid: Grid,
        out: Output,
        codes: Array,
        units: Units,
        scenarios: Scenarios,
        stamps: Array,
        island_load: Array | None,
        threads: int,
    ) -> None:
        """`island_load` is needed if a scenario is unsolved."""
        self._vm, self._va, self._converged = out.vm, out.va, codes <= _LAST_CONVERGED
        self._out, self._loads = out, (scenarios.pd, scenarios.qd)
        self._grid, self._codes, self._units, self._branches = grid, codes, units, (scenarios.outages, stamps)
        self._island_load, self._threads = island_load, threads
        self._spare: Array | None = None  # room for `vm` and `va`
        if len(codes) == 1:  # a lone scenario's time is mostly overhead, such as a property's
            self.vm, self.va = out.vm.copy(), out.va.copy()
        self._labels: Any = None  # a DataFrame's index

    vm = _voltage("_vm", 0)  # (scenarios, buses), p.u.
    va = _voltage("_va", 1)  # degrees, in (-180, 180]
    converged = _own_copy(lambda result: result._converged)
    mismatch = _own_copy(lambda result: result._out.mismatch[:, 0])  # largest |dP| or |dQ|, p.u.
    iterations = _own_copy(lambda result: result._out.iterations[:, 0])  # linear solves, over all methods
    unserved_mw = _own_copy(lambda result: result._out.unserved[:, 0])
    pg = _own_copy(lambda result: result._pg)  # (scenarios, generators), MW
    qg = _own_copy(lambda result: result._qg)  # MVAr

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no share in the spare planes."""
        return vars(self) | {"_spare": None}

    def __len__(self) -> int:
        return len(self._vm)

    def __repr__(self) -> str:
        return f"Result({self._grid.name!r}: {self._converged.sum()} of {len(self)} scenarios converged)"

    @cached_property
    def status(self) -> Array:
        """A `Status` value for each scenario."""
        return _STATUS_NAMES[self._codes]

    @cached_property
    def _pg(self) -> Array:
        return self._per_generator(
            generators.active_output(self._grid, self._units, self._injection.p, self._vm)
        )

    @cached_property
    def _qg(self) -> Array:
        units = self._units
        return self._per_generator(
            generators.reactive_output(self._grid, units.on, units.fixed_qg, self._reactive_supply)
        )

    @cached_property
    def p_violations(self) -> Array:
        """(scenarios, generators): True where a running generator is outside its P limits.

        With no solution, it marks a single slack's units if the schedule drives them far outside theirs.
        """
        found = self._running & generators.beyond(self._pg, self._grid.pmin, self._grid.pmax)
        if self._island_load is not None:
            unsolved = np.isin(
                self._codes, (STATUS_CODE[Status.NO_SOLUTION], STATUS_CODE[Status.LIMIT_CYCLE])
            )
            found |= unsolved[:, None] & generators.overdriven_slacks(
                self._grid, self._units, self._island_load
            )
        return found

    @cached_property
    def q_violations(self) -> Array:
        """(scenarios, generators): True where a generator, at a slack too, is outside its reactive limits."""
        return self._running & generators.beyond(self._qg, self._grid.qmin, self._grid.qmax)

    @cached_property
    def lost_generation_mw(self) -> Array:
        """(scenarios,): the scheduled output of the generators that are switched off or cut off."""
        lost = np.where(network_of(self._grid).gen_on & ~self._running, self._units.scheduled, 0).sum(axis=1)
        return np.where(self._converged, lost, np.nan)

    # (scenarios, branches): MW and MVAr into each branch at its from end, and at its to end.
    pf, qf, pt, qt = (_flow(name) for name in ("pf", "qf", "pt", "qt"))

    @cached_property
    def loading(self) -> Array:
        """(scenarios, branches): the larger end's MVA in percent of the rating; NaN if unrated."""
        return self._computed("loading").loading

    @cached_property
    def losses(self) -> Array:
        """(scenarios,), MW lost in all branches."""
        return self._computed("losses").losses[:, 0]

    def to_pandas(self, table: str = "summary") -> Any:
        """The "summary", "bus", "branch" or "gen" table of `gnn-lse solve`, as a DataFrame.

        Scenarios have the row labels of the DataFrames that were solved, or else count from 1.
        """
        from gnn_lse.solvers.results.tables import data_frame

        unedited = copy(self)
        for name in [name for name in vars(unedited) if name[0] != "_" or name == "_flows"]:
            del vars(unedited)[name]
        return data_frame(unedited, table)

    def _given_loads(self) -> tuple[Array, Array]:
        """The caller's arrays, unless they have changed since: then what the solution's balance leaves."""
        network, buses = network_of(self._grid), np.arange(self._vm.shape[1])[None]
        tolerance = 1e-6 + 10 * self._grid.base_mva * self._out.mismatch
        loads = []
        for part, (given, output) in enumerate(zip(self._loads, (self._pg, self._qg), strict=True)):
            drawn = output @ network.gen_to_bus - (self._injection.p, self._injection.q)[part]
            found = np.where(np.isnan(self._vm), np.nan, drawn / load_factor(network, part, buses, self._vm))
            loads.append(found if (abs(found - given) > tolerance).any() else given)
        return loads[0], loads[1]

    def _compute_together(self) -> None:
        """What a summary needs, in one pass over the branches."""
        if "_injection" not in vars(self):
            found = self._injection = self._computed("loading", "losses", "p", "q")
            self.loading, self.losses = found.loading, found.losses[:, 0]

    @property
    def _voltages(self) -> Voltages:
        return solved_voltages(self._vm, self._va, self._converged, *self._branches)

    @cached_property
    def _injection(self) -> Flows:
        return self._computed("p", "q")

    @cached_property
    def _flows(self) -> Flows:
        return self._computed("pf", "qf", "pt", "qt")

    @cached_property
    def _reactive_supply(self) -> Array:
        units = self._units
        return generators.reactive_supply(self._grid, units.on, units.gen_qd, self._injection.q, self._vm)

    @cached_property
    def _running(self) -> Array:
        return self._units.on & ~np.isnan(self._vm[:, network_of(self._grid).gen_bus])

    def _computed(self, *tables: str) -> Flows:
        return branch_flows(self._grid, self._voltages, tables, self._threads)

    def _per_generator(self, output: Array) -> Array:
        output[~self._running] = 0
        output[~self._converged] = np.nan
        return output
