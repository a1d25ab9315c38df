"""What the two dispatch models read from a scenario, in training and in use."""

from collections.abc import Iterator, Mapping

import numpy as np

from gnn_lse.arrays import Array, aligned_copy, read_only
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.inference.weights import padded_count
from gnn_lse.opf.approximate.kernels import features
from gnn_lse.opf.approximate.kernels.features import BUS_FEATURES, END_FEATURES, DispatchFeatureScaling
from gnn_lse.opf.approximate.linearised import LinearisedDispatch
from gnn_lse.powerflow.setup.compiled import new_output
from gnn_lse.powerflow.setup.prepared import prepare
from gnn_lse.simd.wide import WIDTH

TOTAL_LOAD_GAIN = 10.0  # a tenth more load reads as 1
_STEPS = 2
_FLOW_GAIN = 10.0  # a tenth of a branch's rating reads as 1
_SPREAD_GAIN = 10.0
_OUTAGE_GAIN = 3.0
_BALANCING_P = 3  # among the bus features


def scaling_shapes(network: Network) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the constants that scale the GNN's features on `network`."""
    buses = (BUS_FEATURES, network.n_bus)
    ends = (END_FEATURES, 2, network.n_branch)
    return {"bus_centre": buses, "bus_gain": buses, "end_centre": ends, "end_gain": ends}


def pack_scaling(stored: Mapping[str, Array], squash: float = 1.0) -> DispatchFeatureScaling:
    """The arrays of `scaling_shapes`, laid out as the features are."""

    def rows(name: str) -> Array:
        planes = [stored[f"{part}_{name}"] for part in ("bus", "end")]
        padded = [np.pad(p, [(0, 0)] * (p.ndim - 1) + [(0, -p.shape[-1] % WIDTH)]) for p in planes]
        return read_only(aligned_copy(np.concatenate(padded, axis=None, dtype=np.float64)).reshape(-1, WIDTH))

    return DispatchFeatureScaling(rows("centre"), rows("gain"), squash)


def gnn_feature_tables(
    linearised: LinearisedDispatch, scenarios: Scenarios, scaling: DispatchFeatureScaling, at_once: int
) -> Iterator[tuple[slice, Array]]:
    """What moved, two chord steps on from the scaled anchor, on each scenario's own topology.

    Yields some rows and their table, whose memory the next ones reuse.
    """
    prepared = prepare(linearised.grid)
    count = len(scenarios)
    inputs = prepared.compiled.inputs(linearised.controlled(scenarios))
    reference = prepared.reference
    stepped = new_output(count, linearised.network.n_bus, phasors=True, polar=False)
    prepared.compiled.chord(inputs, reference.start, reference, stepped, tol=-1.0, iterations=_STEPS)
    out = np.empty((min(count, at_once), *scaling.centre.shape), np.float32)
    for first in range(0, count, at_once):
        table = out[: count - first]
        features.features(linearised.terms, linearised.limits, inputs, stepped.phasors, first, scaling, table)
        yield slice(first, first + len(table)), table


def gnn_features(
    linearised: LinearisedDispatch, scenarios: Scenarios, scaling: DispatchFeatureScaling
) -> tuple[Array, Array]:
    """`gnn_feature_tables` as (scenarios, features, buses) and (scenarios, features, 2, branches)."""
    network = linearised.network
    count = len(scenarios)
    ((_, table),) = gnn_feature_tables(linearised, scenarios, scaling, count)
    buses, ends = np.split(table.reshape(count, -1), [BUS_FEATURES * padded_count(network.n_bus)], 1)
    return (
        buses.reshape(count, BUS_FEATURES, -1)[..., : network.n_bus],
        ends.reshape(count, END_FEATURES, 2, -1)[..., : network.n_branch],
    )


def fit_scaling(linearised: LinearisedDispatch, intact: Scenarios) -> dict[str, Array]:
    """A bus feature has one scale on all buses, since they share weights. A flow's is the branch's size."""
    network = linearised.network
    shapes = scaling_shapes(linearised.network)
    plain = pack_scaling(
        {name: np.full(shape, float("gain" in name)) for name, shape in shapes.items()}, squash=0.0
    )
    buses, ends = (part.astype(np.float64) for part in gnn_features(linearised, intact, plain))
    spread = buses.std(axis=0)
    bus_gain = np.zeros(shapes["bus_gain"])
    for feature in range(BUS_FEATURES):
        read = network.slack if feature == _BALANCING_P else np.flatnonzero(network.supplied)
        varying = spread[feature, read][spread[feature, read] > 1e-6]
        bus_gain[feature, read] = 1 / max(np.sqrt(np.mean(varying**2)), 1e-4) if len(varying) else 0
    end_centre = ends.mean(axis=0)
    end_centre[2:] = 0
    # A placeholder rating, or none, gives way to the flows that the grid carries.
    size = np.minimum(linearised.problem.rating, np.maximum(3 * end_centre[1, 0], linearised.base_load / 10))
    end_gain = np.broadcast_to(_FLOW_GAIN / size, end_centre.shape).copy()
    return {
        "bus_centre": buses.mean(axis=0),
        "bus_gain": bus_gain,
        "end_centre": end_centre,
        "end_gain": end_gain,
    }


def write_mlp_features(linearised: LinearisedDispatch, scenarios: Scenarios, out: Array) -> None:
    """Into a zeroed table: the loads' departure from the scaled anchor's, one-hot outages, the level."""
    base_optimum = linearised.base_optimum
    n_bus = linearised.network.n_bus
    level = linearised.load_change(scenarios)[:, None]
    for first, load, base in ((0, scenarios.pd, base_optimum.pd), (n_bus, scenarios.qd, base_optimum.qd)):
        typical = np.sqrt(np.mean(base[base != 0] ** 2)) if base.any() else 1.0
        out[:, first : first + n_bus] = (load - base * (1 + level)) * (_SPREAD_GAIN / typical)
    outages = scenarios.outage_rows()
    out[np.arange(len(out))[:, None], np.where(outages >= 0, 2 * n_bus + outages, -1)] = _OUTAGE_GAIN
    out[:, -1:] = 3 * TOTAL_LOAD_GAIN * level  # over what the padding of the outages wrote there
