"""Which plants hold the voltage of a bus other than their own, alone or together."""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.devices import Devices


class RemoteControl(NamedTuple):
    """A *plant* is a bus with regulating units, and a *group* the plants that hold one bus."""

    plant: Array  # (plants,) bus rows
    group: Array  # (plants,)
    weight: Array  # (plants,)
    target: Array  # (groups,) bus rows


def remote_control(devices: Devices, kind: Array, island: Array, leader: Array) -> RemoteControl:
    """`leader` is the unit that speaks for each bus. A plant at a held bus joins that bus's group.

    As in PSS/E, a slack's units hold their own bus, as do those told to hold a slack or a bus out of reach.
    """
    plants = np.flatnonzero(kind == BusType.PV)
    held = devices.regulated_bus[leader[plants]]
    held = np.where((held >= 0) & (kind[held] <= BusType.PV) & (island[held] == island[plants]), held, plants)
    remote = np.isin(held, held[held != plants])
    target, group = np.unique(held[remote], return_inverse=True)
    return RemoteControl(plants[remote], group, devices.reactive_share[leader[plants[remote]]], target)
