"""Time `gnn-lse generate` beside the bare solvers, and an epoch of reading beside PyG's own OPFDataset.

python scripts/benchmarks/data_sets.py [SCENARIOS]

Every time is CPU time on one thread, and that of the command includes its start-up.
"""

import json
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from common import load, measured_command, pglib_file, print_header, print_row
from pypower.api import ppoption, runpf
from torch_geometric import datasets as pyg
from torch_geometric.loader import DataLoader

import gnn_lse
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.datasets import OPFDataset, PowerFlowDataset
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.datasets.base import StoredBlock
from gnn_lse.io.datasets.opening import open_stored_set

CASE = "pglib_opf_case118_ieee"
ROUNDS = 3
PEER_SCENARIOS = 10_000
READ_SCENARIOS = 3000


def cpu_seconds(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def generate(folder, count, *settings):
    """CPU seconds and peak MB."""
    arguments = ("generate", *settings, f"data.samples={count}", "data.workers=1", f"out={folder}")
    return measured_command(*arguments, OMP_NUM_THREADS=1)[1:3]


def first_loads(folder, count):
    blocks = zip(range(-(-count // 200)), open_stored_set(folder).blocks(), strict=False)
    bus = StoredBlock.joined([block for _, block in blocks]).bus
    return bus["Pd"][:count], bus["Qd"][:count]


def run_pypower(grid, pd, qd):
    case = grid.to_ppc()
    for case["bus"][:, 2], case["bus"][:, 3] in zip(pd, qd, strict=True):
        runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))


def compare(title, count, settings, peers):
    """The command and its peers take turns, on the same scenarios. A peer is a count and a call."""
    ours, theirs = [], {name: [] for name in peers}
    for _ in range(ROUNDS):
        with TemporaryDirectory() as folder:
            small_mb = generate(Path(folder, "small"), count // 10, *settings)[1]
            seconds, large_mb = generate(Path(folder, "large"), count, *settings)
            ours.append(seconds / count)
            for name, (own_count, call) in peers.items():
                pd, qd = first_loads(Path(folder, "large"), own_count)
                call(pd[:16], qd[:16])
                theirs[name].append(cpu_seconds(partial(call, pd, qd)) / len(pd))
    for name, seconds in theirs.items():
        times = f"{1e6 * min(ours):,.0f}", name, f"{1e6 * min(seconds):,.0f}"
        print_row(title, *times, f"{min(seconds) / min(ours):.2f}", f"{small_mb:.0f}, {large_mb:.0f}")


def as_opfdata(graph):
    edges = {kind: graph[kind] for kind in ("ac_line", "transformer")}
    edges |= {f"{kind}_link": graph[kind, f"{kind}_link", "bus"] for kind in ("generator", "load", "shunt")}
    ends = {
        kind: dict(zip(("senders", "receivers"), edge.edge_index, strict=True))
        for kind, edge in edges.items()
    }
    return {
        "grid": {
            "nodes": graph.x_dict,
            "edges": {kind: ends[kind] | {"features": edge.get("edge_attr")} for kind, edge in edges.items()},
            "context": graph.x,
        },
        "solution": {
            "nodes": graph.y_dict,
            "edges": {kind: {"features": edges[kind].edge_label} for kind in ("ac_line", "transformer")},
        },
        "metadata": {"objective": graph.objective[0]},
    }


def compare_reading(folder, settings):
    generate(folder / "set", READ_SCENARIOS, *settings)
    readers = {}
    preparing = {}

    def prepare(name, make):
        preparing[name] = cpu_seconds(lambda: readers.update({name: make()}))

    prepare("`OPFDataset`", lambda: OPFDataset(folder / "set", cache_dir=folder))
    prepare("`PowerFlowDataset`", lambda: PowerFlowDataset(folder / "set", cache_dir=folder))
    raw = folder / "dataset_release_1" / CASE / "raw"
    group = raw / "gridopt-dataset-tmp/dataset_release_1" / CASE / "group_0"
    group.mkdir(parents=True)
    (raw / f"{CASE}_0.tar.gz").touch()  # so that it downloads nothing
    for number, graph in enumerate(readers["`OPFDataset`"]):
        text = json.dumps(as_opfdata(graph), default=torch.Tensor.tolist)
        for own in (number, 13_500, 14_250):  # PyG needs an example in each split
            (group / f"example_{own}.json").write_text(text)
    prepare("`OPFDataset`, from OPFData's JSON", lambda: OPFDataset(group, "train", cache_dir=folder))
    prepare("PyG's `OPFDataset`, in memory", lambda: pyg.OPFDataset(folder, case_name=CASE, num_groups=1))

    def epoch(name):
        return cpu_seconds(lambda: sum(1 for _ in DataLoader(readers[name], batch_size=64, shuffle=True)))

    rounds = [{name: epoch(name) for name in readers} for _ in range(ROUNDS)]
    for name in readers:
        rates = (
            READ_SCENARIOS / seconds for seconds in (preparing[name], min(each[name] for each in rounds))
        )
        print_row(name, *(f"{rate:,.0f}" for rate in rates))


if __name__ == "__main__":
    torch.set_num_threads(1)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    optima = ("case=file", f"case.path={pglib_file(CASE)}", "task=opf")
    grid = load("ieee118")
    print_header(
        "set", "`generate`, µs", "peer", "its µs", "its time over ours", "MB for a tenth, and for all"
    )
    compare(
        "optima", count, optima, {"`OPF.solve`": (PEER_SCENARIOS, gnn_lse.OPF(load(CASE), threads=1).solve)}
    )
    pypower = {
        "PYPOWER's `runpf`": (200, partial(run_pypower, grid)),
        "PYPOWER's Newton alone, batched": (
            1000,
            lambda pd, qd: label_with_pypower(grid, Scenarios.of(grid, pd, qd), workers=1),
        ),
    }
    compare("power flows", count, ["case=ieee118"], pypower)
    print_header("reader", "first use, scenarios a second", "a shuffled epoch, scenarios a second")
    with TemporaryDirectory() as folder:
        compare_reading(Path(folder), optima)
