"""The grid of a generated set: the user's case, as far as the set's columns can describe it."""

import json
import warnings

import numpy as np

from gnn_lse.errors import GridWarning
from gnn_lse.grid.columns import Bus, BusType, Gen
from gnn_lse.grid.grid import Grid, costs_and_limits_of, extra_opf_data_of, network_of
from gnn_lse.grid.offers import GEN_LIMIT_COLUMNS


def plain_grid(case: Grid, for_opf: bool) -> tuple[Grid, str]:
    """Return `case` as MATPOWER's tables alone, and those tables as JSON.

    Labels must follow from what the set stores, so the scenarios are solved on this grid. `Grid.to_ppc` warns
    of what it leaves out.

    Args:
        case: The user's grid.
        for_opf: Whether the tables get the limits of the optimal power flow, where a format has two kinds.
    """
    network = network_of(case)
    ppc = case.to_ppc()
    bus, gen = ppc["bus"], ppc["gen"]

    # These tables have no units of fixed Q. The nearest is one with no range of Q, at its bus's set-point.
    passive = np.flatnonzero(network.devices.passive)
    setter = network.setter[network.gen_bus[passive]]
    gen[passive, Gen.QMIN] = gen[passive, Gen.QMAX] = gen[passive, Gen.QG]
    gen[passive, Gen.VG] = np.where(setter >= 0, case.vg[setter], gen[passive, Gen.VG])
    unregulated = np.setdiff1d(network.gen_bus[passive], network.gen_bus[network.gen_holds])
    bus[unregulated[network.supplied[unregulated]], Bus.TYPE] = BusType.PQ
    if for_opf:
        gen[:, GEN_LIMIT_COLUMNS] = costs_and_limits_of(case).gen_limits
        bus[:, [Bus.VMIN, Bus.VMAX]] = extra_opf_data_of(case).bus_band
        for note in costs_and_limits_of(case).notes:
            warnings.warn(f"{case.name}: in dispatch, {note}.", GridWarning, stacklevel=2)

    text = json.dumps(ppc, default=np.ndarray.tolist)
    with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
        return Grid(json.loads(text), case.name), text
