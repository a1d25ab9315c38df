"""`OPFDataset`: a stored set of optima, laid out as PyTorch Geometric lays out OPFData."""

from collections.abc import Iterator

import numpy as np
import torch
from torch_geometric.data import HeteroData

from gnn_lse.arrays import Array
from gnn_lse.data.stored import usable_blocks
from gnn_lse.datasets.base import StoredDataset
from gnn_lse.datasets.item_cache import Item
from gnn_lse.datasets.opf_examples import examples_of_block
from gnn_lse.errors import InputError
from gnn_lse.io.datasets.base import StoredSet
from gnn_lse.io.datasets.opfdata import ExampleSet
from gnn_lse.io.datasets.opfdata_example import BRANCH_WIDTHS, NODE_WIDTHS, OPFExample

_LINKED = ("generator", "load", "shunt")  # the nodes that hang on a bus
_PRICES = ("price", "price_q")


class OPFDataset(StoredDataset):
    """Solved optimal power flows, for PyTorch Geometric's `DataLoader` and its workers.

    An item is a `HeteroData` with the nodes, edges and columns of `torch_geometric.datasets.OPFDataset`, so a
    model that was written for that class runs on this one. The numbers are float32, in p.u. and radians. An
    element that is out of service is absent.

    | key | columns |
    |---|---|
    | `x`, `objective` | the base MVA; the optimal cost per hour |
    | `["bus"]` | `x`: kV, type, vmin, vmax. `y`: va, vm |
    | `["generator"]` | `x`: mbase, pg, pmin, pmax, qg, qmin, qmax, vg, c2, c1, c0. `y`: pg, qg |
    | `["load"]`, `["shunt"]` | `x`: pd, qd; bs, gs |
    | `["bus", "ac_line", "bus"]` | `edge_attr`: angmin, angmax, b_fr, b_to, r, x, rate A, B, C. `edge_label`: pt, qt, pf, qf |
    | `["bus", "transformer", "bus"]` | `edge_attr`: angmin, angmax, r, x, rate A, B, C, tap, shift, b_fr, b_to. `edge_label`: the same |
    | `generator_link`, `load_link`, `shunt_link` | `edge_index`, in both directions |

    A generated set or one of PGLearn adds `["bus"].price` per MWh and `["bus"].price_q` per MVArh.

    The first use copies the scenarios to a file in `cache_dir`. Items are read from that file one by one, so
    the set is never in memory as a whole.

    Args:
        path: A folder that `gnn-lse generate task=opf` wrote, a folder of PGLearn or gridfm-datakit, or a
            file or folder of OPFData or GridSFM.
        split: "train", "val" or "test", as the set defines them. None gives every scenario.
        transform: A function that is applied to each item as it is read.
        cache_dir: Where the copy goes. It is safe to delete while no data set is in use.

    Attributes:
        grid: The intact grid.

    Raises:
        InputError: If the set is damaged, holds no optima, or has no such split.

    Examples:
        >>> from torch_geometric.loader import DataLoader
        >>> optima = OPFDataset("sets/ieee118", split="train")  # doctest: +SKIP
        >>> graphs = next(iter(DataLoader(optima, batch_size=32, shuffle=True)))  # doctest: +SKIP
    """  # noqa: E501

    _kind = "opf"

    def get(self, idx: int) -> HeteroData:
        """Return the graph of the scenario at position `idx`, before any transform."""
        item = {name: torch.from_numpy(array) for name, array in self._items[idx].items()}
        graph = HeteroData(x=item["base_mva"], objective=item["objective"])
        for kind in NODE_WIDTHS:
            nodes = graph[kind]
            for key in ("x", "y", *_PRICES):
                if f"{kind}.{key}" in item:
                    nodes[key] = item[f"{kind}.{key}"]
        for kind in BRANCH_WIDTHS:
            edges = graph["bus", kind, "bus"]
            edges["edge_index"] = item[f"{kind}.links"]
            edges["edge_attr"] = item[f"{kind}.x"]
            edges["edge_label"] = item[f"{kind}.y"]
        for kind in _LINKED:
            links = item[f"{kind}.links"]
            graph[kind, f"{kind}_link", "bus"]["edge_index"] = links
            graph["bus", f"{kind}_link", kind]["edge_index"] = links.flip(0)
        return graph

    def _make_items(self, stored: StoredSet) -> Iterator[Item]:
        if not stored.holds_optima:
            raise InputError(
                f"{stored.path}: it holds power flows, not optima. Use PowerFlowDataset, or generate a set "
                "with task=opf."
            )
        if isinstance(stored, ExampleSet):  # its files have this layout already
            yield from map(_item, stored.solved_examples(self.split))
            return
        for block in usable_blocks(self.grid, stored.blocks(self.split), needs_slack=False):
            prices = {f"bus.{name}": _single(block.bus[name]) for name in _PRICES if name in block.bus}
            for row, example in enumerate(examples_of_block(self.grid, block)):
                yield _item(example) | {name: values[row] for name, values in prices.items()}


def _item(example: OPFExample) -> Item:
    item = {"base_mva": _single([example.base_mva]), "objective": _single([example.cost])}
    item |= {f"{kind}.x": _single(table) for kind, table in example.features.items()}
    item |= {f"{kind}.y": _single(table) for kind, table in example.solution.items()}
    return item | {f"{kind}.links": links for kind, links in example.links.items()}


def _single(values: object) -> Array:
    return np.asarray(values, np.float32)
