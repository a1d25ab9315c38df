"""What other formats hold and MATPOWER's three tables cannot."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import Bus

REGIONS = {"bus_area": Bus.AREA, "bus_zone": Bus.ZONE}


class Devices(NamedTuple):
    """A reader passes these as the case's "devices"."""

    end_shunts: Array  # (branches, 2) complex p.u., beyond B / 2; the from end's is behind the tap
    hanging: Array  # (branches,): out of service but still charged, so that it is only its end shunts
    load_shares: Array  # (2, 2, buses): of P and of Q, the shares that go with |V| and with |V|^2
    regulated_bus: Array  # (generators,): the bus row whose voltage it holds, or -1 for its own
    reactive_share: Array  # (generators,): its weight among the plants that hold that bus
    passive: Array  # (generators,): it has a fixed Q, whatever its bus
    converter: Array  # (generators,): a DC terminal or a FACTS device, which shares no imbalance

    @classmethod
    def none(cls, n_bus: int, n_gen: int, n_branch: int) -> "Devices":
        by_branch = np.zeros((n_branch, 2), complex), np.zeros(n_branch, bool)
        by_gen = np.full(n_gen, -1), np.ones(n_gen), np.zeros(n_gen, bool), np.zeros(n_gen, bool)
        return cls(*by_branch, np.zeros((2, 2, n_bus)), *by_gen)


class Couplers(NamedTuple):
    """The closed switches of no impedance, whose buses are joined into one."""

    rows: Array  # the unloaded branch that each of the other buses hangs on
    ends: (
        Array  # (switches, 2) bus rows: first of the switch that each of `rows` stands for, then of the rest
    )
    home: Array  # (buses,): the row that holds each one's elements
    apart: tuple[Array, Array, Array, Devices]  # the tables with no bus joined, and `rows` as those switches


class Switching(NamedTuple):
    """What an outage does beyond opening one branch. A reader passes it as the case's "switching"."""

    windings: tuple[tuple[int, ...], ...] = ()  # the branches of each three-winding transformer
    couplers: Couplers | None = None


class Names(NamedTuple):
    """What users' tables call things. No digest covers them, and "" stands for none."""

    bus: Array
    gen: Array
    area: Array  # (buses,): the one that each lies in, by number or name
    zone: Array


def names_in(ppc: Mapping[str, Any], bus: Array, n_gen: int) -> Names:
    """Readers whose bus table must stay as first released pass "bus_area" and "bus_zone" beside it."""
    area, zone = (
        given if any(given := _texts(ppc.get(key, []), len(bus))) else numbered(bus[:, column])
        for key, column in REGIONS.items()
    )
    return Names(
        _texts(ppc.get("bus_name", []), len(bus)), _texts(ppc.get("gen_name", []), n_gen), area, zone
    )


def numbered(regions: Array) -> Array:
    return np.array([f"{number:.15g}" for number in regions.tolist()], str)


def _texts(given: Any, count: int) -> Array:
    """Names that do not fit the elements are no reason to refuse a case. Further columns describe them."""
    try:
        cells = np.array(given, object)
        cells = cells[:, 0] if cells.ndim == 2 and len(cells) == count and cells.size else cells
        names = [np.ravel(name) for name in np.ravel(cells)]
    except ValueError:
        names = []
    texts = [name[0].strip() if len(name) and isinstance(name[0], str) else "" for name in names]
    return np.array(texts if len(texts) == count else [""] * count, str)
