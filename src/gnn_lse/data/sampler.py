"""Scenarios for dispatch: fresh ones to train on, and others with IPOPT's optimum to score against."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gnn_lse.arrays import Array, available_cores
from gnn_lse.data.cache import cached
from gnn_lse.data.labels import Labelled
from gnn_lse.data.sampling import sample_scenarios, sparable_branches
from gnn_lse.grid.grid import Grid, network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.ipopt.optima import optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of

_HOLD_OUT_STREAM = 3  # after those of the three parts


class Sampler:
    def __init__(self, grid: Grid, settings: Any) -> None:
        """`settings` are the dispatch task's or the opf task's."""
        self.grid = grid
        self.settings = settings

    @cached_property
    def branches(self) -> dict[str, Array]:
        """Those that can open alone without splitting the grid: "seen" in training, or "unseen"."""
        rng = np.random.default_rng([self.settings.seed, _HOLD_OUT_STREAM])
        order = rng.permutation(sparable_branches(self.grid))
        held_out = int(self.settings.unseen_share * len(order))
        return {"seen": np.sort(order[held_out:]), "unseen": np.sort(order[:held_out])}

    def draw(
        self, count: int, stream: Sequence[int], outage_shares: Sequence[float], among: str = "seen"
    ) -> Scenarios:
        settings = self.settings
        return sample_scenarios(
            self.grid,
            count,
            np.random.default_rng(stream),
            settings.load_range,
            settings.independent_q,
            outage_shares=outage_shares,
            level_range=settings.level_range,
            among=self.branches[among] if any(outage_shares[1:]) else None,
            gen_outage_share=settings.gen_outage_share if any(outage_shares[1:]) else 0.0,
        )

    def references(
        self, name: str, count: int, stream: Sequence[int], depth: int = 0, among: str = "seen"
    ) -> Labelled:
        """The scenarios, each with `depth` outages, that IPOPT solves: with its `pg`, `vg` and voltages."""
        settings = self.settings
        problem = problem_of(self.grid)

        def make() -> Labelled:
            scenarios = self.draw(count, stream, [0] * depth + [1], among)
            workers = settings.workers or available_cores()
            found = optima(problem, data_of(problem, scenarios), workers, f"IPOPT on {name}")[0].optimum
            scenarios = found.applied(scenarios, network_of(self.grid))
            solved = found.solved
            return Labelled(scenarios[solved], found.voltage[solved], count - len(solved))

        recipe = {
            "optimum": problem.digest,
            "count": count,
            "stream": list(stream),
            "loads": [float(bound) for bound in (*settings.load_range, *settings.level_range)],
            "independent_q": settings.independent_q,
            "outages": [depth, self.branches[among].tolist()] if depth else [],
        }
        return cached(Path(settings.cache_dir).expanduser(), self.grid, recipe, make)
