"""`PowerFlowDataset`: a stored set as the graphs of `to_graphs`, with their solved voltages."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from torch_geometric.data import Data

from gnn_lse.data.stored import labelled_block, usable_blocks
from gnn_lse.datasets.base import StoredDataset
from gnn_lse.datasets.item_cache import Item
from gnn_lse.graphs.convert import graphs_of
from gnn_lse.io.datasets.base import StoredBlock, StoredSet

_COLUMNS = (("Pd", "Qd", "Vm", "Va"), ("p_mw", "q_mvar", "in_service"), ("br_status", "r", "x"))


class PowerFlowDataset(StoredDataset):
    """Solved power flows, for PyTorch Geometric's `DataLoader` and its workers.

    An item is the `Data` that `gnn_lse.graphs.to_graphs` makes of a scenario. Its `y` holds the solved
    voltage of each bus, as a complex number in p.u. An optimum serves as the power flow of its own dispatch.

    The first use checks that the stored voltages solve their scenarios, and copies the scenarios to a file in
    `cache_dir`. Items are read from that file one by one, so the set is never in memory as a whole.

    Args:
        path: A folder that `gnn-lse generate` wrote, a folder of PGLearn or gridfm-datakit, or a file or
            folder of OPFData or GridSFM.
        split: "train", "val" or "test", as the set defines them. None gives every scenario.
        transform: A function that is applied to each item as it is read.
        cache_dir: Where the copy goes. It is safe to delete while no data set is in use.

    Attributes:
        grid: The intact grid.

    Raises:
        InputError: If the set is damaged, or has no such split.

    Examples:
        >>> from torch_geometric.loader import DataLoader
        >>> scenarios = PowerFlowDataset("sets/ieee118", split="train")  # doctest: +SKIP
        >>> graphs = next(iter(DataLoader(scenarios, batch_size=32, shuffle=True)))  # doctest: +SKIP
    """

    _kind = "power_flow"

    def get(self, idx: int) -> Data:
        """Return the graph of the scenario at position `idx`, before any transform."""
        return self._graphs([idx])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[Data]:
        """A `DataLoader` asks for a whole batch here, whose graphs are much quicker to make together."""
        indices = self.indices()
        graphs = self._graphs([indices[position] for position in positions])
        return graphs if self.transform is None else [self.transform(graph) for graph in graphs]

    def _make_items(self, stored: StoredSet) -> Iterator[Item]:
        for block in usable_blocks(self.grid, stored.blocks(self.split), needs_slack=True):
            labelled_block(self.grid, block)
            columns = {
                name: table[name]
                for names, table in zip(_COLUMNS, block.tables, strict=True)
                for name in names
                if name in table
            }
            for row in range(len(block.labels)):
                yield {name: values[row] for name, values in columns.items()}

    def _graphs(self, indices: Sequence[int]) -> list[Data]:
        items = [self._items[index] for index in indices]
        bus, gen, branch = (
            {name: np.stack([item[name] for item in items]) for name in names if name in items[0]}
            for names in _COLUMNS
        )
        block = StoredBlock(Path(), np.array(indices), bus, gen, branch)
        labelled = labelled_block(self.grid, block, check=False)
        return graphs_of([(self.grid, labelled.scenarios)], [labelled.voltage]).to_data_list()
