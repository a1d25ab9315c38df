"""What secure dispatch has found out about each scenario, and the tables that show it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.limits import max_loading, voltage_band
from gnn_lse.opf.secure.outage_flows import (
    Assessment,
    OutageLimits,
    SplitOutages,
    UnsolvedOutages,
    joined,
    picked,
)
from gnn_lse.opf.secure.search import Merit, Verdict
from gnn_lse.opf.secure.settings import MVA_PER_VOLTAGE, SecurityRules

KINDS = np.array(["low_voltage", "high_voltage", "overload", "no_solution"])


@dataclass(eq=False)
class SecurityFindings:
    """The arrays have a row for each scenario. One that has no optimum is not secure, and has NaN or 0."""

    rules: SecurityRules
    secure: Array
    plain_cost: Array  # per hour, with that of the shed load
    security_cost: Array
    penalty_cost: Array  # of the limits that stay broken
    rounds: Array
    plain_loading: Array  # the worst after any outage, in percent, at the plain optimum
    loading: Array
    units_beyond_q: Array  # how many pass a Q limit after some outage
    verdicts: list[tuple[Array, Verdict]]  # each with the rows of its scenarios

    @classmethod
    def empty(cls, rules: SecurityRules, count: int) -> "SecurityFindings":
        """Return the findings of `count` scenarios, before any is looked at."""
        plain_cost, security_cost, penalty_cost, plain_loading, loading = np.full((5, count), np.nan)
        rounds, units = np.zeros((2, count), np.int64)
        secure = np.zeros(count, bool)
        return cls(
            rules, secure, plain_cost, security_cost, penalty_cost, rounds, plain_loading, loading, units, []
        )

    def note_plain(self, rows: Array, found: Assessment, merit: Merit) -> None:
        """Record how the plain optima of these `rows` fare."""
        self.plain_cost[rows] = merit.cost
        self.plain_loading[rows] = found.worst_loading

    def note_final(self, rows: Array, verdict: Verdict) -> None:
        """Record the `verdict` on the final dispatches of these `rows`."""
        self.secure[rows] = verdict.merit.is_secure
        self.security_cost[rows] = verdict.merit.cost - self.plain_cost[rows]
        self.penalty_cost[rows] = verdict.merit.penalties
        self.rounds[rows] = verdict.rounds
        self.loading[rows] = verdict.found.worst_loading
        self.units_beyond_q[rows] = verdict.found.beyond_q_limits.sum(axis=1)
        self.verdicts.append((rows, verdict))

    def limits(self) -> tuple[OutageLimits, Array]:
        """Return the limits that bind or stay broken, and the price of each per MVA, in order of scenario."""
        limits, order = self._gathered("limits", OutageLimits.empty())
        prices = np.concatenate([np.empty(0), *(verdict.prices for _, verdict in self.verdicts)])
        return limits, prices[order]

    def unsolved(self) -> UnsolvedOutages:
        """Return the outages that have no power flow."""
        return self._gathered("unsolved", UnsolvedOutages.empty())[0]

    def splits(self) -> SplitOutages:
        """Return the outages that split the grid."""
        return self._gathered("splits", SplitOutages.empty())[0]

    def _gathered(self, name: str, empty: Any) -> tuple[Any, Array]:
        parts = ((rows, getattr(verdict.found, name)) for rows, verdict in self.verdicts)
        entries = joined([empty, *(part._replace(scenario=rows[part.scenario]) for rows, part in parts)])
        order = np.lexsort((entries.outage, entries.scenario))
        return picked(entries, order), order

    def summary_columns(self) -> dict[str, Array]:
        """Return the columns that the summary table gains."""
        return {
            "secure": self.secure,
            "security_cost": self.security_cost,
            "penalty_cost": self.penalty_cost,
            "outage_loading_max_percent": self.loading,
            "plain_outage_loading_max_percent": self.plain_loading,
            "outage_q_violations": self.units_beyond_q,
            "rounds": self.rounds,
        }

    def limit_columns(self) -> tuple[Array, dict[str, Any]]:
        """Return each row's scenario and the columns of the table `outage_limits`."""
        import pyarrow as pa

        grid = self.rules.grid
        n_bus = len(grid.pd)
        limits, price = self.limits()
        is_branch = limits.column >= n_bus
        bus = np.where(is_branch, 0, limits.column)
        low, high = (limit[bus] for limit in voltage_band(grid))
        kind = np.where(is_branch, 2, limits.value - high > low - limits.value)
        allowed = np.append(max_loading(grid), 0)[np.where(is_branch, limits.column - n_bus, -1)]
        columns = {
            "element": np.where(is_branch, limits.column - n_bus + 1, grid.bus_ids[bus]),
            "value": limits.value,
            "limit": np.choose(kind, [low, high, allowed]),
            "price": price * np.where(is_branch, 1, MVA_PER_VOLTAGE),
        }

        # An outage with no power flow has a row with no element.
        unsolved = self.unsolved()
        scenario, outage = map(np.append, limits[:2], unsolved)
        order = np.lexsort((outage, scenario))
        entry = pa.array(order, mask=order >= len(kind))
        kind = np.append(kind, np.full(len(unsolved.outage), len(KINDS) - 1))
        names = self.rules.outages.columns(outage[order])
        listed = {key: names.pop(key) for key in ("outages", "gen_outages")} | {"kind": KINDS[kind[order]]}
        return scenario[order], listed | {
            key: pa.array(values).take(entry) for key, values in columns.items()
        } | names

    def split_columns(self) -> tuple[Array, dict[str, Any]]:
        """Return each row's scenario and the columns of the table `outage_splits`."""
        splits = self.splits()
        names = self.rules.outages.columns(splits.outage)
        listed = {key: names.pop(key) for key in ("outages", "gen_outages")}
        return splits.scenario, listed | {
            "buses_cut_off": splits.buses,
            "unserved_mw": splits.unserved_mw,
        } | names
