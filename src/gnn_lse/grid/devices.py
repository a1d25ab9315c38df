"""What other formats say about a grid and MATPOWER's three tables cannot: devices, switches and names.

Pickled grids name this module and store its records by position, so keep its name and the order of fields.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import Bus

# The keys of a case dict that may name each bus's area and zone, and the columns that number them otherwise.
REGION_COLUMNS = {"bus_area": Bus.AREA, "bus_zone": Bus.ZONE}


class GridDevices(NamedTuple):
    """The parts of a power flow that MATPOWER lacks. A reader passes them under the case's key "devices".

    Attributes:
        end_shunts: (branches, 2) Complex shunt admittance at the from and to ends, p.u., beyond the branch's
            B / 2. The from end's lies behind the tap.
        hanging: (branches,) Whether a branch is out of service but still energised, as when it is open at one
            end. It then acts only through its end shunts.
        load_shares: (2, 2, buses) The ZIP load model. For P and for Q (first axis), the shares of the load
            that are proportional to |V| and to |V|^2 (second axis).
        regulated_bus: (generators,) The row of the bus whose voltage it controls, or -1 for its own.
        reactive_share: (generators,) Its weight in sharing Q with the other plants that control that bus.
        passive: (generators,) Whether it has a fixed Q, whatever the type of its bus.
        converter: (generators,) Whether it is a DC terminal or a FACTS device, which takes no part in a
            distributed slack.
    """

    end_shunts: Array
    hanging: Array
    load_shares: Array
    regulated_bus: Array
    reactive_share: Array
    passive: Array
    converter: Array

    @classmethod
    def none(cls, n_bus: int, n_gen: int, n_branch: int) -> "GridDevices":
        """Return the record of a case with no devices, and these numbers of buses, generators, branches."""
        return cls(
            end_shunts=np.zeros((n_branch, 2), complex),
            hanging=np.zeros(n_branch, bool),
            load_shares=np.zeros((2, 2, n_bus)),
            regulated_bus=np.full(n_gen, -1),
            reactive_share=np.ones(n_gen),
            passive=np.zeros(n_gen, bool),
            converter=np.zeros(n_gen, bool),
        )


class BusCouplers(NamedTuple):
    """The closed switches of no impedance, whose buses are merged.

    One bus of each merged group takes over the elements of all. Each of the others stays in the bus table,
    attached to that bus by a *tie*: a branch that carries no current. A tie stands for one switch, and its
    outage splits the group.

    Attributes:
        rows: (ties,) The ties' branch rows.
        ends: (switches, 2) The bus rows at each switch's ends: first for the switches that the ties stand
            for, in the order of `rows`, and then for those that close a ring.
        home: (buses,) The row of the bus that has each bus's elements.
        apart: The bus, generator and branch tables and the devices of the same grid with no bus merged. There
            each tie is its switch, with a tiny reactance.
    """

    rows: Array
    ends: Array
    home: Array
    apart: tuple[Array, Array, Array, GridDevices]


class SwitchingData(NamedTuple):
    """What an outage does beyond opening one branch. A reader passes it under the case's key "switching"."""

    windings: tuple[tuple[int, ...], ...] = ()  # the branch rows of each three-winding transformer
    couplers: BusCouplers | None = None


class ElementNames(NamedTuple):
    """The names by which users' tables may refer to things. No digest covers them, and "" stands for none."""

    bus: Array  # (buses,)
    gen: Array  # (generators,)
    area: Array  # (buses,): each bus's area, by name or by its number as text
    zone: Array  # (buses,): likewise


class FileIds(NamedTuple):
    """How a case's own format identifies elements. A reader passes it under the case's key "file_ids".

    Attributes:
        circuits: Each branch's circuit ID in a PSS/E file; empty for other formats.
        machines: Each generator's machine ID there, or "" for one that is no machine.
        indexes: For each of pandapower's tables, such as "sgen", what each index stands for here: a load's
            bus number, or a generator's or branch's number from 1.
    """

    circuits: tuple[str, ...] = ()
    machines: tuple[str, ...] = ()
    indexes: Mapping[str, Mapping[int, int]] | None = None


# Grids pickled by release 0.3 or earlier name the classes so.
Devices = GridDevices
Couplers = BusCouplers
Switching = SwitchingData
Names = ElementNames


def read_names(ppc: Mapping[str, Any], bus: Array, n_gen: int) -> ElementNames:
    """Take the names from the case dict `ppc`, which has the validated table `bus` and `n_gen` generators."""
    return ElementNames(
        bus=_as_texts(ppc.get("bus_name", []), len(bus)),
        gen=_as_texts(ppc.get("gen_name", []), n_gen),
        area=_region_names(ppc, "bus_area", bus),
        zone=_region_names(ppc, "bus_zone", bus),
    )


def _region_names(ppc: Mapping[str, Any], key: str, bus: Array) -> Array:
    """Return the names under `key`, or else the numbers in the bus table."""
    names = _as_texts(ppc.get(key, []), len(bus))
    return names if any(names) else format_region_numbers(bus[:, REGION_COLUMNS[key]])


def format_region_numbers(regions: Array) -> Array:
    """Return the (buses,) area or zone numbers `regions` as text, so that 3.0 becomes "3"."""
    return np.array([f"{number:.15g}" for number in regions.tolist()], str)


def _as_texts(given: Any, count: int) -> Array:
    """Return `count` names, all "" unless `given` fits: odd names are no reason to refuse a case."""
    try:
        cells = np.array(given, object)
        if cells.ndim == 2 and len(cells) == count and cells.size:
            cells = cells[:, 0]  # further columns describe the elements
        names = [np.ravel(name) for name in np.ravel(cells)]  # a MAT-file wraps each in an array
    except ValueError:
        names = []
    texts = [name[0].strip() if len(name) and isinstance(name[0], str) else "" for name in names]
    return np.array(texts if len(texts) == count else [""] * count, str)
