"""The data of the dispatch task."""

from dataclasses import dataclass

from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import require


@dataclass
class DispatchDataSettings(DataSettings):
    """The `data.*` keys of the dispatch task."""

    unseen_share: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.unseen_share < 1, "data.unseen_share", self.unseen_share, "in [0, 1)")
        require(not self.labels, "data.labels", "true", "false in dispatch")
        unused = ("scale_generation", "labeller", "gen_outage_share", "impedance_spread", "dispatch", "path")
        self.require_defaults(unused, "in dispatch")
