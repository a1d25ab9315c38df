"""From optima to what a model learns, and the constants that bring features and targets to about one."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.answers import new_answers
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    CONVERGED,
    LOG_VM,
    PRICE_P,
    PRICE_Q,
    InteriorPointBatch,
)
from gnn_lse.opf.interior_point.settings import COLD_START_PASS
from gnn_lse.opf.problem.data import OPFData
from gnn_lse.opf.warm_start.kernels.features import FLOW, TURN, FeatureConstants
from gnn_lse.opf.warm_start.layout import WarmStartConstants, WarmStartLayout

_BINDING = 1e-4  # a multiplier, in typical prices
_SHARED_SPREAD = 0.25  # of its kind's, added to each target's own


class TrainingOptima(NamedTuple):
    """The scenarios that have one, in the optimiser's units and the model's order."""

    data: OPFData
    free: Array  # angles, then both prices
    value: Array  # of each bounded variable
    push: Array  # its upper multiplier less its lower one
    slack: Array  # of each branch's limits; infinite if unwatched
    multiplier: Array


def optima_of(layout: WarmStartLayout, data: OPFData) -> TrainingOptima:
    """Solve the scenarios in `data` from a cold start, and return those that have an optimum."""
    program = layout.program
    n = len(layout.buses)
    rows = np.flatnonzero(data.valid & ~data.strands_load())
    state = np.empty((len(data), program.n_state + 2 * program.n_limit))
    found = new_answers(layout.problem.network, len(data), sheds=False).kernel_output._replace(state=state)
    if len(rows):
        program.run(program.build_batch(data[rows], rows), COLD_START_PASS, found)
    rows = np.flatnonzero(found.outcome == CONVERGED)
    buses, outputs, limits = np.split(state[rows], [4 * n, program.n_state], axis=1)
    buses = buses.reshape(len(rows), n, 4)[:, program.ordering.position[layout.buses]]
    free = [
        buses[..., ANGLE] - program.no_load_angles[layout.buses],
        buses[..., PRICE_P],
        buses[..., PRICE_Q],
    ]
    slack = limits[:, ::2]
    mu = limits[:, 1::2]
    pairs = layout.bounded_pairs()
    numbers = layout.branch_limits()
    of_branches = mu[:, numbers] * (numbers >= 0)
    return TrainingOptima(
        data[rows],
        np.hstack(free),
        np.hstack([buses[..., LOG_VM], outputs]),
        mu[:, 2 * pairs + 1] - mu[:, 2 * pairs],
        np.where(of_branches > 0, slack[:, numbers], np.inf),
        of_branches,
    )


def examples(
    layout: WarmStartLayout,
    feature_constants: FeatureConstants,
    constants: WarmStartConstants,
    optima: TrainingOptima,
) -> tuple[Array, Array]:
    """Features and targets, as a model takes and gives them."""
    features, hints = layout.features(feature_constants, _batch(layout, optima))
    targets = _targets(layout, constants, optima) - constants["centre"] - constants["hint_gain"] * hints
    return features, (targets / constants["scale"]).astype(np.float32)


def _batch(layout: WarmStartLayout, optima: TrainingOptima) -> InteriorPointBatch:
    return layout.program.build_batch(optima.data, np.arange(len(optima.free)))


def _targets(layout: WarmStartLayout, constants: WarmStartConstants, optima: TrainingOptima) -> Array:
    chosen = constants["chosen"].astype(np.int64)
    primal, dual = _limited(layout, chosen, optima)
    return np.hstack([optima.free, primal + constants["kappa"] * dual])


def _limited(layout: WarmStartLayout, chosen: Array, optima: TrainingOptima) -> tuple[Array, Array]:
    """The two parts of the targets that have a kappa."""
    slack = np.minimum(optima.slack[:, chosen], layout.far(chosen))
    return np.hstack([optima.value, slack]), np.hstack([optima.push, -optima.multiplier[:, chosen]])


def fitted_constants(layout: WarmStartLayout, optima: TrainingOptima) -> dict[str, Array]:
    """Return a model's constants: the limits to predict, and the scales of features and targets."""
    n = len(layout.buses)
    shapes = layout.constant_shapes()
    batch = _batch(layout, optima)
    constants: dict[str, Array] = {name: np.zeros(shape) for name, shape in shapes.items()}
    # The limits that bind most often, and then those that come nearest.
    rank = (optima.multiplier > _BINDING).mean(axis=0) + 1e-4 * (optima.multiplier > 0).mean(axis=0)
    constants["chosen"] = chosen = np.sort(
        np.argsort(-rank - (layout.branch_limits() >= 0), kind="stable")[: layout.n_chosen]
    )
    reactive = ~np.isin(np.arange(layout.n_bounded - n), layout.units)
    kinds = np.concatenate([np.repeat(np.arange(4), n), 4 + reactive, np.full(layout.n_chosen, 6)])
    primal, dual = (_spread(part, kinds[3 * n :]) for part in _limited(layout, chosen, optima))
    constants["kappa"] = np.clip(primal / dual, 1e-4, 1e3)

    def plain_features() -> tuple[Array, Array]:
        small = constants | {"feature_gain": np.full(layout.n_feature, 2.0**-20)}  # which keeps them linear
        features, hints = layout.features(layout.feature_constants(small), batch)
        return features * 2.0**20, hints

    if layout.is_gnn:
        constants["usual_flow"] = _usual_flow(layout, optima, _gnn_views(layout, plain_features()[0])[1])
    features, hints = plain_features()
    constants["feature_centre"], constants["feature_gain"] = _feature_scaling(
        layout, features, constants["usual_flow"]
    )

    targets = _targets(layout, constants, optima)
    hinted = hints - hints.mean(axis=0)
    moved = targets - targets.mean(axis=0)
    # Least squares, which trusts a hint that has not varied.
    gain = ((hinted * moved).mean(axis=0) + 1e-9) / ((hinted**2).mean(axis=0) + 1e-9)
    constants["hint_gain"] = gain.clip(0, 1.5)
    rest = targets - constants["hint_gain"] * hints
    constants["centre"], constants["scale"] = rest.mean(axis=0), _spread(rest, kinds)

    loads = np.column_stack([optima.data.pd, optima.data.pd.sum(axis=1)])
    room = 0.25 * np.ptp(loads, axis=0) + 1e-3 * np.abs(loads).max(axis=0) + 1e-6
    constants["load_bounds"] = np.stack([loads.min(axis=0) - room, loads.max(axis=0) + room])
    return constants


def _spread(table: Array, kinds: Array) -> Array:
    own = table.std(axis=0)
    shared = np.sqrt(np.bincount(kinds, own**2) / np.maximum(np.bincount(kinds), 1))
    return own + _SHARED_SPREAD * shared[kinds] + 1e-6


def _gnn_views(layout: WarmStartLayout, table: Array) -> tuple[Array, Array]:
    """Views of the bus features and of the branch ends' features, in the last axis of `table`."""
    bus_shape = layout.bus_feature_shape
    end_shape = layout.end_feature_shape
    buses, ends, _ = np.split(table, np.cumsum([np.prod(bus_shape), np.prod(end_shape)]), axis=-1)
    return buses.reshape(*table.shape[:-1], *bus_shape), ends.reshape(*table.shape[:-1], *end_shape)


def _usual_flow(layout: WarmStartLayout, optima: TrainingOptima, ends: Array) -> Array:
    network = layout.problem.network
    n = len(layout.buses)
    voltage = np.zeros((len(optima.free), network.n_bus), complex)
    angle = optima.free[:, :n] + layout.program.no_load_angles[layout.buses]
    voltage[:, layout.buses] = np.exp(optima.value[:, :n] + 1j * angle)
    start = voltage[:, network.from_bus]
    end = voltage[:, network.to_bus]
    y_ff, y_ft, _, _ = network.stamps.T
    through = (optima.data.closed * start * np.conj(y_ff * start + y_ft * end)).mean(axis=0)
    return np.stack([through.real - ends[:, FLOW, 0, : network.n_branch].mean(axis=0), through.imag])


def _feature_scaling(layout: WarmStartLayout, features: Array, usual_flow: Array) -> tuple[Array, Array]:
    """Elements share the GNN's weights, so a feature has one scale on all of them."""
    centre = features.mean(axis=0)
    spread = features.std(axis=0)
    varies = spread > 1e-6 * (1 + np.abs(centre))
    gain = varies / np.maximum(spread, 1e-9)
    network = layout.problem.network
    n_bus = layout.problem.network.n_bus
    if not layout.is_gnn:
        for part in (slice(n_bus), slice(n_bus, 2 * n_bus)):  # a small load matters little
            gain[part] = varies[part] / max(np.sqrt(np.mean(spread[part] ** 2)), 1e-9)
        closed = slice(first := 2 * (n_bus + len(layout.units)), first + network.n_branch)
        centre[closed], gain[closed] = network.branch_on, 3.0 * varies[closed]
    else:
        (bus_gain, end_gain), (bus_spread, _), (bus_centre, end_centre) = (
            _gnn_views(layout, t) for t in (gain, spread, centre)
        )
        typical = np.sqrt((bus_spread**2).sum(axis=1) / np.maximum((bus_spread > 1e-6).sum(axis=1), 1))
        bus_gain[:] = ((typical > 1e-6) / np.maximum(typical, 1e-9))[:, None]
        flow = np.abs(end_centre[FLOW, 0, : network.n_branch] + 1j * usual_flow[1])
        size = np.minimum(layout.problem.rating, np.maximum(3 * flow, 3 * flow.mean() + 1e-3))
        end_gain[:] = 0
        end_gain[..., : network.n_branch] = 5 / size
        end_centre[FLOW + 1 :] = bus_centre[TURN] = 0
    gain[-1] *= 3  # the total load matters most
    return centre, gain
