"""`PowerFlow`, forward and backward, beside lightsim2grid's `BatchCPUPowerFlow`. One thread, batches of 128.

python scripts/benchmarks/gradients.py
"""

import numpy as np
import peers
import torch
from common import best_times, load, print_header, print_row, random_loads

from gnn_lse.nn import PowerFlow

BATCH = 128


def race(name: str) -> None:
    grid = load(name)
    loads, layer = random_loads(grid, BATCH, 0.8, 1.2), PowerFlow(grid, threads=1)
    tensors = [torch.tensor(table, requires_grad=True) for table in loads.values()]

    def ours() -> np.ndarray:
        return torch.autograd.grad(layer(*tensors).vm.sum(), tensors)[0].numpy()

    theirs = peers.Lightsim(grid, "Newton").differentiable(**loads)
    loaded = (grid.pd != 0) | (grid.qd != 0)
    difference = abs(ours() - theirs())[:, loaded].max() / abs(ours()).max()
    our_time, their_time = np.array(best_times([ours, theirs], 10, 3.0)) / BATCH * 1e6
    mismatch = f"{layer(**loads).mismatch.max():.1e}"
    print_row(
        name,
        f"{our_time:.1f}",
        f"{their_time:.0f}",
        f"**{their_time / our_time:.1f}**",
        mismatch,
        f"{difference:.0e}",
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_header(
        "grid, 80-120%", "gnn-lse, µs", "lightsim2grid, µs", "ratio", "our mismatch", "gradients differ by"
    )
    for name in ("ieee118", "case1354pegase"):
        race(name)
