"""Scenarios for the optimal power flow, whose costs and available outputs may vary too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gnn_lse.data.sampler import HoldOutSettings, ScenarioSampler
from gnn_lse.data.scenario_table import is_scenario_table, split_scenario_table
from gnn_lse.data.settings import TEST
from gnn_lse.data.stored import split_opf_inputs
from gnn_lse.errors import require
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios

_VARIABLE_STREAM = 5  # streams 0 to 4 seed the three parts, the outages held out and a model's constants


@dataclass
class OPFDataSettings(HoldOutSettings):
    """The `data.*` keys of the opf task."""

    cost_range: list[float] = field(default_factory=lambda: [1.0, 1.0])
    variable_share: float = 0.0
    availability_range: list[float] = field(default_factory=lambda: [0.3, 1.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.variable_share <= 1, "data.variable_share", self.variable_share, "in [0, 1]")
        self.require_ranges(("cost_range", "availability_range"), "the case's")
        self.require_defaults(
            ("scale_generation", "labeller", "labels", "impedance_spread", "dispatch"), "in opf"
        )
        if self.path is not None:
            unsampled = "with data.path, whose scenarios are not sampled"
            self.require_defaults(["variable_share"], unsampled)
            require(list(self.cost_range) == [1, 1], "data.cost_range", self.cost_range, f"[1,1] {unsampled}")


class OPFSampler(ScenarioSampler):
    """It also varies costs, and the output that some units have available."""

    settings: OPFDataSettings

    def draw(
        self, count: int, stream: Sequence[int], outage_shares: Sequence[float], among: str = "seen"
    ) -> Scenarios:
        grid = self.grid
        settings = self.settings
        scenarios = super().draw(count, stream, outage_shares, among)
        rng = np.random.default_rng([*stream, _VARIABLE_STREAM])
        shape = (count, len(grid.pg))
        if list(settings.cost_range) != [1, 1]:
            scenarios = replace(
                scenarios, cost_scale=rng.uniform(min(settings.cost_range), max(settings.cost_range), shape)
            )
        if settings.variable_share:
            able = np.flatnonzero(network_of(grid).gen_on & (grid.pmax > 0) & np.isfinite(grid.pmax))
            order = np.random.default_rng([settings.seed, _VARIABLE_STREAM]).permutation(able)
            variable = np.isin(
                np.arange(len(grid.pg)), order[: math.ceil(settings.variable_share * len(able))]
            )
            pmax = grid.pmax * np.where(
                variable,
                rng.uniform(min(settings.availability_range), max(settings.availability_range), shape),
                1,
            )
            scenarios = replace(
                scenarios, pmin=np.where(variable, np.minimum(grid.pmin, 0), grid.pmin)[None], pmax=pmax
            )
        return scenarios

    def part(self, part: int, count: int, stream: Sequence[int] = ()) -> Scenarios:
        """Of the training, validation or test scenarios. A drawn test part has no outages."""
        settings = self.settings
        stream = [self.settings.seed, part, *stream]
        if settings.path is None:
            return self.draw(count, stream, [1] if part == TEST else settings.outage_shares)
        table = self._stored_parts[part]
        return table[np.sort(np.random.default_rng(stream).permutation(len(table))[:count])]

    @cached_property
    def _stored_parts(self) -> list[Scenarios]:
        split = split_scenario_table if is_scenario_table(self.settings.path) else split_opf_inputs
        return split(self.grid, self.settings)
