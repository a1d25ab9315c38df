"""Generate a set of optimal power flows, and train a stock PyTorch Geometric model to predict their prices.

python examples/stock_pyg.py [EPOCHS]
"""

import subprocess
import sys
import sysconfig
from pathlib import Path

import torch
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv, to_hetero

from gnn_lse.datasets import OPFDataset

FOLDER = "outputs/sets/ieee14"


class Network(torch.nn.Module):
    def __init__(self, hidden=32, layers=4):
        super().__init__()
        self.hidden = torch.nn.ModuleList(GraphConv(-1, hidden) for _ in range(layers))
        self.output = GraphConv(-1, 1)

    def forward(self, x, edge_index):
        for layer in self.hidden:
            x = layer(x, edge_index).tanh()
        return self.output(x, edge_index)


def main(epochs=20, samples=2000):
    # A set that is already finished is left as it is.
    command = Path(sysconfig.get_path("scripts")) / "gnn-lse"
    settings = ["case=ieee14", "task=opf", f"data.samples={samples}", f"out={FOLDER}"]
    subprocess.run([command, "generate", *settings], check=True)

    torch.manual_seed(0)
    training = DataLoader(OPFDataset(FOLDER, "train"), batch_size=32, shuffle=True)
    test = next(iter(DataLoader(OPFDataset(FOLDER, "test"), batch_size=samples)))
    first = next(iter(training))
    means = {kind: x.mean(dim=0) for kind, x in first.x_dict.items()}
    spreads = {kind: x.std(dim=0, correction=0) + 1e-3 for kind, x in first.x_dict.items()}
    mean_price = first["bus"].price.mean()
    model = to_hetero(Network(), first.metadata(), aggr="mean")

    def price_error(graphs):
        x = {kind: (values - means[kind]) / spreads[kind] for kind, values in graphs.x_dict.items()}
        predicted = mean_price + model(x, graphs.edge_index_dict)["bus"][:, 0]
        return (predicted - graphs["bus"].price).abs().mean()

    price_error(first)  # the layers learn the sizes of their inputs
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(epochs):
        for graphs in training:
            optimizer.zero_grad()
            price_error(graphs).backward()
            optimizer.step()

    error = price_error(test).item()
    baseline = (test["bus"].price - mean_price).abs().mean().item()
    print(f"The model's prices are off by {error:.2f} per MWh, and the mean price by {baseline:.2f}.")
    return error, baseline


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
