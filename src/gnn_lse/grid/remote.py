"""Remote voltage control: generators that hold the voltage of a bus other than their own.

A *plant* is a bus with generators that control a voltage. A *group* is the plants that control the same bus,
and share the reactive power that this takes.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.grid.columns import BusType
from gnn_lse.grid.devices import GridDevices


class RemoteControl(NamedTuple):
    """The plants that take part in remote control, and their groups."""

    plant: Array  # (plants,): each one's bus row
    group: Array  # (plants,): the index of its group
    weight: Array  # (plants,): its weight in sharing the group's reactive power
    target: Array  # (groups,): the row of the controlled bus


def find_remote_control(
    devices: GridDevices, bus_type: Array, island: Array, lead_gen: Array
) -> RemoteControl:
    """Group the plants by the bus that they control. A plant at a remotely controlled bus joins its group.

    As in PSS/E, a slack's generators control their own bus. So do those that are told to control a slack, an
    isolated bus or a bus in another island.

    Args:
        devices: Gives each generator's regulated bus and weight.
        bus_type: (buses,) Each bus's `BusType`.
        island: (buses,) Each bus's island.
        lead_gen: (buses,) The row of the generator whose settings count for the whole plant.
    """
    plants = np.flatnonzero(bus_type == BusType.PV)
    wanted = devices.regulated_bus[lead_gen[plants]]
    can_control = (wanted >= 0) & (bus_type[wanted] <= BusType.PV) & (island[wanted] == island[plants])
    controlled = np.where(can_control, wanted, plants)

    in_a_group = np.isin(controlled, controlled[controlled != plants])
    members = plants[in_a_group]
    target, group = np.unique(controlled[in_a_group], return_inverse=True)
    return RemoteControl(
        plant=members, group=group, weight=devices.reactive_share[lead_gen[members]], target=target
    )
