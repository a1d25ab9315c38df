"""A trained model of the optimum, read from its file and run by the kernels."""

from pathlib import Path

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.loader import ModelLoader
from gnn_lse.inference.model_kinds import ERROR_ESTIMATE_KEY, WARM_START_MODEL
from gnn_lse.inference.weights import GNN_SETTINGS, MLP_SETTINGS, pack_head, pack_message_passing
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.interior_point.kernels.records import InteriorPointBatch, InteriorPointStart
from gnn_lse.opf.interior_point.layout import unsigned_indices
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.opf.warm_start.kernels.predict import StartDecoder, predict
from gnn_lse.opf.warm_start.layout import WarmStartLayout

_CAUTION = 0.4  # times a target's usual error: how unsure a start is taken to be
_BARRIER = 1e-6
_CLEARLY_NEAR = 0.9  # of the slack that means "not near"


class WarmStartPredictor:
    """The model in `stored`, which was read from `path`, set up to start `program` on `problem`."""

    def __init__(
        self, stored: ModelFile, path: Path, problem: OPFProblem, program: InteriorPointProgram
    ) -> None:
        loader = ModelLoader(stored, path, WARM_START_MODEL)
        self.layout = layout = WarmStartLayout(problem, program, stored.architecture)
        loader.require_grid(problem.grid.name, [layout.digest])
        setting_names = GNN_SETTINGS if layout.is_gnn else MLP_SETTINGS
        constants, weights = loader.read_arrays(setting_names, layout.constant_shapes(), layout.weight_shapes)
        chosen = constants["chosen"]
        limit_numbers = layout.branch_limits()
        if not np.isin(chosen, np.flatnonzero(limit_numbers >= 0)).all():
            raise loader.contents_error(": it names unknown limits")

        self._feature_constants = layout.feature_constants(constants)
        self._message_passing = None
        if layout.is_gnn:
            self._message_passing = pack_message_passing(
                problem.network, weights, layout.target_buses(chosen)
            )
        self._head = pack_head(weights)
        self._decoder = _decoder(layout, constants, weights[ERROR_ESTIMATE_KEY])

        pairs = layout.bounded_pairs()
        predicted_limits = [2 * pairs, 2 * pairs + 1, limit_numbers[chosen.astype(np.int64)]]
        self._limits = unsigned_indices(np.concatenate(predicted_limits))
        self._load_bounds = constants["load_bounds"] * problem.network.base_mva

    def start(self, batch: InteriorPointBatch) -> InteriorPointStart:
        count = len(batch.rows)
        slack, multiplier = np.empty((2, count, len(self._limits)), np.float32)
        start = InteriorPointStart(
            np.empty((count, self.layout.program.n_state)), self._limits, slack, multiplier, True
        )
        predict(
            self._feature_constants, self._message_passing, self._head, self._decoder, batch.tables, start
        )
        return InteriorPointStart(
            read_only(start.state), self._limits, read_only(slack), read_only(multiplier), True
        )

    def unfamiliar(self, scenarios: Scenarios) -> int:
        """How many have a bus's load, or the total, well outside what training saw."""
        low, high = self._load_bounds
        supplied = self.layout.problem.network.supplied
        with np.errstate(all="ignore"):
            total = scenarios.pd.sum(axis=1, where=supplied)
        outside = (((scenarios.pd < low[:-1]) | (scenarios.pd > high[:-1])) & supplied).any(axis=1)
        return int(np.broadcast_to(outside | (total < low[-1]) | (total > high[-1]), len(scenarios)).sum())


def _decoder(layout: WarmStartLayout, constants: dict[str, Array], error_estimate: Array) -> StartDecoder:
    program = layout.program
    buses = layout.buses
    n = layout.n_bounded
    position = program.ordering.position[buses]

    def as_float32(values: Array) -> Array:
        return read_only(values.astype(np.float32))

    def by_limit(values: Array) -> Array:
        return as_float32(np.concatenate([values[:n], values]))

    error = (np.exp(error_estimate.clip(max=10)) * constants["scale"])[3 * len(buses) :]
    return StartDecoder(
        centre=as_float32(constants["centre"]),
        scale=as_float32(constants["scale"]),
        hint_gain=as_float32(constants["hint_gain"]),
        position=unsigned_indices(position),
        no_load_angle=read_only(program.no_load_angles[buses]),
        angle_is_free=as_float32(layout.problem.network.kind[buses] != BusType.SLACK),
        band=as_float32(program.layout.log_band.reshape(-1, 2)[position].T),
        far=as_float32(_CLEARLY_NEAR * layout.far(constants["chosen"])),
        kappa=by_limit(constants["kappa"]),
        variance=by_limit((_CAUTION * error) ** 2),
        barrier=_BARRIER,
    )
