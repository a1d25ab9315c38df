"""What a model reads and predicts on one grid: sizes, the constants that it keeps, and the kernels' records.

A model counts buses and branches in file order, so it does not depend on the optimiser's.
"""

import math
from collections.abc import Mapping
from hashlib import sha256

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.grid import network_digest
from gnn_lse.inference.loader import Shapes
from gnn_lse.inference.model_kinds import ERROR_ESTIMATE_KEY, WARM_START_GNN
from gnn_lse.inference.weights import gnn_shapes, head_shapes, pad_with_zeros, padded_count
from gnn_lse.opf.interior_point.kernels.records import InteriorPointBatch
from gnn_lse.opf.interior_point.layout import unsigned_indices
from gnn_lse.opf.interior_point.program import InteriorPointProgram
from gnn_lse.opf.problem.structure import OPFProblem
from gnn_lse.opf.warm_start.kernels.features import BUS_FEATURES, END_FEATURES, FeatureConstants, features

WarmStartConstants = Mapping[str, Array]
# Larger slacks than these all count as far from binding.
_NEAR_SHARE = 0.3  # of a rating
_NEAR_ANGLE = 0.2  # radians


class WarmStartLayout:
    """The sizes and the order of a model's features and targets, for one `problem` and `program`.

    A branch has four limits: the flows at its from and its to end, then ANGMIN and ANGMAX. A model predicts
    only the `chosen` ones, which bound most often in its training.
    """

    def __init__(self, problem: OPFProblem, program: InteriorPointProgram, architecture: str) -> None:
        self.problem = problem
        self.program = program
        self.is_gnn = architecture == WARM_START_GNN
        network = problem.network
        outputs = program.outputs
        self.buses = np.flatnonzero(network.supplied)
        self.units = np.flatnonzero(outputs.column < network.n_gen)
        self.n_bounded = len(self.buses) + len(outputs.bus)
        self.n_chosen = min(4 * int(network.branch_on.sum()), max(32, network.n_branch // 8))
        self.n_target = 3 * len(self.buses) + self.n_bounded + self.n_chosen

        self.bus_feature_shape = (BUS_FEATURES, padded_count(network.n_bus))
        self.end_feature_shape = (END_FEATURES, 2, padded_count(network.n_branch))
        if self.is_gnn:  # the total load comes last
            n_feature = math.prod(self.bus_feature_shape) + math.prod(self.end_feature_shape) + 1
        else:  # the price and the total load come last
            n_feature = 2 * (network.n_bus + len(self.units)) + network.n_branch + 2
        self.n_feature = padded_count(n_feature)

    @property
    def digest(self) -> str:
        """Of the network and its outputs. Other loads, costs or limits can only make a start worse."""
        outputs = np.concatenate([self.program.outputs.bus, self.program.outputs.column]).astype("<i8")
        return sha256(network_digest(self.problem.grid).encode() + outputs.tobytes()).hexdigest()

    def constant_shapes(self) -> Shapes:
        network = self.problem.network
        shapes: Shapes = dict.fromkeys(("centre", "scale", "hint_gain"), (self.n_target,))
        shapes |= dict.fromkeys(("feature_centre", "feature_gain"), (self.n_feature,))
        shapes |= {"kappa": (self.n_bounded + self.n_chosen,), "chosen": (self.n_chosen,)}
        return shapes | {"usual_flow": (2, network.n_branch), "load_bounds": (2, network.n_bus + 1)}

    def weight_shapes(self, settings: Mapping[str, int]) -> Shapes:
        """Return the learned arrays' shapes. The error estimate is the log of each target's usual error."""
        if self.is_gnn:
            shapes = gnn_shapes(self.problem.network, settings, BUS_FEATURES, END_FEATURES, self.n_target)
        else:
            shapes = head_shapes(self.n_feature, settings["hidden"], self.n_target + 1)
        return shapes | {ERROR_ESTIMATE_KEY: (self.n_target,)}

    def target_buses(self, chosen: Array) -> Array:
        network = self.problem.network
        branch, which = np.divmod(chosen.astype(np.int64), 4)
        ends = np.where(which % 2, network.to_bus[branch], network.from_bus[branch])
        return np.concatenate([np.tile(self.buses, 4), self.program.outputs.bus, ends])

    def branch_limits(self) -> Array:
        """(4 branches,): each limit's number in the optimiser; -1 for a branch that the case has open."""
        ordering = self.program.ordering
        numbers = np.full((self.problem.network.n_branch, 4), -1)
        own = 4 * np.arange(len(ordering.branches))[:, None] + (np.arange(4) ^ ordering.is_reversed[:, None])
        numbers[ordering.branches] = 2 * self.n_bounded + own
        return numbers.ravel()

    def bounded_pairs(self) -> Array:
        """Each bounded variable's pair of limits in the optimiser."""
        return np.append(
            self.program.ordering.position[self.buses], np.arange(len(self.buses), self.n_bounded)
        )

    def far(self, limits: Array) -> Array:
        """Return the slack beyond which each of these branch `limits` counts as far from binding."""
        branch, which = np.divmod(limits.astype(np.int64), 4)
        return np.where(
            which < 2, _NEAR_SHARE * np.nan_to_num(self.problem.rating[branch], posinf=1), _NEAR_ANGLE
        )

    def feature_constants(self, constants: WarmStartConstants) -> FeatureConstants:
        """Pack a model's `constants` and the grid's DC factors for the kernel of features."""
        network = self.problem.network
        program = self.program
        n_bus = self.problem.network.n_bus
        susceptance = np.abs(network.stamps[:, 1])
        near, far, branch = network.closed_ends()
        grounding = np.where(np.isin(np.arange(n_bus), network.slack), 1e6, 1e-6)
        diagonal = sparse.diags_array(np.bincount(near, susceptance[branch], n_bus) + grounding)
        matrix = sparse.csc_array(
            diagonal - sparse.coo_array((susceptance[branch], (near, far)), (n_bus, n_bus))
        )
        lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        lower = sparse.csc_array(sparse.tril(lu.L, -1))
        bounded = len(self.buses) + self.units
        numbers = {"kappa": constants["kappa"][bounded], "susceptance": susceptance, "lower": lower.data}
        numbers |= {"usual_flow": constants["usual_flow"], "inverse": 1 / lu.U.diagonal()}
        numbers |= {name: constants[f"feature_{name}"] for name in ("centre", "gain")}
        rows = {"unit": self.units, "unit_bus": program.outputs.bus[self.units], "supplied": self.buses}
        rows |= {
            "unit_target": 3 * len(self.buses) + bounded,
            "from_bus": network.from_bus,
            "to_bus": network.to_bus,
        }
        rows |= {
            "order": lu.perm_c,
            "row": lower.indices,
            "column": np.repeat(np.arange(n_bus), np.diff(lower.indptr)),
        }
        return FeatureConstants(
            is_gnn=self.is_gnn,
            max_output=float(program.max_output),
            **{name: read_only(pad_with_zeros(values, *values.shape)) for name, values in numbers.items()},
            **{name: unsigned_indices(values) for name, values in rows.items()},
        )

    def features(self, feature_constants: FeatureConstants, batch: InteriorPointBatch) -> tuple[Array, Array]:
        """Return the features of `batch`, and first guesses at its targets, by scenario."""
        out, hints = (
            np.zeros((len(batch.rows), width), np.float32) for width in (self.n_feature, self.n_target)
        )
        features(feature_constants, batch.tables, 0, out, hints)
        return out, hints
