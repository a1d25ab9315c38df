"""Checks that a PYPOWER dict describes a grid that can be solved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import Branch, Bus, BusType, Gen


def checked_tables(ppc: Mapping[str, Any], source: str) -> tuple[float, Array, Array, Array]:
    """Base MVA and float64 copies of the bus, generator and branch tables."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in ppc]
    if missing:
        raise InputError(f"{source}: the case has no {', '.join(missing)}.")
    bus, gen, branch = (
        np.array(ppc[key], dtype=float)[:, : len(columns)]
        for key, columns in (("bus", Bus), ("gen", Gen), ("branch", Branch))
    )
    if not np.isin(bus[:, Bus.TYPE], list(BusType)).all():
        raise InputError(f"{source}: a bus type is not 1, 2, 3 or 4.")
    return float(ppc["baseMVA"]), bus, gen, branch
