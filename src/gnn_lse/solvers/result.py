"""What a solve returns."""

from enum import StrEnum
from functools import cached_property

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios, injection
from gnn_lse.solvers import generators


class Status(StrEnum):
    """How a scenario was solved, or why it was not."""

    CHORD = "chord"
    NEWTON = "newton"  # chord steps stalled, or a reactive limit was enforced
    CONTINUATION = "continuation"
    NO_SOLUTION = "no_solution"  # the path from the base case ends before it, as past voltage collapse
    PRECISION_LIMIT = "precision_limit"  # float64 rounding on this grid exceeds the tolerance
    INVALID_INPUT = "invalid_input"  # NaN, infinity, or a voltage set-point that is not positive


STATUS_CODE = {status: code for code, status in enumerate(Status)}
_STATUS_NAMES = np.array([status.value for status in Status])


class Result:
    """Answers of `Solver.solve`, one row per scenario. Everything but the voltages is computed on first use.

    A scenario that did not converge is NaN throughout. In one that did, a bus with no supply has NaN voltage,
    and generators and branches that are off, open or unsupplied carry zero.
    """

    def __init__(
        self,
        grid: Grid,
        scenarios: Scenarios,
        *,
        vm: Array,
        va: Array,
        mismatch: Array,
        iterations: Array,
        codes: Array,
        unserved_mw: Array,
        load_at_generators: tuple[Array, Array],
        fixed_qg: Array,
    ) -> None:
        self.vm = vm  # (scenarios, buses), p.u.
        self.va = va  # degrees, in (-180, 180]
        self.mismatch = mismatch  # largest |dP| or |dQ| in p.u.; of the last attempt where not converged
        self.iterations = iterations  # linear solves, over all methods tried
        self.converged = codes <= STATUS_CODE[Status.CONTINUATION]
        self.unserved_mw = unserved_mw
        self._grid, self._network, self._codes = grid, network_of(grid), codes
        # Copies: the caller may reuse its arrays before asking for flows.
        self._scheduled_pg, self._outages = scenarios.pg.copy(), scenarios.outages
        self._slack_pd, self._gen_qd = load_at_generators
        self._fixed_qg = fixed_qg

    def __len__(self) -> int:
        return len(self.vm)

    def __repr__(self) -> str:
        return f"Result({self._grid.name!r}: {self.converged.sum()} of {len(self)} scenarios converged)"

    @cached_property
    def status(self) -> Array:
        """A `Status` value for each scenario."""
        return _STATUS_NAMES[self._codes]

    @cached_property
    def pg(self) -> Array:
        """(scenarios, generators), MW."""
        supply = self._injection.real[:, self._network.slack] + self._slack_pd
        return self._per_generator(generators.active_output(self._grid, self._scheduled_pg, supply))

    @cached_property
    def qg(self) -> Array:
        """(scenarios, generators), MVAr."""
        supply = self._injection.imag[:, self._network.gen_bus] + self._gen_qd
        return self._per_generator(generators.reactive_output(self._grid, self._fixed_qg, supply))

    @cached_property
    def q_violations(self) -> Array:
        """(scenarios, generators): True where a generator, at a slack too, is outside its reactive limits."""
        kind = np.where(np.isnan(self.vm), BusType.ISOLATED, self._network.kind)
        return generators.beyond_limits(self._grid, self.qg, kind)

    @property
    def pf(self) -> Array:
        """(scenarios, branches), MW into each branch at its from end."""
        return self._flows[0].real

    @property
    def qf(self) -> Array:
        """MVAr into each branch at its from end."""
        return self._flows[0].imag

    @property
    def pt(self) -> Array:
        """MW into each branch at its to end."""
        return self._flows[1].real

    @property
    def qt(self) -> Array:
        """MVAr into each branch at its to end."""
        return self._flows[1].imag

    @cached_property
    def loading(self) -> Array:
        """(scenarios, branches): the larger end's MVA in percent of the rating; NaN if unrated."""
        rating = np.where(self._grid.rating > 0, self._grid.rating, np.nan)
        return np.maximum(*map(np.abs, self._flows)) * (100 / rating)

    @cached_property
    def losses(self) -> Array:
        """(scenarios,), MW lost in all branches."""
        return np.where(self.converged, (self.pf + self.pt).sum(axis=1), np.nan)

    @cached_property
    def _voltage(self) -> Array:
        voltage = self.vm * np.exp(1j * np.deg2rad(self.va))
        voltage[np.isnan(self.vm) & self.converged[:, None]] = 0
        return voltage

    @cached_property
    def _injection(self) -> Array:
        return injection(self._network, self._voltage, self._outages) * self._grid.base_mva

    @cached_property
    def _flows(self) -> tuple[Array, Array]:
        network = self._network
        at_from, at_to = (self._voltage.take(end, axis=1) for end in (network.from_bus, network.to_bus))
        yff, yft, ytf, ytt = network.stamps.T * self._grid.base_mva
        flows = at_from * np.conj(yff * at_from + yft * at_to), at_to * np.conj(ytf * at_from + ytt * at_to)
        outages = np.broadcast_to(self._outages, (len(self), self._outages.shape[1]))
        scenario, slot = np.nonzero((outages >= 0) & self.converged[:, None])
        for flow in flows:
            flow[scenario, outages[scenario, slot]] = 0
        return flows

    def _per_generator(self, output: Array) -> Array:
        output[np.isnan(self.vm[:, self._network.gen_bus])] = 0
        output[~self.converged] = np.nan
        return output
