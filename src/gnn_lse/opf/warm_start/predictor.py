"""A trained model of the optimum, read from its file and run by the kernels."""

from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.network import GNN_SETTINGS, MLP_SETTINGS, checked_contents, head_of, trunk_of
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.interior_point.kernels.exchange import Batch
from gnn_lse.opf.interior_point.kernels.records import Start
from gnn_lse.opf.interior_point.layout import indices
from gnn_lse.opf.interior_point.program import Program
from gnn_lse.opf.problem.structure import Problem
from gnn_lse.opf.warm_start.kernels.predict import Decoder, predict
from gnn_lse.opf.warm_start.space import ARCHITECTURES, GNN, MLP, Space

_CAUTION = 0.4  # times a target's usual error: the doubt that a start shows
_BARRIER = 1e-6
_CLEARLY_NEAR = 0.9  # of the slack that means "not near"


class Predictor:
    def __init__(self, stored: ModelFile, path: Path, problem: Problem, program: Program) -> None:
        if stored.architecture not in ARCHITECTURES:
            raise InputError(f"{path}: {stored.purpose}. `OPF` needs one trained with model={GNN} or {MLP}.")
        self.space = space = Space(problem, program, stored.architecture)
        if stored.provenance.get("network") != space.digest:
            raise InputError(
                f"{path}: this model was trained for another grid ({stored.provenance.get('case')}); the "
                f"buses, branches or units in service of {problem.grid.name} differ. Train a model for it."
            )
        settings = GNN_SETTINGS if space.graph else MLP_SETTINGS
        constants, weights = checked_contents(
            stored, path, settings, space.constant_shapes(), space.weight_shapes
        )
        chosen = constants["chosen"]
        numbers = space.branch_limits()
        if not np.isin(chosen, np.flatnonzero(numbers >= 0)).all():
            raise InputError(
                f"{path}: its contents do not fit {stored.architecture}: it names unknown limits."
            )

        trunk = trunk_of(problem.network, weights, space.target_buses(chosen)) if space.graph else None
        self._network = (
            space.reader(constants),
            trunk,
            head_of(weights),
            _decoder(space, constants, weights["doubt"]),
        )
        pairs = space.bounded_pairs()
        self._limits = indices(np.concatenate([2 * pairs, 2 * pairs + 1, numbers[chosen.astype(np.int64)]]))
        self._load_bounds = constants["load_bounds"] * problem.network.base_mva

    def start(self, batch: Batch) -> Start:
        count = len(batch.rows)
        slack, multiplier = np.empty((2, count, len(self._limits)), np.float32)
        start = Start(np.empty((count, self.space.program.n_state)), self._limits, slack, multiplier, True)
        predict(*self._network, batch.tables, start)
        return Start(read_only(start.state), self._limits, read_only(slack), read_only(multiplier), True)

    def unfamiliar(self, scenarios: Scenarios) -> int:
        """How many have a bus's load, or the total, well outside what training saw."""
        (low, high) = self._load_bounds
        supplied = self.space.problem.network.supplied
        with np.errstate(all="ignore"):
            total = scenarios.pd.sum(axis=1, where=supplied)
        outside = (((scenarios.pd < low[:-1]) | (scenarios.pd > high[:-1])) & supplied).any(axis=1)
        return int(np.broadcast_to(outside | (total < low[-1]) | (total > high[-1]), len(scenarios)).sum())


def _decoder(space: Space, constants: dict[str, Array], doubt: Array) -> Decoder:
    program = space.program
    buses = space.buses
    n = space.n_bounded
    position = program.ordering.position[buses]

    def singles(values: Array) -> Array:
        return read_only(values.astype(np.float32))

    def by_limit(values: Array) -> Array:
        return singles(np.concatenate([values[:n], values]))

    error = (np.exp(doubt.clip(max=10)) * constants["scale"])[3 * len(buses) :]
    return Decoder(
        centre=singles(constants["centre"]),
        scale=singles(constants["scale"]),
        hint_gain=singles(constants["hint_gain"]),
        position=indices(position),
        quiet=read_only(program.quiet_angles[buses]),
        turns=singles(space.problem.network.kind[buses] != BusType.SLACK),
        band=singles(program.layout.log_band.reshape(-1, 2)[position].T),
        far=singles(_CLEARLY_NEAR * space.far(constants["chosen"])),
        kappa=by_limit(constants["kappa"]),
        doubt=by_limit((_CAUTION * error) ** 2),
        barrier=_BARRIER,
    )
