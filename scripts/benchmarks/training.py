"""Time one training step of the GNN-PINN against the same network on stock NNConv.

python scripts/benchmarks/training.py [--case ieee118] [--batch 128] [--threads 2]

A stock step on IEEE-118 needs about 7 GB.
"""

import argparse
import time

import numpy as np
import torch
from torch.nn.functional import dropout

from gnn_lse import load_case
from gnn_lse.arrays import available_cores
from gnn_lse.data.batch import Batch
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import network_of
from gnn_lse.models.gnn import EdgeGNN
from gnn_lse.tasks.power_flow.loss import WEIGHTS, CompositeLoss, LossSettings


class StockGNN(EdgeGNN):
    """The same parameters, used as PyG intends: the batch is one graph of disjoint copies of the grid."""

    def regress(self, features, outages):
        count, buses, _ = features.shape
        edges = torch.cat([self.branch_ends, self.branch_ends.flip(0)], 1)
        edge_index = torch.cat([edges + buses * scenario for scenario in range(count)], 1)
        edge_attr = self.branch_features.repeat(2 * count, 1)
        x = features.flatten(0, 1)
        for conv, norm in zip(self.convs, self.norms, strict=False):
            x = dropout(norm(conv(x, edge_index, edge_attr)).relu(), self.dropout, self.training)
        return self.convs[-1](x, edge_index, edge_attr).view(count, buses, -1)


def step_seconds(model, batch, repeats):
    """The median time of forward, composite loss, backward and AdamW, after one step to warm up."""
    weights = dict.fromkeys(WEIGHTS, 0.1)
    loss = CompositeLoss(LossSettings("composite", "huber", 1.0, weights, True, 0.9, "scaled", None))
    loss.scales.fill_(1)
    model.prepare(batch)
    optimizer = torch.optim.AdamW(model.parameters())
    times = []
    for rows in [slice(2), *[slice(None)] * repeats]:
        started = time.perf_counter()
        optimizer.zero_grad()
        loss.total(loss.measure(model, batch.take(rows))).backward()
        optimizer.step()
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="ieee118")
    parser.add_argument("--batch", type=int, default=128)
    parser.add_argument("--threads", type=int, default=available_cores())
    parser.add_argument("--stock-steps", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)

    grid = load_case(options.case)
    data = label_with_pypower(grid, sample_scenarios(grid, options.batch, np.random.default_rng(0)))
    batch = Batch.of(network_of(grid), data.scenarios, data.voltage)
    shared = step_seconds(EdgeGNN(grid), batch, 15)
    stock = step_seconds(StockGNN(grid), batch, options.stock_steps)
    print(f"{grid.name}, batch {batch.size}, {options.threads} thread(s)")
    print(f"stock NNConv  {stock:7.3f} s a step")
    print(f"shared edges  {shared:7.3f} s a step: {stock / shared:.0f} times faster")


if __name__ == "__main__":
    main()
