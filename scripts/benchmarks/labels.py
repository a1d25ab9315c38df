"""Time both labellers on the default training data, and compare their voltages.

python scripts/benchmarks/labels.py [CASE]
"""

import sys
from functools import partial

import numpy as np
from common import best_times, load, print_header, print_row

from gnn_lse.data.labels import LABELLERS
from gnn_lse.data.sampling import sample_scenarios

COUNT = 2800
RECIPES = {
    "loads": {},
    "also outages and impedances": {
        "outage_shares": [1, 1, 1],
        "gen_outage_share": 0.25,
        "impedance_spread": 0.2,
    },
}

if __name__ == "__main__":
    grid = load(sys.argv[1] if len(sys.argv) > 1 else "ieee118")
    print_header(
        "varied", "PYPOWER, µs", "compiled, µs", "times faster", "solved", "largest difference, p.u."
    )
    for name, options in RECIPES.items():
        scenarios = sample_scenarios(grid, COUNT, np.random.default_rng(0), **options)
        calls = [partial(label, grid, scenarios, 1) for label in LABELLERS.values()]
        theirs, ours = (call() for call in calls)
        both = np.isin(ours.scenarios.pd.sum(axis=1), theirs.scenarios.pd.sum(axis=1))
        slow, fast = (1e6 * seconds / COUNT for seconds in best_times(calls, 3))
        difference = np.abs(ours.voltage[both] - theirs.voltage).max()
        print_row(
            name,
            f"{slow:,.0f}",
            f"{fast:.1f}",
            f"{slow / fast:.0f}",
            f"{len(theirs)}, {len(ours)}",
            f"{difference:.0e}",
        )
