"""How much of a bus's voltage the loads within three hops explain, which is all that the GNN sees.

python scripts/benchmarks/three_hop_fit.py [CASE]

Fits each bus by least squares on the default training part, and scores it on the test part.
"""

import sys

import numpy as np
from scipy.sparse.csgraph import shortest_path

from gnn_lse import load_case
from gnn_lse.data.settings import DataSettings
from gnn_lse.grid.grid import network_of
from gnn_lse.tasks.power_flow.splits import build_splits

if __name__ == "__main__":
    grid = load_case(sys.argv[1] if len(sys.argv) > 1 else "ieee33")
    data = build_splits(grid, DataSettings(samples=4000))
    near = shortest_path(abs(network_of(grid).ybus()), unweighted=True) <= 3
    for unit, measure in (("p.u.", np.abs), ("degrees", lambda voltage: np.angle(voltage, deg=True))):
        errors = []
        for bus, seen in enumerate(near):
            known, new = (
                np.c_[part.scenarios.pd[:, seen], np.ones(len(part))] for part in (data.train, data.test)
            )
            slopes = np.linalg.lstsq(known, measure(data.train.voltage[:, bus]))[0]
            errors.append(np.abs(new @ slopes - measure(data.test.voltage[:, bus])).mean())
        print(f"{grid.name}: mean absolute error {np.mean(errors):.3g} {unit}")
