"""The grid of a generated set: the user's case, as far as the set's columns can describe it."""

import json
import warnings

import numpy as np

from gnn_lse.errors import GridWarning, format_list
from gnn_lse.grid.columns import Branch, Bus, BusType, Gen
from gnn_lse.grid.grid import Grid, costs_and_limits_of, extra_opf_data_of, network_of
from gnn_lse.grid.offers import GEN_LIMIT_COLUMNS
from gnn_lse.opf.problem.voltage_limits import BusVoltageLimits


def plain_grid(case: Grid, for_opf: bool) -> tuple[Grid, str]:
    """Return `case` as MATPOWER's tables alone, and those tables as JSON.

    Labels must follow from what the set stores, so the scenarios are solved on this grid. A warning names
    what it has otherwise than `case`.

    Args:
        case: The user's grid.
        for_opf: Whether the tables get the limits of the optimal power flow, where a format has two kinds.
    """
    network = network_of(case)
    with warnings.catch_warnings(action="ignore"):  # `_changes` says it in a set's terms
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
        extra = extra_opf_data_of(case)
        gen[:, GEN_LIMIT_COLUMNS] = costs_and_limits_of(case).gen_limits
        band = np.vstack(BusVoltageLimits(case).given(network.gen_on[None])).T
        bus[:, [Bus.VMIN, Bus.VMAX]] = np.where(np.isfinite(band), band, extra.bus_band)
        ppc["branch"][:, Branch.RATE_A] = extra.rating
    if changes := _changes(case, for_opf):
        warnings.warn(f"{case.name}: in the data set, {format_list(changes, 12)}.", GridWarning, stacklevel=2)

    text = json.dumps(ppc, default=np.ndarray.tolist)
    with warnings.catch_warnings(action="ignore"):  # given when the case was loaded
        return Grid(json.loads(text), case.name), text


def _changes(case: Grid, for_opf: bool) -> list[str]:
    network = network_of(case)
    extra = extra_opf_data_of(case)
    applies = {
        "loads do not depend on the voltage": len(network.dependent_buses),
        "every generator controls the voltage of its own bus": len(network.remote.plant),
        "branches' end shunts are bus shunts": network.end_shunts.any(),
        "limits on a current are limits on the MVA": for_opf
        and (extra.by_current & (extra.rating > 0)).any(),
        "DC lines stay at their schedule": for_opf and len(extra.dc_lines),
        "controllable loads are fixed": for_opf and len(extra.loads),
    }
    notes = costs_and_limits_of(case).notes if for_opf else ()
    return [*(change for change, is_made in applies.items() if is_made), *notes]
