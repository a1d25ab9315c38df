"""Data sets of solved scenarios: making them, and serving them to PyTorch Geometric.

`PowerFlowDataset` and `OPFDataset` read what `gnn-lse generate` wrote, and the published sets of OPFData,
GridSFM, PGLearn and gridfm-datakit. Both keep their items on disk, in an `item_cache`.

`generate` fills a folder shard by shard. `shards` draws and solves one, `columns` lays it out as
gridfm-datakit does, and `writer` writes it. The readers of the formats are in `gnn_lse.io.datasets`.
"""

from typing import TYPE_CHECKING

from gnn_lse.exports import import_on_first_use

if TYPE_CHECKING:
    from gnn_lse.datasets.opf import OPFDataset
    from gnn_lse.datasets.power_flow import PowerFlowDataset

__all__ = ["OPFDataset", "PowerFlowDataset"]

# Generating a set needs no torch.
__getattr__ = import_on_first_use(
    __name__, {"OPFDataset": "datasets.opf", "PowerFlowDataset": "datasets.power_flow"}
)
