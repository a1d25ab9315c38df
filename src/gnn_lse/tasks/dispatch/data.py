"""The scenarios of the dispatch task. They have no labels, so every epoch draws new ones."""

from dataclasses import dataclass

from gnn_lse.data.batch import LoadBatch
from gnn_lse.data.module import BatchLoader, ScenarioDataModule
from gnn_lse.data.sampler import HoldOutSettings, ScenarioSampler
from gnn_lse.data.settings import TRAINING, VALIDATION
from gnn_lse.errors import require


@dataclass
class DispatchDataSettings(HoldOutSettings):
    """The `data.*` keys of the dispatch task."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not self.labels, "data.labels", "true", "false in dispatch")
        unused = ("scale_generation", "labeller", "gen_outage_share", "impedance_spread", "dispatch", "path")
        self.require_defaults(unused, "in dispatch")


class DispatchDataModule(ScenarioDataModule):
    """Yields a `LoadBatch` of the loads and outages that `sampler` draws. `run_seed` seeds each epoch's."""

    def __init__(self, sampler: ScenarioSampler, run_seed: int) -> None:
        super().__init__(sampler.settings, run_seed)
        self.sampler = sampler

    def train_dataloader(self) -> BatchLoader:
        """Return batches of new scenarios in each epoch."""
        count = self.settings.counts[TRAINING]
        return self.batches(lambda epoch: self._draw(count, TRAINING, self.run_seed, epoch), count)

    def val_dataloader(self) -> BatchLoader:
        """Return batches of the same scenarios in each epoch."""
        scenarios = self._draw(self.settings.counts[VALIDATION], VALIDATION)
        return self.batches(lambda _: scenarios, scenarios.size)

    def _draw(self, count: int, *stream: int) -> LoadBatch:
        settings = self.settings
        return LoadBatch.of(self.sampler.draw(count, [settings.seed, *stream], settings.outage_shares))
