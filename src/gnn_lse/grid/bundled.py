"""The grids that load by name: PYPOWER's test cases, and two radial feeders stored in `data/`."""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse.grid.columns import NO_ANGLE_LIMITS, Branch, Bus, BusType, Gen
from gnn_lse.grid.grid import Grid

_FEEDERS = ("ieee33", "ieee69")
_PYPOWER_CASES = {
    "ieee9": "case9",
    "ieee14": "case14",
    "ieee24": "case24_ieee_rts",
    "ieee30": "case30",
    "ieee39": "case39",
    "ieee57": "case57",
    "ieee118": "case118",
    "ieee300": "case300",
}
BUNDLED_NAMES = tuple(sorted((*_FEEDERS, *_PYPOWER_CASES), key=lambda name: int(name.removeprefix("ieee"))))


def bundled_grid(name: str) -> Grid:
    """Load the grid called `name`, which is one of `BUNDLED_NAMES`."""
    if name in _FEEDERS:
        return Grid(_read_feeder(name), name)
    case = _PYPOWER_CASES[name]
    build_case = getattr(import_module(f"pypower.{case}"), case)
    return Grid(build_case(), name)


def _read_feeder(name: str) -> dict[str, Any]:
    """Build the case dict of a radial feeder that is supplied at bus 1."""
    feeder = json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text(encoding="utf-8"))
    base_mva = feeder["base_mva"]
    base_kv = feeder["base_kv"]
    lines = np.array(feeder["lines"])  # from bus, to bus, R and X in ohms, status
    loads = np.array(feeder["loads"])  # bus, kW, kVAr

    bus = np.zeros((int(lines[:, :2].max()), len(Bus)))
    bus[:, Bus.ID] = np.arange(1, len(bus) + 1)
    bus[:, [Bus.TYPE, Bus.AREA, Bus.VM, Bus.ZONE]] = 1
    bus[:, Bus.BASE_KV] = base_kv
    bus[:, [Bus.VMIN, Bus.VMAX]] = 0.9, 1.1
    bus[0, Bus.TYPE] = BusType.SLACK
    load_rows = loads[:, 0].astype(int) - 1
    bus[load_rows, Bus.PD : Bus.QD + 1] = loads[:, 1:] / 1e3

    gen = np.zeros((1, len(Gen)))
    gen[0, [Gen.BUS, Gen.VG, Gen.STATUS]] = 1
    gen[0, [Gen.MBASE, Gen.PMAX, Gen.QMAX]] = base_mva
    gen[0, Gen.QMIN] = -base_mva

    branch = np.zeros((len(lines), len(Branch)))
    branch[:, [Branch.FROM, Branch.TO]] = lines[:, :2]
    branch[:, [Branch.R, Branch.X]] = lines[:, 2:4] / (base_kv**2 / base_mva)
    branch[:, Branch.STATUS] = lines[:, 4]
    branch[:, [Branch.ANGMIN, Branch.ANGMAX]] = NO_ANGLE_LIMITS
    return {"baseMVA": base_mva, "bus": bus, "gen": gen, "branch": branch}
