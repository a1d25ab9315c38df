"""The kernels' tables for voltage devices: loads that depend on voltage, and control of a remote voltage.

A *plant* is a bus whose generators hold the voltage of a remote bus. A *group* is the plants that hold the
same bus. They share its reactive power in proportion to their weights.
"""

import numpy as np

from gnn_lse.arrays import Array, read_only
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.network import Network
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.kernels.layout import DeviceSettings


def build_device_settings(network: Network, scenarios: Scenarios, controlling: Array) -> DeviceSettings:
    """Return the loads' voltage-dependent parts, the plants' shares and the groups' set-points, all in p.u.

    `controlling` is a (rows, generators) mask of the units that hold a remote bus and are not at a limit.
    """
    buses = network.dependent_buses
    loads = np.stack(np.broadcast_arrays(scenarios.pd[:, buses], scenarios.qd[:, buses]), axis=-1)
    with np.errstate(invalid="ignore"):
        # (rows, buses, the part that goes with |V| or with |V|^2, P or Q)
        dependent_loads = loads[:, :, None] * network.devices.load_shares[:, :, buses].T / network.base_mva
    dependent_loads = dependent_loads.reshape(len(loads), 4 * len(buses))

    remote = network.remote
    plant_controls = (controlling @ network.gen_to_bus)[:, remote.plant] > 0
    weight = plant_controls * remote.weight  # (rows, plants)
    group_weight = np.zeros((len(remote.target), len(weight)))  # (groups, rows)
    np.add.at(group_weight, remote.group, weight.T)
    shares = np.divide(weight, group_weight.T[:, remote.group], out=np.zeros(weight.shape), where=weight > 0)

    # 0 tells the kernels that no plant of the group controls, so a set-point that is not positive turns NaN.
    setpoints = remote_setpoints(network, controlling, scenarios.vg)
    setpoints = np.where(setpoints > 0, setpoints, np.nan)
    setpoints = np.where(group_weight.T > 0, setpoints, 0.0)
    return DeviceSettings(read_only(dependent_loads), read_only(shares), read_only(setpoints))


def remote_setpoints(network: Network, units: Array, vg: Array) -> Array:
    """Return the (rows, groups) set-points in p.u.: the `vg` of the last of each group's `units`.

    `units` is a mask, and it and `vg` are (rows, generators).
    """
    gen_group = np.append(network.remote.group, -1)[network.gen_plant]  # -1 for a unit in no plant
    last_unit = network.last_units(units, gen_group, len(network.remote.target) + 1)[:, :-1]
    return np.take_along_axis(vg, last_unit, axis=1)


def find_remote_units(network: Network, gen_on: Array, kind: Array) -> Array:
    """Mark the units that can hold a remote bus: they are on, and both their bus and that one have supply.

    `gen_on` and the result are (rows, generators), and `kind` has the (rows, buses) bus types.
    """
    own_bus_supplied = kind[:, network.gen_bus] != BusType.ISOLATED
    held_bus_supplied = kind[:, network.held_bus] != BusType.ISOLATED
    return gen_on & (network.gen_plant >= 0) & own_bus_supplied & held_bus_supplied
