"""The kernels' tables for voltage-dependent loads and for plants that hold a remote voltage."""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.layout import Settings


def device_settings(network: Network, scenarios: Scenarios, driving: Array) -> Settings:
    """`driving` is (rows, generators): the units that hold a remote bus and are not at a limit."""
    buses = network.dependent_buses
    remote = network.remote
    loads = np.stack(np.broadcast_arrays(scenarios.pd[:, buses], scenarios.qd[:, buses]), axis=-1)
    with np.errstate(invalid="ignore"):
        dependent = loads[:, :, None] * network.devices.load_shares[:, :, buses].T / network.base_mva

    weight = ((driving @ network.gen_to_bus)[:, remote.plant] > 0) * remote.weight
    total = np.zeros((len(remote.target), len(weight)))
    np.add.at(total, remote.group, weight.T)
    drive = np.divide(weight, total.T[:, remote.group], out=np.zeros(weight.shape), where=weight > 0)
    held = remote_setpoints(network, driving, scenarios.vg)
    held = np.where(total.T > 0, np.where(held > 0, held, np.nan), 0.0)
    return Settings._make(map(read_only, (dependent.reshape(len(loads), 4 * len(buses)), drive, held)))


def remote_setpoints(network: Network, units: Array, vg: Array) -> Array:
    """(rows, groups): that of the last of the given (rows, generators) units in each."""
    group = np.append(network.remote.group, -1)[network.gen_plant]
    last = network.last_units(units, group, len(network.remote.target) + 1)[:, :-1]
    return np.take_along_axis(vg, last, axis=1)


def controlling_units(network: Network, on: Array, kind: Array) -> Array:
    """(rows, generators): the units that can hold a remote bus, since they and it have supply."""
    live = (kind[:, network.gen_bus] != BusType.ISOLATED) & (kind[:, network.held_bus] != BusType.ISOLATED)
    return on & (network.gen_plant >= 0) & live
