"""A problem laid out for the kernels, and linearised at its base optimum."""

from dataclasses import replace

import numpy as np

from gnn_lse.arrays import Array, aligned_copy
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.approximate.base_optimum import DispatchBaseOptimum, grid_at
from gnn_lse.opf.approximate.kernels import features, limits, repair
from gnn_lse.opf.approximate.kernels.limits import DispatchLimits, MonitoredLimits
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.powerflow.kernels.flows import SolvedVoltages
from gnn_lse.powerflow.kernels.layout import KernelInputs
from gnn_lse.powerflow.results.flows import flow_constants
from gnn_lse.powerflow.setup.compiled import blocks_of
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.simd.wide import WIDTH

VOLTAGE_SCALE = 0.01  # p.u.: a change of set-point that counts as much as half a unit's range
LOSS_SCALE = 0.005  # of the base load: what an output of 1 adds to the generation scheduled
_MOST_MONITORED = 256
_BANDS = (0.001, 0.02, 0.01, 0.01, 0.01, 0.005)  # p.u., for each kind of quantity


class LinearisedDispatch:
    """A *change* is a model's output: for each unit, for each held bus, and one for the losses."""

    def __init__(self, problem: OPFProblem, base_optimum: DispatchBaseOptimum) -> None:
        self.problem = problem
        self.base_optimum = base_optimum
        self.network = problem.network
        self.grid = grid_at(problem, base_optimum)
        self.terms = flow_constants(self.grid)
        self.limits = _limits(problem)
        units = problem.units
        held = problem.held
        network = problem.network
        whole_load = max(
            np.abs(base_optimum.pd).sum() / network.base_mva, 1e-3
        )  # stands in for an endless range
        self.unit_scale = np.minimum((problem.pmax - problem.pmin)[units], whole_load) / 2
        self.unit_limits = problem.pmin[units], problem.pmax[units]
        self.held_limits = np.maximum(problem.vmin[held], VOLTAGE_SCALE), problem.vmax[held]
        self.changes = len(units) + len(held) + 1
        self._base_total_mw = base_optimum.pd[network.supplied].sum()
        self.base_load = max(np.abs(base_optimum.pd[network.supplied]).sum() / network.base_mva, 1e-3)

        position = prepare(self.grid).compiled.system.position
        free = ~np.isin(units, network.balancing)
        low, high = (
            np.concatenate([p[free], v]) for p, v in zip(self.unit_limits, self.held_limits, strict=True)
        )
        self._controls = repair.RepairControls(
            int(free.sum()),
            np.concatenate([units[free], network.regulator[held]]),
            np.concatenate([2 * position[network.gen_bus[units[free]]], 2 * position[held] + 1]),
            np.concatenate([self.unit_scale[free], np.full(len(held), VOLTAGE_SCALE)]),
            low,
            high,
            network.balancing,
        )
        marginal = np.abs(problem.costs.marginal(base_optimum.pg[None])[0, units])
        weights = np.abs(base_optimum.pg[units]) + 1e-9
        self._step_cost = np.average(marginal * self.unit_scale, weights=weights) if marginal.any() else 1.0

    def load_change(self, scenarios: Scenarios) -> Array:
        """(scenarios,): how far the whole load is from the anchor's, as a share of it."""
        supplied = self.network.supplied
        added = (scenarios.pd if supplied.all() else scenarios.pd[:, supplied]).sum(
            axis=1
        ) - self._base_total_mw
        return np.broadcast_to(added / (self.base_load * self.network.base_mva), len(scenarios))

    def controlled(self, scenarios: Scenarios, change: Array | None = None) -> Scenarios:
        """The scenarios with a row of `pg` and `vg` each. No change gives the anchor, scaled to the load.

        The units are then all shifted alike, within their limits, until they supply the load and the losses.
        """
        problem = self.problem
        network = self.network
        n_units = len(self.problem.units)
        level = self.load_change(scenarios)
        power = self.base_optimum.pg[problem.units] / network.base_mva
        losses = (self.base_optimum.pg.sum() - self._base_total_mw) / network.base_mva
        wanted = power * (1 + level[:, None])
        total = power.sum() + level * (self.base_load + losses)
        fixed = np.where(problem.pmax > problem.pmin, self.base_optimum.pg, problem.pmin * network.base_mva)
        pg = np.tile(fixed, (len(total), 1))  # DC lines keep the anchor's
        vg = np.tile(self.grid.vg, (len(total), 1))
        if change is not None:
            wanted = wanted + change[:, :n_units] * self.unit_scale
            total = total + change[:, -1] * (LOSS_SCALE * self.base_load)
            held = self.base_optimum.vm[problem.held] + change[:, n_units:-1] * np.float64(VOLTAGE_SCALE)
            vg[:, network.regulator[problem.held]] = np.clip(held, *self.held_limits)
        features.balance(wanted, total, self.unit_scale, *self.unit_limits)
        pg[:, problem.units] = wanted * network.base_mva
        return replace(scenarios, pg=pg, vg=vg)

    def new_monitored_limits(self, count: int) -> MonitoredLimits:
        most = min(_MOST_MONITORED, self.limits.low.size)
        lists = np.empty((count, most), np.int32), np.empty((count, most))
        broken = np.zeros((count, *self.limits.low.shape), np.int8)
        return MonitoredLimits(np.full(count, np.inf), np.zeros(count, np.int64), *lists, broken)

    def check(
        self,
        inputs: KernelInputs,
        voltages: SolvedVoltages,
        rows: Array,
        tol: float,
        monitored: MonitoredLimits,
    ) -> None:
        limits.check(self.terms, self.limits, inputs, voltages, rows, tol, monitored)

    def repair(
        self,
        scenarios: Scenarios,
        inputs: KernelInputs,
        phasors: Array,
        rows: Array,
        monitored: MonitoredLimits,
        margin: float,
        pull: float,
    ) -> None:
        """Change these rows of `scenarios.pg` and `vg` in place, after `check`."""
        compiled = prepare(self.grid).compiled
        alike = rows[
            np.argsort(monitored.length[rows], kind="stable")
        ]  # a block takes as long as its longest list
        marginal = np.empty(scenarios.pg.shape)
        marginal[rows] = self.problem.costs.marginal(scenarios.pg[rows]) / self._step_cost
        job = repair.RepairRound(
            blocks_of(alike), phasors, margin, pull, marginal, scenarios.pg, scenarios.vg
        )
        with compiled.workspace() as space:
            work = repair.RepairWorkspace(
                space.topology(np.float32), space.rows("v"), space.rows("step", np.float32)
            )
            repair.repair(
                compiled.system, self.terms, self.limits, self._controls, inputs, monitored, job, work
            )


def _limits(problem: OPFProblem) -> DispatchLimits:
    network = problem.network
    endless = np.array([[-np.inf], [np.inf]])
    p, q = np.tile(endless, (2, 1, network.n_bus))
    p[:, network.slack] = problem.pmin[network.balancing], problem.pmax[network.balancing]
    for side, limit in zip(q, (problem.qmin, problem.qmax), strict=True):
        side[problem.held] = np.bincount(network.gen_bus, limit, network.n_bus)[problem.held]
    widest = np.zeros(network.n_bus)
    np.maximum.at(widest, network.gen_bus, problem.qmax - problem.qmin)
    shared = np.isfinite(q[1] - q[0]) & (widest > 0)
    share = np.divide(widest, q[1] - q[0], out=np.ones(network.n_bus), where=shared)

    flow = np.stack([np.full(network.n_branch, -np.inf), problem.rating])
    bounds = [
        np.stack([problem.vmin, problem.vmax]),
        p,
        q,
        flow,
        flow,
        np.stack([problem.angmin, problem.angmax]),
    ]
    bands = [np.full(bound.shape[1], band) for bound, band in zip(bounds, _BANDS, strict=True)]
    bands[limits.VM][problem.held] = -np.inf  # a control's own bounds keep it
    shares = [share if kind == limits.Q else np.ones(len(band)) for kind, band in enumerate(bands)]

    def segments(parts: list[Array], padding: float) -> Array:
        padded = [np.pad(part, (0, -len(part) % WIDTH), constant_values=padding) for part in parts]
        return aligned_copy(np.concatenate(padded)).reshape(-1, WIDTH)

    balances = np.isin(np.arange(network.n_gen), network.balancing)
    return DispatchLimits(
        first=np.cumsum([0, *(-(-len(band) // WIDTH) for band in bands)]),
        low=segments([bound[0] for bound in bounds], -np.inf),
        high=segments([bound[1] for bound in bounds], np.inf),
        share=segments(shares, 1),
        band=segments(bands, 0),
        gen_bus=np.where(network.gen_on & ~balances, network.gen_bus, -1),
        pmin=problem.pmin.copy(),
        pmax=problem.pmax.copy(),
        currents=np.flatnonzero(problem.by_current),
        by_current=problem.by_current.copy(),
    )
