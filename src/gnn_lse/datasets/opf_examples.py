"""Scenarios in gridfm-datakit's columns, converted to the tables of OPFData's examples."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import Branch, Gen
from gnn_lse.grid.grid import Grid, network_of, tables_of
from gnn_lse.io.datasets.base import COST_COLUMNS, StoredBlock, Table, case_columns
from gnn_lse.io.datasets.opfdata_example import LineColumn, OPFExample, TransformerColumn

_NO_LIMIT = 1000.0  # p.u.; it stands for an infinite limit, which no model could take


def examples_of_block(grid: Grid, block: StoredBlock) -> Iterator[OPFExample]:
    """Yield each scenario of `block`, whose elements are those of `grid`."""
    network = network_of(grid)
    base = grid.base_mva
    count = len(block.labels)
    bus, gen, branch = (case | own for case, own in zip(case_columns(grid), block.tables, strict=True))

    def rows(*columns: Any) -> Array:
        """(scenarios, elements, columns)"""
        table = np.stack(np.broadcast_arrays(*columns), axis=-1)
        table = np.nan_to_num(table, nan=0, posinf=_NO_LIMIT, neginf=-_NO_LIMIT).astype(np.float32)
        return np.broadcast_to(table, (count, *table.shape[-2:]))

    bus_x = rows(bus["vn_kv"], network.kind, bus["min_vm_pu"], bus["max_vm_pu"])
    bus_y = rows(np.deg2rad(bus["Va"]), bus["Vm"])
    load_buses = np.flatnonzero(
        (grid.pd != 0) | (grid.qd != 0) | bus["Pd"].any(axis=0) | bus["Qd"].any(axis=0)
    )
    load_x = rows(bus["Pd"] / base, bus["Qd"] / base)[:, load_buses]
    shunt_buses = np.flatnonzero(network.shunt)
    shunt_x = rows(bus["BS"], bus["GS"])[0, shunt_buses]

    # A unit's pg, qg and vg are starting values. They are the case's, so they tell nothing of the optimum.
    case_gen = tables_of(grid).gen
    c2, c1, c0 = (gen[name] for name in COST_COLUMNS)
    gen_x = rows(
        *(case_gen[:, Gen.MBASE], grid.pg / base, gen["min_p_mw"] / base, gen["max_p_mw"] / base),
        *(case_gen[:, Gen.QG] / base, gen["min_q_mvar"] / base, gen["max_q_mvar"] / base, grid.vg),
        *(c2 * base**2, c1 * base, c0),
    )
    gen_y = rows(gen["p_mw"] / base, gen["q_mvar"] / base)
    running = gen["in_service"] > 0
    cost = block.cost
    if cost is None:
        cost = (((c2 * gen["p_mw"] + c1) * gen["p_mw"] + c0) * running).sum(axis=1)

    columns = _branch_columns(grid, branch)
    branch_x = {
        "ac_line": rows(*(columns[column.name] for column in LineColumn)),
        "transformer": rows(*(columns[column.name] for column in TransformerColumn)),
    }
    branch_y = rows(*_flows(grid, block.voltage, branch))
    ends = np.stack([network.from_bus, network.to_bus])
    is_transformer = tables_of(grid).branch[:, [Branch.TAP, Branch.SHIFT]].any(axis=1)
    closed = branch["br_status"] > 0

    fixed_links = {"load": _links(load_buses), "shunt": _links(shunt_buses)}
    for row in range(count):
        on = running[row]
        features = {"bus": bus_x[row], "generator": gen_x[row][on], "load": load_x[row], "shunt": shunt_x}
        solution = {"bus": bus_y[row], "generator": gen_y[row][on]}
        links = fixed_links | {"generator": _links(network.gen_bus[on])}
        for kind, of_kind in (("ac_line", ~is_transformer), ("transformer", is_transformer)):
            present = np.flatnonzero(closed[row] & of_kind)
            features[kind] = branch_x[kind][row].take(present, axis=0)
            solution[kind] = branch_y[row].take(present, axis=0)
            links[kind] = ends.take(present, axis=1)
        yield OPFExample(base, features, links, solution, float(cost[row]))


def _links(buses: Array) -> Array:
    return np.stack([np.arange(len(buses)), buses])


def _branch_columns(grid: Grid, branch: Table) -> Table:
    """By the names of `TransformerColumn`."""
    network = network_of(grid)
    ratings = tables_of(grid).branch[:, [Branch.RATE_B, Branch.RATE_C]].T
    rate_b, rate_c = np.where(ratings > 0, ratings, grid.rating) / grid.base_mva
    b_fr, b_to = network.b / 2 + network.end_shunts.imag.T
    return {
        "ANGMIN": np.deg2rad(branch["ang_min"]),
        "ANGMAX": np.deg2rad(branch["ang_max"]),
        "R": branch["r"],
        "X": branch["x"],
        "RATE_A": branch["rate_a"] / grid.base_mva,
        "RATE_B": rate_b,
        "RATE_C": rate_c,
        "TAP": network.tap,
        "SHIFT": network.shift,
        "B_FR": b_fr,
        "B_TO": b_to,
    }


def _flows(grid: Grid, voltage: Array, branch: Table) -> tuple[Array, Array, Array, Array]:
    """(scenarios, branches) pt, qt, pf and qf in p.u."""
    network = network_of(grid)
    stamps = network.branch_stamps(branch["r"], branch["x"], network.tap, network.shift)
    y_ff, y_ft, y_tf, y_tt = np.moveaxis(stamps, -1, 0)
    v_from = voltage[:, network.from_bus]
    v_to = voltage[:, network.to_bus]
    s_from = v_from * np.conj(y_ff * v_from + y_ft * v_to)
    s_to = v_to * np.conj(y_tf * v_from + y_tt * v_to)
    return s_to.real, s_to.imag, s_from.real, s_from.imag
