"""Scenarios for models of the optimal dispatch, with some branches' outages held out of training."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array, available_cores
from gnn_lse.data.cache import load_or_generate
from gnn_lse.data.labels import LabelledScenarios
from gnn_lse.data.sampling import removable_branches, sample_scenarios
from gnn_lse.data.settings import DataSettings
from gnn_lse.errors import require
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of
from gnn_lse.opf.solver import OPFEngine

_HOLD_OUT_STREAM = 3  # streams 0 to 2 seed the three parts of the split


@dataclass
class HoldOutSettings(DataSettings):
    """The `data.*` keys, with one more for the branches that are held out."""

    unseen_share: float = 0.2  # the share of the branches that never open in training

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.unseen_share < 1, "data.unseen_share", self.unseen_share, "in [0, 1)")


class ScenarioSampler:
    """Draws loads and outages on `grid`, as `settings` describe them."""

    def __init__(self, grid: Grid, settings: HoldOutSettings) -> None:
        self.grid = grid
        self.settings = settings

    @cached_property
    def branches(self) -> dict[str, Array]:
        """The rows of the branches that can open alone: those "seen" in training, and those "unseen"."""
        rng = np.random.default_rng([self.settings.seed, _HOLD_OUT_STREAM])
        shuffled = rng.permutation(removable_branches(self.grid))
        held_out = int(self.settings.unseen_share * len(shuffled))
        return {"seen": np.sort(shuffled[held_out:]), "unseen": np.sort(shuffled[:held_out])}

    def draw(
        self, count: int, stream: Sequence[int], outage_shares: Sequence[float], among: str = "seen"
    ) -> Scenarios:
        """Draw scenarios, without labels.

        Args:
            count: The number of scenarios.
            stream: The integers that seed the random generator.
            outage_shares: Entry k is the share of the scenarios that have k outages.
            among: Whether the "seen" or the "unseen" branches open.
        """
        settings = self.settings
        has_outages = any(outage_shares[1:])
        return sample_scenarios(
            self.grid,
            count,
            np.random.default_rng(stream),
            load_range=settings.load_range,
            independent_q=settings.independent_q,
            outage_shares=outage_shares,
            level_range=settings.level_range,
            among=self.branches[among] if has_outages else None,
            gen_outage_share=settings.gen_outage_share if has_outages else 0.0,
        )

    def references(
        self, name: str, count: int, stream: Sequence[int], depth: int = 0, among: str = "seen"
    ) -> LabelledScenarios:
        """Draw scenarios and label them with IPOPT's optimum, or read them from the cache.

        Args:
            name: What the progress bar calls these scenarios.
            count: The number of scenarios to draw.
            stream: The integers that seed the random generator.
            depth: The number of outages in each scenario.
            among: Whether the "seen" or the "unseen" branches open.

        Returns:
            The scenarios that both `OPF` and IPOPT solve, with IPOPT's `pg`, `vg` and voltages.
        """
        settings = self.settings
        problem = problem_of(self.grid)

        def generate() -> LabelledScenarios:
            scenarios = self.draw(count, stream, [0] * depth + [1], among)
            workers = settings.workers or available_cores()
            # IPOPT takes seconds to give up, so it gets only the scenarios that are known to have an optimum.
            scenarios = scenarios[OPFEngine(self.grid, None, workers).solve(scenarios, ipopt=False).feasible]
            if not len(scenarios):
                return LabelledScenarios(scenarios, np.empty((0, len(self.grid.pd)), complex), count)
            found, _ = ipopt_optima(problem, data_of(problem, scenarios), workers, f"IPOPT on {name}")
            optimum = found.optimum
            solved = optimum.solved
            dispatched = optimum.applied(scenarios, network_of(self.grid))
            return LabelledScenarios(dispatched[solved], optimum.voltage[solved], count - len(solved))

        recipe = {
            "optimum": problem.digest,
            "count": count,
            "stream": list(stream),
            "loads": [float(bound) for bound in (*settings.load_range, *settings.level_range)],
            "independent_q": settings.independent_q,
            "outages": [depth, self.branches[among].tolist()] if depth else [],
        }
        return load_or_generate(Path(settings.cache_dir).expanduser(), self.grid, recipe, generate)
