"""Warnings about columns that do nothing, or likely not what was meant."""

from collections.abc import Sequence

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import format_list
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.io.tables.blocks import TableSource
from gnn_lse.io.tables.names import ELEMENT_OF, index_advice, key_of, number_in, split_unit

# For each use of a table, the quantities that it has no place for, and why.
UNUSED = {
    "flow": (("cost_scale",), "a power flow has no costs"),
    "dispatch": (
        ("pmin", "pmax", "cost_scale", "rating"),
        "dispatch keeps the case's limits and costs; `gnn-lse opf` takes these",
    ),
}


def warn_of_idle_columns(sources: Sequence[TableSource], grid: Grid, use: str | None) -> None:
    """Warn of columns in `sources` that have no effect on `grid`, or none in the study `use`."""
    network = network_of(grid)
    unused, why = UNUSED.get(use or "", ((), ""))
    pg, vg = (np.concatenate([s.element[s.quantity == q] for s in sources]) for q in ("pg", "vg"))
    off = np.flatnonzero(~network.gen_on)
    holding = np.flatnonzero(network.gen_holds)
    # A whole operating point also states what matters only under a shared slack, or after a unit's outage.
    whole = np.isin(np.flatnonzero(network.gen_on), pg).all() and np.isin(holding, vg).all()
    setting = holding if whole else network.setter
    for source in sources:
        quantity = np.where(np.isin(source.quantity, unused), "", source.quantity)
        element = source.element
        by_name = not source.header.keys
        limit = np.isin(quantity, ("pmin", "pmax"))
        idle = {
            why: quantity == "",
            "the generator is off or is a slack": (quantity == "pg")
            & np.isin(element, off if whole or not by_name else [*off, *network.balancing]),
            "the generator does not set its bus's voltage": (quantity == "vg")
            & ~np.isin(element, setting)
            & by_name,
            "the generator holds a voltage, which decides its Q": (quantity == "qg")
            & np.isin(element, np.flatnonzero(network.gen_holds & ~network.gen_shares_bus))
            & by_name,
            "the generator is off or has no supply": (limit | np.isin(quantity, ("cost_scale", "qg")))
            & np.isin(element, off),
            "the branch is out of service": (quantity == "rating")
            & np.isin(element, np.flatnonzero(~network.branch_on)),
        }
        for reason, columns in idle.items():
            if columns.any():
                source.header.warn(f"no effect from {_named(source, columns)}: {reason}.")
        if use == "flow" and (alone := limit & ~np.isin(element, [*pg, *off, *network.balancing])).any():
            source.header.warn(
                f"no effect on the flows from {_named(source, alone)}: a power flow only checks limits. "
                "The output is pg, which `gnn-lse opf` can choose."
            )
        if by_name and not whole and not source.header.profile:
            _warn_of_bus_numbers(source, grid.gen_bus_ids)
        if by_name and (source.header.profile or not whole):
            _warn_of_pandapower_indexes(source)


def warn_of_shares(source: TableSource, grid: Grid, highest: Array) -> None:
    """`highest` is each column's, over the whole file."""
    columns = source.quantity == "pmax"
    if columns.any() and 0 < highest[columns].max() <= 1 and (grid.pmax[source.element[columns]] >= 10).all():
        source.header.warn(
            f"{_named(source, columns)} never passes 1. It is read as MW, not as a share of PMAX."
        )


def _named(source: TableSource, columns: Array) -> str:
    names = [source.names[index] for index in np.flatnonzero(columns)]
    return (f"{source.header.profile} of " if source.header.profile else "") + format_list(names, 8)


def _warn_of_bus_numbers(source: TableSource, buses: Array) -> None:
    """Unless one of these numbers is no generator's bus, which shows that they count generators."""
    counted = np.array([split_unit(key_of(name))[0][3:].isdigit() for name in source.names], bool)
    units = np.flatnonzero(np.isin(source.quantity, ("pg", "vg")) & counted)
    numbers = source.element[units] + 1
    if np.isin(numbers, buses).all() and len(odd := units[buses[numbers - 1] != numbers]):
        name = source.names[odd[0]]
        number = source.element[odd[0]] + 1
        meant = f"{source.quantity[odd[0]]}_{np.argmax(buses == number) + 1}"
        source.header.warn(
            f"{name} sets generator {number}, at bus {buses[number - 1]}. The generator at bus "
            f"{number} is {meant}" + (f"; check {len(odd) - 1} more such columns." if len(odd) > 1 else ".")
        )


def _warn_of_pandapower_indexes(source: TableSource) -> None:
    """Warn if the numbers in the columns' names look like the index of one of the net's tables.

    They do if they are that whole index. A part of the loads' index does if it names a bus with no load.
    """
    elements = source.header.elements
    grid = elements.grid
    is_profile = bool(source.header.profile)
    for quantity in dict.fromkeys(source.quantity.tolist()):
        kind = ELEMENT_OF.get(quantity, "")
        if not elements.pandapower_indexes(kind) or quantity.endswith("_start"):
            continue
        columns = source.quantity == quantity
        rows = source.element[columns]
        numbers = (grid.bus_ids[rows] if kind == "bus" else rows + 1).tolist()
        names = [split_unit(key_of(source.names[k]))[0] for k in np.flatnonzero(columns)]
        if numbers != [number_in(name, quantity) for name in names]:
            continue  # a column names its element in another way
        for table, meant in elements.pandapower_indexes(kind).items():
            misread = [number for number in numbers if meant.get(number) != number]
            if not misread or not meant.keys() >= set(numbers):
                continue
            is_whole = len(numbers) == len(meant) and (is_profile or len(numbers) > 1)
            names_idle_bus = kind == "bus" and is_profile and not set(meant.values()) >= set(numbers)
            if is_whole or names_idle_bus:
                read_as = "bus numbers" if kind == "bus" else "numbers from 1 in the case's order"
                advice = index_advice(kind, table, misread[0], meant)
                source.header.warn(
                    f"the columns for {_named(source, columns)} look like the index of pandapower's "
                    f"net.{table}, but they are read as {read_as}. {advice}"
                )
                return
