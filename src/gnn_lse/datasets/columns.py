"""Solved scenarios as the columns of gridfm-datakit's four tables, with those that we add for an optimum."""

import numpy as np
from scipy import sparse

from gnn_lse.arrays import Array
from gnn_lse.data.opf_sampler import OPFDataSettings
from gnn_lse.data.settings import DataSettings
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.datasets.base import COST_COLUMNS, Table, case_columns
from gnn_lse.opf.interior_point.multipliers import LimitMultipliers
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.powerflow.results.solution import Solution

ShardColumns = dict[str, Table]  # by the table's name

_ADMITTANCES = tuple(f"Y{ends}_{part}" for ends in ("ff", "ft", "tf", "tt") for part in "ri")
# gridfm-datakit's columns in its order, after `scenario` and `load_scenario_idx`. Ours follow them.
COLUMN_ORDER = {
    "bus": (
        *("bus", "Pd", "Qd", "Pg", "Qg", "Vm", "Va", "PQ", "PV", "REF"),
        *("vn_kv", "min_vm_pu", "max_vm_pu", "GS", "BS"),
    ),
    "gen": (
        *("idx", "bus", "p_mw", "q_mvar", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
        *(*reversed(COST_COLUMNS), "in_service", "is_slack_gen"),
    ),
    "branch": (
        *("idx", "from_bus", "to_bus", "pf", "qf", "pt", "qt", "r", "x", "b", *_ADMITTANCES),
        *("tap", "shift", "ang_min", "ang_max", "rate_a", "br_status"),
    ),
    "y_bus": ("index1", "index2", "G", "B"),
}
_LIMITS = {
    "bus": ("vmin", "vmax"),
    "gen": ("pmin", "pmax", "qmin", "qmax"),
    "branch": ("sf", "st", "angmin", "angmax"),
}


class ColumnLayout:
    """Knows which columns vary among the scenarios that `settings` draw on `grid`, and computes them.

    Attributes:
        shared: The columns of the intact grid, each with one row. They stand where a shard has none.
        varying: The names of the columns that a reader of the set must not take from its grid.
    """

    def __init__(self, grid: Grid, settings: DataSettings) -> None:
        self._grid = grid
        self._network = network = network_of(grid)
        has_outages = any(settings.outage_shares[1:])
        self._branches_vary = has_outages or bool(settings.impedance_spread)
        self._units_vary = has_outages and bool(settings.gen_outage_share)
        self.varying = ["r", "x"] if settings.impedance_spread else []
        if isinstance(settings, OPFDataSettings):
            self.varying += ["price", "price_q", "cost"]
            self.varying += ["min_p_mw", "max_p_mw"] if settings.variable_share else []
            self.varying += list(COST_COLUMNS) if list(settings.cost_range) != [1, 1] else []

        # The entries of the bus admittance matrix, and the sum that gives them from the branches' stamps.
        rows, columns = (index.ravel() for index in network.stamp_positions())
        diagonal = np.arange(network.n_bus) * (network.n_bus + 1)
        entries, entry_of = np.unique(
            np.append(rows * network.n_bus + columns, diagonal), return_inverse=True
        )
        terms = np.arange(len(rows))
        self._sum_of_stamps = sparse.csr_array(
            (np.ones(len(rows)), (terms, entry_of[terms])), shape=(len(rows), len(entries))
        )
        self._shunts = np.zeros(len(entries), complex)
        self._shunts[entry_of[len(rows) :]] = network.shunt

        intact = Scenarios.of(grid)
        case = case_columns(grid)
        indices = {
            "bus": {"bus": np.arange(network.n_bus)},
            "gen": {
                "idx": np.arange(network.n_gen),
                "bus": network.gen_bus,
                "is_slack_gen": network.kind[network.gen_bus] == BusType.SLACK,
            },
            "branch": {
                "idx": np.arange(network.n_branch),
                "from_bus": network.from_bus,
                "to_bus": network.to_bus,
            },
            "y_bus": dict(zip(("index1", "index2"), np.divmod(entries, network.n_bus), strict=True)),
        }
        self.shared: ShardColumns = {
            table: {name: values[None] for name, values in columns.items()}
            for table, columns in indices.items()
        }
        for more in (case._asdict(), self._unit_statuses(intact), self._admittances(intact)):
            for table, values in more.items():
                self.shared[table] |= values

    def of_power_flows(self, solution: Solution) -> ShardColumns:
        """Return the varying columns of each scenario in `solution`."""
        network = self._network
        scenarios = solution.scenarios
        flows = solution.flows
        bus = {
            "Pd": scenarios.pd,
            "Qd": scenarios.qd,
            "Pg": solution.pg @ network.gen_to_bus,
            "Qg": solution.qg @ network.gen_to_bus,
            "Vm": solution.vm,
            "Va": solution.va,
        }
        if not network.supplied.all():  # such a bus is stored as an idle one at 1 p.u.
            bus = {name: np.where(network.supplied, values, name == "Vm") for name, values in bus.items()}
        branch = {"pf": flows.pf, "qf": flows.qf, "pt": flows.pt, "qt": flows.qt}
        if scenarios.r is not None and scenarios.x is not None:
            branch |= {"r": scenarios.r, "x": scenarios.x}
        if not network.branch_on.all():
            branch = {name: np.nan_to_num(values) for name, values in branch.items()}

        columns = {
            "bus": bus,
            "gen": {"p_mw": solution.pg, "q_mvar": solution.qg},
            "branch": branch,
            "y_bus": {},
        }
        more = self._unit_statuses(scenarios) if self._units_vary else {}
        more |= self._admittances(scenarios) if self._branches_vary else {}
        for table, values in more.items():
            columns[table] |= values
        return _with_a_row_each(columns, len(solution))

    def of_optima(self, record: OPFRecord, multipliers: LimitMultipliers) -> ShardColumns:
        """Return those columns of each scenario in `record`, with its costs, prices and `multipliers`."""
        columns = self.of_power_flows(record.solution)
        scenarios = record.solution.scenarios
        answers = record.answers.kernel_output
        columns["bus"] |= {"price": np.nan_to_num(answers.price), "price_q": np.nan_to_num(answers.price_q)}
        gen = columns["gen"]
        if scenarios.pmin is not None and scenarios.pmax is not None:
            gen |= {"min_p_mw": scenarios.pmin, "max_p_mw": scenarios.pmax}
        if scenarios.cost_scale is not None:
            gen |= {name: self.shared["gen"][name] * scenarios.cost_scale for name in COST_COLUMNS}
        gen["cost"] = _unit_costs(record)
        for table, limits in _LIMITS.items():
            columns[table] |= {f"mu_{limit}": getattr(multipliers, limit) for limit in limits}
        return _with_a_row_each(columns, len(record))

    def _unit_statuses(self, scenarios: Scenarios) -> ShardColumns:
        roles = scenarios.roles(self._network)
        is_pv = roles == BusType.PV
        is_slack = roles == BusType.SLACK
        return {
            "bus": {"PQ": ~(is_pv | is_slack), "PV": is_pv, "REF": is_slack},
            "gen": {"in_service": scenarios.running(self._network)},
        }

    def _admittances(self, scenarios: Scenarios) -> ShardColumns:
        """An open branch has zeros."""
        network = self._network
        opened = np.zeros((len(scenarios.outages), network.n_branch + 1), bool)
        np.put_along_axis(opened, scenarios.outages, True, axis=1)  # the padding lands on the spare column
        closed = network.branch_on & ~opened[:, :-1]
        stamps = scenarios.branch_stamps(network)
        stamps = (network.stamps if stamps is None else stamps) * closed[..., None]
        parts = np.moveaxis(stamps.view(float), -1, 0)  # the real and imaginary part of each in turn
        entries = stamps.reshape(len(stamps), -1) @ self._sum_of_stamps + self._shunts
        return {
            "branch": {"br_status": closed, **dict(zip(_ADMITTANCES, parts, strict=True))},
            "y_bus": {"G": entries.real, "B": entries.imag},
        }


def _unit_costs(record: OPFRecord) -> Array:
    """(scenarios, generators) per hour, with any cost of Q."""
    solution = record.solution
    costs = record.problem.costs
    outputs = np.hstack([solution.pg, solution.qg])[:, : costs.polynomial.shape[1]]
    own = costs.by_output(outputs).reshape(len(record), -1, solution.pg.shape[1]).sum(axis=1)
    scale = solution.scenarios.cost_scale
    return own * solution.running * (1 if scale is None else scale)


def _with_a_row_each(columns: ShardColumns, count: int) -> ShardColumns:
    def repeated(values: Array) -> Array:
        return values if len(values) == count else np.broadcast_to(values, (count, values.shape[1]))

    return {table: {name: repeated(values) for name, values in own.items()} for table, own in columns.items()}
