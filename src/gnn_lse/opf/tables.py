"""The columns of dispatch's result tables. An optimum's have more, and two tables of their own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gnn_lse.arrays import Array
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import strip_padding
from gnn_lse.io.results import gen_name_column
from gnn_lse.opf.interior_point.causes import KINDS
from gnn_lse.opf.interior_point.result import OPFRecord
from gnn_lse.opf.record import DispatchRecord
from gnn_lse.powerflow.results.tables import element_columns, row_extreme

OPTIMUM_TABLES = ("causes", "scenarios")
SECURITY_TABLES = ("outage_limits", "outage_splits")
_ENDLESS = 1e12  # a table holds no infinity


def dispatch_columns(
    record: Any, table: str, stated: Mapping[str, Array] | None = None
) -> tuple[Array, dict[str, Any]]:
    """Each row's scenario, and the columns.

    `stated` has the elements whose `pmin`, `pmax` and `rating` go into the scenarios table; by default, those
    that differ from the case's.
    """
    if table == "summary":
        return np.arange(len(record)), _summary(record)
    if table == "causes":
        causes = record.causes
        return causes.row, {"kind": KINDS[causes.kind], "element": causes.element, "amount": causes.amount}
    if table in SECURITY_TABLES:
        return (
            record.security.limit_columns() if table == "outage_limits" else record.security.split_columns()
        )
    if table == "scenarios":
        return _as_scenarios(record, stated)
    which, columns = element_columns(record.solution, table, *record.solution.loads())
    added = {"vg_pu": record.vg} if table == "gen" else {}
    if isinstance(record, OPFRecord):
        found = record.answers.kernel_output
        added |= (
            {"price": found.price, "price_q": found.price_q, "shed_mw": record.shed_mw}
            if table == "bus"
            else {}
        )
        added |= {"congestion_price": found.congestion_price} if table == "branch" else {}
    names = {key: columns.pop(key) for key in list(columns) if key.endswith("name")}
    names |= gen_name_column(record.solution.grid, columns)
    columns = {key: values for key, values in columns.items() if not key.endswith("_violation")}
    return which, columns | {key: values.ravel() for key, values in added.items()} | names


def _summary(record: DispatchRecord) -> dict[str, Any]:
    solution = record.solution
    solution.compute_together()
    columns = {
        "feasible": record.feasible,
        "status": record.status,
        "cost": record.cost,
        "violation": record.violation,
        "mismatch": solution.mismatch,
        "unserved_mw": solution.unserved_mw,
        "losses_mw": solution.losses,
        "vm_min_pu": row_extreme(solution.vm, lowest=True)[0],
        "vm_max_pu": row_extreme(solution.vm)[0],
        "loading_max_percent": row_extreme(solution.loading)[0],
    }
    if not isinstance(record, OPFRecord):
        return columns
    price = record.answers.kernel_output.price
    return columns | {
        "optimal": record.feasible,
        "shed_mw": record.shed_mw.sum(axis=1),
        "price_min": row_extreme(price, lowest=True)[0],
        "price_max": row_extreme(price)[0],
        "iterations": solution.iterations,
        "used_ipopt": record.answers.used_ipopt,
        **(record.security.summary_columns() if record.security else {}),
    }


def _as_scenarios(record: OPFRecord, stated: Mapping[str, Array] | None) -> tuple[Array, dict[str, Any]]:
    """The optimal rows, as a table whose power flows on the case are the optima."""
    case = record.case
    network = network_of(record.case)
    solution = record.solution
    rows = np.flatnonzero(record.feasible)
    given = solution.scenarios

    def picked(table: Array) -> Array:
        return np.broadcast_to(table, (len(record), table.shape[1]))[rows]

    pd, qd = (np.nan_to_num(picked(load)) for load in solution.loads())
    units = range(1, network.n_gen + 1)
    # The slack's P and every set-point are there too: they count once units share an imbalance, or trip.
    parts: list[tuple[str, Array, Any, Any]] = [
        ("pd", pd, case.bus_ids, range(network.n_bus)),
        ("qd", qd, case.bus_ids, range(network.n_bus)),
        ("pg", solution.pg[rows], units, np.flatnonzero(network.gen_on)),
        ("vg", record.vg[rows], units, np.flatnonzero(network.gen_holds)),
    ]
    for name, on in (("pmin", network.gen_on), ("pmax", network.gen_on), ("rating", network.branch_on)):
        if (table := getattr(given, name)) is not None:
            changed = np.flatnonzero((table != getattr(case, name)).any(axis=0))
            chosen = np.intersect1d(
                changed if stated is None else stated.get(name, changed[:0]), np.flatnonzero(on)
            )
            parts.append((name, picked(table).clip(-_ENDLESS, _ENDLESS), range(1, len(on) + 1), chosen))
    columns = _wide_columns(parts)
    for name, outages in (("outages", given.outages), ("gen_outages", given.gen_outages)):
        if outages is not None:
            texts = [
                " ".join(str(row + 1) for row in sorted(each)) for each in strip_padding(picked(outages))
            ]
            columns[name] = pa.array(texts, pa.string())
    # The same powers may have other roots, so the voltages say which is meant. A bus with no supply has 0.
    supplied = np.flatnonzero(network.supplied)
    holds_alone = network.gen_holds & ~network.gen_shares_bus  # its voltage decides its Q
    parts = [
        ("qg", solution.qg[rows], units, np.flatnonzero(network.gen_on & ~holds_alone)),
        ("vm_start", np.nan_to_num(solution.vm[rows]), case.bus_ids, supplied),
        ("va_start", np.nan_to_num(solution.va[rows]), case.bus_ids, supplied),
    ]
    return rows, columns | _wide_columns(parts)


def _wide_columns(parts: list[tuple[str, Array, Any, Any]]) -> dict[str, Any]:
    """Each part is a quantity, its (rows, elements) table, the elements' numbers, and the rows to write."""
    columns: dict[str, Any] = {}
    for name, table, numbers, chosen in parts:
        by_element = np.ascontiguousarray(table.T)
        columns |= {f"{name}_{numbers[k]}": by_element[k] for k in chosen}
    return columns
