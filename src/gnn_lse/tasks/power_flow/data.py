"""The paper's LightningDataModule."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike, fspath
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gnn_lse.arrays import Array
from gnn_lse.data.batch import Batch, TensorRows
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.module import BatchLoader, ScenarioDataModule
from gnn_lse.data.scenario_table import is_scenario_table, read_scenario_table
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import InputError
from gnn_lse.graphs.convert import graphs_of
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.grid.grid import Grid, network_of, refuse_voltage_devices
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.tasks.power_flow.splits import DataSplits, build_splits


class PowerFlowDataModule(ScenarioDataModule):
    """Draws random scenarios of one grid, solves them, and splits them into training, validation and test.

    The arguments are the `data.*` keys of `train.py`, with its defaults. Solved scenarios are kept on disk,
    so a second run with the same arguments reads them. Scenarios with no solution are left out.

    A batch is a `gnn_lse.data.batch.Batch`. For a model that works on any grid, it is a batch of PyTorch
    Geometric graphs, with the solved voltages in `y`.

    Args:
        grid: A grid from `load_case`.
        samples: The scenarios in all three parts.
        batch_size: The scenarios in a batch, on each device.
        split: The shares of training, validation and test.
        load_range: Each bus's load is scaled by its own factor, uniform in this range.
        level_range: All loads of a scenario are scaled by one more factor, uniform in this range.
        independent_q: Whether a bus's Q has a factor apart from its P.
        scale_generation: Whether the generators' P follows the total load. If not, the slack covers the
            change.
        outage_shares: The shares of intact, N-1 and N-2 scenarios in training and validation.
        gen_outage_share: The share of those outages that hits a generator in place of a branch.
        impedance_spread: Each branch's r and x lie within this fraction of the case's.
        dispatch: "fixed" keeps the case's generation. "opf" takes each scenario's optimal dispatch, with the
            costs shuffled among the units.
        path: A scenario table or a stored data set, to use in place of random scenarios.
        labeller: "pypower" solves the scenarios with PYPOWER, and "compiled" with `Solver`.
        labels: False leaves the training part unsolved, for a loss that needs no labels.
        seed: The seed of the scenarios. It is apart from the run's, so that a sweep shares one data set.
        cache_dir: The folder that keeps solved scenarios.
        workers: The processes that solve them. None means one for each core.
        run_seed: The seed of the batch order. None takes torch's current seed.
        as_graphs: Whether batches are graphs. None asks the model that the `Trainer` is running.

    Raises:
        InputError: If an argument cannot be used.

    Examples:
        >>> from gnn_lse import load_case
        >>> data = PowerFlowDataModule(load_case("ieee14"), samples=100, batch_size=32)
        >>> next(iter(data.train_dataloader())).voltage.shape
        torch.Size([32, 14])
    """

    def __init__(
        self,
        grid: Grid,
        samples: int = 4000,
        *,
        batch_size: int = 128,
        split: Sequence[float] = (0.7, 0.15, 0.15),
        load_range: Sequence[float] = (0.0, 2.0),
        level_range: Sequence[float] = (1.0, 1.0),
        independent_q: bool = False,
        scale_generation: bool = False,
        outage_shares: Sequence[float] = (1.0, 0.0, 0.0),
        gen_outage_share: float = 0.0,
        impedance_spread: float = 0.0,
        dispatch: str = "fixed",
        path: str | PathLike[str] | None = None,
        labeller: str = "pypower",
        labels: bool = True,
        seed: int = 0,
        cache_dir: str | PathLike[str] = "outputs/cache",
        workers: int | None = None,
        run_seed: int | None = None,
        as_graphs: bool | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(
                f"PowerFlowDataModule needs a Grid from load_case(...), not a {type(grid).__name__}."
            )
        refuse_voltage_devices(grid, "training")
        settings = DataSettings(
            samples=samples,
            batch_size=batch_size,
            split=list(split),
            load_range=list(load_range),
            level_range=list(level_range),
            independent_q=independent_q,
            scale_generation=scale_generation,
            outage_shares=list(outage_shares),
            gen_outage_share=gen_outage_share,
            impedance_spread=impedance_spread,
            dispatch=dispatch,
            path=None if path is None else fspath(path),
            labeller=labeller,
            labels=labels,
            seed=seed,
            cache_dir=fspath(cache_dir),
            workers=workers,
        )
        super().__init__(settings, run_seed)
        if is_scenario_table(settings.path):  # a table may put more units into service
            grid, _ = read_scenario_table(grid, str(settings.path))
        self.grid = grid
        self.as_graphs = as_graphs

    @cached_property
    def splits(self) -> DataSplits:
        """The scenarios of the three parts, as NumPy arrays. They are made or read on first use."""
        return build_splits(self.grid, self.settings)

    def setup(self, stage: str | None = None) -> None:
        """Make or read the scenarios of all parts, whatever the `stage`."""
        _ = self.splits

    def training_batch(self) -> Batch:
        """Return the whole training part as one `Batch`, as a model's `prepare` takes it."""
        return Batch.of(network_of(self.grid), *_unpack(self.splits.train))

    def train_dataloader(self) -> BatchLoader:
        """Return the training part's batches, in a new order in each epoch."""
        return self._loader(self.splits.train, shuffle=True)

    def val_dataloader(self) -> BatchLoader:
        """Return the validation part's batches."""
        return self._loader(self.splits.val)

    def test_dataloader(self) -> BatchLoader:
        """Return the test part's batches. Random test scenarios have no outages."""
        return self._loader(self.splits.test)

    def predict_dataloader(self) -> BatchLoader:
        """Return the test part's batches too."""
        return self.test_dataloader()

    def _loader(self, part: LabelledScenarios | Scenarios, shuffle: bool = False) -> BatchLoader:
        rows: TensorRows
        if wants_graphs(self, self.as_graphs):
            rows = _GraphRows(self.grid, *_unpack(part))
        else:
            rows = Batch.of(network_of(self.grid), *_unpack(part))
        return self.batches(lambda _: rows, rows.size, shuffle)


def wants_graphs(data: ScenarioDataModule, choice: bool | None) -> bool:
    """Return the user's `choice`, or else whether `data` is serving a model that takes graphs."""
    if choice is not None or data.trainer is None:
        return bool(choice)
    return isinstance(getattr(data.trainer.lightning_module, "model", None), AnyGridModel)


def _unpack(part: LabelledScenarios | Scenarios) -> tuple[Scenarios, Array | None]:
    return (part.scenarios, part.voltage) if isinstance(part, LabelledScenarios) else (part, None)


class _GraphRows(NamedTuple):
    """Scenarios that become graphs only batch by batch, since graphs take far more memory."""

    grid: Grid
    scenarios: Scenarios
    voltage: Array | None

    @property
    def size(self) -> int:
        return len(self.scenarios)

    def take(self, rows: Tensor | slice) -> Any:
        chosen = np.arange(self.size)[rows.numpy() if isinstance(rows, torch.Tensor) else rows]
        labels = None if self.voltage is None else [self.voltage[chosen]]
        return graphs_of([(self.grid, self.scenarios[chosen])], labels)
