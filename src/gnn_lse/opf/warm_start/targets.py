"""From optima to what a model learns, and the constants that bring features and targets to about one."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.engine import new_answers
from gnn_lse.opf.interior_point.kernels.exchange import Batch
from gnn_lse.opf.interior_point.kernels.records import ANGLE, CONVERGED, LOG_VM, PRICE_P, PRICE_Q, Rules
from gnn_lse.opf.problem.data import Data
from gnn_lse.opf.warm_start.kernels.features import FLOW, TURN, Reader
from gnn_lse.opf.warm_start.space import Constants, Space

_BINDING = 1e-4  # a multiplier, in typical prices
_SHARED_SPREAD = 0.25  # of its kind's, added to each target's own


class Optima(NamedTuple):
    """The scenarios that have one, in the optimiser's units and the model's order."""

    data: Data
    free: Array  # angles, then both prices
    value: Array  # of each bounded variable
    push: Array  # its upper multiplier less its lower one
    slack: Array  # of each branch's limits; infinite if unwatched
    multiplier: Array


def optima_of(space: Space, data: Data) -> Optima:
    program = space.program
    n = len(space.buses)
    rows = np.flatnonzero(data.valid & ~data.strands_load())
    state = np.empty((len(data), program.n_state + 2 * program.n_limit))
    found = new_answers(space.problem.network, len(data), sheds=False).found._replace(state=state)
    if len(rows):
        program.run(program.batch(data[rows], rows), Rules(), found)
    rows = np.flatnonzero(found.outcome == CONVERGED)
    buses, outputs, limits = np.split(state[rows], [4 * n, program.n_state], axis=1)
    buses = buses.reshape(len(rows), n, 4)[:, program.ordering.position[space.buses]]
    free = [buses[..., ANGLE] - program.quiet_angles[space.buses], buses[..., PRICE_P], buses[..., PRICE_Q]]
    slack = limits[:, ::2]
    mu = limits[:, 1::2]
    pairs = space.bounded_pairs()
    numbers = space.branch_limits()
    of_branches = mu[:, numbers] * (numbers >= 0)
    return Optima(
        data[rows],
        np.hstack(free),
        np.hstack([buses[..., LOG_VM], outputs]),
        mu[:, 2 * pairs + 1] - mu[:, 2 * pairs],
        np.where(of_branches > 0, slack[:, numbers], np.inf),
        of_branches,
    )


def examples(space: Space, reader: Reader, constants: Constants, optima: Optima) -> tuple[Array, Array]:
    """Features and targets, as a model takes and gives them."""
    features, hints = space.features(reader, _batch(space, optima))
    targets = _targets(space, constants, optima) - constants["centre"] - constants["hint_gain"] * hints
    return features, (targets / constants["scale"]).astype(np.float32)


def _batch(space: Space, optima: Optima) -> Batch:
    return space.program.batch(optima.data, np.arange(len(optima.free)))


def _targets(space: Space, constants: Constants, optima: Optima) -> Array:
    chosen = constants["chosen"].astype(np.int64)
    primal, dual = _limited(space, chosen, optima)
    return np.hstack([optima.free, primal + constants["kappa"] * dual])


def _limited(space: Space, chosen: Array, optima: Optima) -> tuple[Array, Array]:
    """The two parts of the targets that have a kappa."""
    slack = np.minimum(optima.slack[:, chosen], space.far(chosen))
    return np.hstack([optima.value, slack]), np.hstack([optima.push, -optima.multiplier[:, chosen]])


def fitted_constants(space: Space, optima: Optima) -> dict[str, Array]:
    n = len(space.buses)
    shapes = space.constant_shapes()
    batch = _batch(space, optima)
    constants: dict[str, Array] = {name: np.zeros(shape) for name, shape in shapes.items()}
    # The limits that bind most often, and then those that come nearest.
    rank = (optima.multiplier > _BINDING).mean(axis=0) + 1e-4 * (optima.multiplier > 0).mean(axis=0)
    constants["chosen"] = chosen = np.sort(
        np.argsort(-rank - (space.branch_limits() >= 0), kind="stable")[: space.n_chosen]
    )
    reactive = ~np.isin(np.arange(space.n_bounded - n), space.units)
    kinds = np.concatenate([np.repeat(np.arange(4), n), 4 + reactive, np.full(space.n_chosen, 6)])
    primal, dual = (_spread(part, kinds[3 * n :]) for part in _limited(space, chosen, optima))
    constants["kappa"] = np.clip(primal / dual, 1e-4, 1e3)

    def plain_features() -> tuple[Array, Array]:
        small = constants | {"feature_gain": np.full(space.n_feature, 2.0**-20)}  # which keeps them linear
        features, hints = space.features(space.reader(small), batch)
        return features * 2.0**20, hints

    if space.graph:
        constants["usual_flow"] = _usual_flow(space, optima, _planes(space, plain_features()[0])[1])
    features, hints = plain_features()
    constants["feature_centre"], constants["feature_gain"] = _feature_scaling(
        space, features, constants["usual_flow"]
    )

    targets = _targets(space, constants, optima)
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


def _planes(space: Space, table: Array) -> list[Array]:
    """Views of the GNN's bus and end features."""
    parts = np.split(table, np.cumsum([np.prod(shape) for shape in space.planes]), axis=-1)
    return [part.reshape(*table.shape[:-1], *shape) for part, shape in zip(parts, space.planes, strict=False)]


def _usual_flow(space: Space, optima: Optima, ends: Array) -> Array:
    network = space.problem.network
    n = len(space.buses)
    voltage = np.zeros((len(optima.free), network.n_bus), complex)
    angle = optima.free[:, :n] + space.program.quiet_angles[space.buses]
    voltage[:, space.buses] = np.exp(optima.value[:, :n] + 1j * angle)
    start = voltage[:, network.from_bus]
    end = voltage[:, network.to_bus]
    (y_ff, y_ft, _, _) = network.stamps.T
    through = (optima.data.closed * start * np.conj(y_ff * start + y_ft * end)).mean(axis=0)
    return np.stack([through.real - ends[:, FLOW, 0, : network.n_branch].mean(axis=0), through.imag])


def _feature_scaling(space: Space, features: Array, usual_flow: Array) -> tuple[Array, Array]:
    """Elements share the GNN's weights, so a feature has one scale on all of them."""
    centre = features.mean(axis=0)
    spread = features.std(axis=0)
    varies = spread > 1e-6 * (1 + np.abs(centre))
    gain = varies / np.maximum(spread, 1e-9)
    network = space.problem.network
    n_bus = space.problem.network.n_bus
    if not space.graph:
        for part in (slice(n_bus), slice(n_bus, 2 * n_bus)):  # a small load matters little
            gain[part] = varies[part] / max(np.sqrt(np.mean(spread[part] ** 2)), 1e-9)
        closed = slice(first := 2 * (n_bus + len(space.units)), first + network.n_branch)
        centre[closed], gain[closed] = network.branch_on, 3.0 * varies[closed]
    else:
        (bus_gain, end_gain), (bus_spread, _), (bus_centre, end_centre) = (
            _planes(space, t) for t in (gain, spread, centre)
        )
        typical = np.sqrt((bus_spread**2).sum(axis=1) / np.maximum((bus_spread > 1e-6).sum(axis=1), 1))
        bus_gain[:] = ((typical > 1e-6) / np.maximum(typical, 1e-9))[:, None]
        flow = np.abs(end_centre[FLOW, 0, : network.n_branch] + 1j * usual_flow[1])
        size = np.minimum(space.problem.rating, np.maximum(3 * flow, 3 * flow.mean() + 1e-3))
        end_gain[:] = 0
        end_gain[..., : network.n_branch] = 5 / size
        end_centre[FLOW + 1 :] = bus_centre[TURN] = 0
    gain[-1] *= 3  # the total load matters most
    return centre, gain
