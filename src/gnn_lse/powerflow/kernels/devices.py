"""Voltage-dependent loads and remote voltage control, as changes to the specified power and the Jacobian.

A load draws S (1 + i (|V| - 1) + z (|V|^2 - 1)). The plants of a group share the Q that they supply, and
their target's |V| is held. In the Jacobian that Q is tied to the target's step by a very steep droop, which
needs no pivoting; the trace of a step that is left there is dropped.
"""

from typing import NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels.layout import DeviceSettings, PowerFlowSystem
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, gather, sqrt, where

from .physics import injection
from .width import double, load, store


class DevicePositions(NamedTuple):
    """A grid's constants, by position."""

    load: Array  # of the loads that depend on voltage
    plant: Array
    group: Array  # (plants,)
    slot: Array  # (plants,) of the factors: the plant's row and its target's column
    target: Array  # (groups,)
    stiffness: Array  # (groups,) about the target's own admittance


class DeviceState(NamedTuple):
    """Per-scenario row arrays: the settings, and then what each has added to the specified power."""

    dependent: Array
    drive: Array
    held: Array
    extra_load: Array  # (2 loads,)
    plant_q: Array  # (plants,)
    total: Array  # (groups,)
    anchor_extra_load: Array  # for continuation
    anchor_plant_q: Array


class VoltageDevices(NamedTuple):
    """A grid's voltage-dependent loads and remote controls, with a block's settings and state."""

    sites: DevicePositions
    settings: DeviceSettings
    state: DeviceState


@inner
def _magnitude(v: Array, i: int) -> Lanes:
    return sqrt(load(v, 2 * i) * load(v, 2 * i) + load(v, 2 * i + 1) * load(v, 2 * i + 1))


@inner
def load_devices(devices: VoltageDevices, rows: Lanes, v: Array) -> Lanes:
    """After the start, which it moves to the voltages held. Returns the lanes with usable set-points."""
    sites, settings, state = devices
    total = double(0.0)
    for table, row_array in (
        (settings.dependent, state.dependent),
        (settings.drive, state.drive),
        (settings.held, state.held),
    ):
        for k in range(table.shape[1]):
            store(row_array, k, gather(table, rows, k))
    for row_array in (state.extra_load, state.plant_q):
        for k in range(len(row_array)):
            store(row_array, k, 0.0)
    for group, i in enumerate(sites.target):
        held = load(state.held, group)
        total += held
        scale = where(held > 0.0, held / _magnitude(v, i), 1.0)
        store(v, 2 * i, load(v, 2 * i) * scale)
        store(v, 2 * i + 1, load(v, 2 * i + 1) * scale)
    return absolute(total) < np.inf


@inner
def update_device_power(
    system: PowerFlowSystem, devices: VoltageDevices, y: Array, v: Array, power: Array
) -> None:
    """Bring the specified power up to date. Call before each mismatch."""
    sites, _, state = devices
    for k, i in enumerate(sites.load):
        vm = _magnitude(v, i)
        for part in range(2):
            drawn = load(state.dependent, 4 * k + part) * (vm - 1.0)
            drawn += load(state.dependent, 4 * k + 2 + part) * (vm * vm - 1.0)
            store(
                power,
                2 * i + part,
                load(power, 2 * i + part) + (load(state.extra_load, 2 * k + part) - drawn),
            )
            store(state.extra_load, 2 * k + part, drawn)
    for group in range(len(sites.target)):
        store(state.total, group, 0.0)
    for k, i in enumerate(sites.plant):
        store(power, 2 * i + 1, load(power, 2 * i + 1) - load(state.plant_q, k))
        supply = where(
            load(state.drive, k) > 0.0, injection(system, y, v, i)[1] - load(power, 2 * i + 1), 0.0
        )
        store(state.total, sites.group[k], load(state.total, sites.group[k]) + supply)
    for k, i in enumerate(sites.plant):
        store(state.plant_q, k, load(state.drive, k) * load(state.total, sites.group[k]))
        store(power, 2 * i + 1, load(power, 2 * i + 1) + load(state.plant_q, k))


@inner
def add_device_derivatives(
    system: PowerFlowSystem, devices: VoltageDevices, free: Array, v: Array, steepness: float, factors: Array
) -> None:
    """To the Jacobian, before it is factorised. The more exact the factors, the steeper the droop can be."""
    sites, _, state = devices
    for k, i in enumerate(sites.load):
        vm = _magnitude(v, i)
        block = 4 * system.pattern.diagonal[i]
        for part in range(2):
            slope = (
                load(state.dependent, 4 * k + part) + 2.0 * vm * load(state.dependent, 4 * k + 2 + part)
            ) * vm
            row = block + 2 * part + 1
            store(factors, row, load(factors, row) + slope * load(free, 2 * i + part))
    for k in range(len(sites.plant)):
        row = 4 * sites.slot[k] + 3
        droop = steepness * sites.stiffness[sites.group[k]]
        store(factors, row, load(factors, row) + load(state.drive, k) * droop)


@inner
def hold_targets(devices: VoltageDevices, step: Array) -> None:
    """Zero the step of each magnitude that a remote control holds."""
    for group, i in enumerate(devices.sites.target):
        store(step, 2 * i + 1, where(load(devices.state.held, group) > 0.0, 0.0, load(step, 2 * i + 1)))
