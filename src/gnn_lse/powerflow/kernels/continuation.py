"""Continuation: the injections move in strides from those that the start satisfies to the scenario's.

With r the mismatch of the start, Newton's method solves one *waypoint* after another,

    S(V) = S_specified - remaining * r,    as `remaining` falls from 1 to 0.

A *stride* is one decrease of `remaining`. If its solve succeeds, the solution becomes the *anchor* and the
next stride is longer. If it fails, the lane returns to the anchor and tries a shorter one.
"""

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import PowerFlowSystem
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, maximum, minimum, negate, where

from .devices import VoltageDevices
from .newton_steps import NewtonRules, NewtonWorkspace, update_residual
from .ports import LowRankCorrection
from .width import double, load, store

_WAYPOINT_TOL = 1e-4  # p.u., on the way to the scenario itself
_FIRST_STRIDE = 0.5  # as a fraction of the path
_SHORTEST_STRIDE = 1e-3
_STRIDE_GROWTH = 1.5
_STRIDE_CUT = 0.25
_MAX_STRIDES = 200
_REMAINING, _STRIDE, _STRIDE_COUNT = range(3)  # the rows of `NewtonWorkspace.path`


@inner
def _save_or_restore(
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    keep: Lanes,
    restore: Lanes,
) -> None:
    """Save the state as the anchor in the lanes `keep`, and return to the anchor in the lanes `restore`."""
    _save_or_restore_rows(work.v, work.anchor_v, keep, restore)
    _save_or_restore_rows(work.power, work.anchor_power, keep, restore)
    if devices is not None:
        _save_or_restore_rows(devices.state.extra_load, devices.state.anchor_extra_load, keep, restore)
        _save_or_restore_rows(devices.state.plant_q, devices.state.anchor_plant_q, keep, restore)
    if adaptation is not None:
        controls = adaptation.controls
        _save_or_restore_rows(work.free, work.anchor_free, keep, restore)
        _save_or_restore_rows(controls.side, work.anchor_side, keep, restore)
        _save_or_restore_rows(controls.signs, work.anchor_signs, keep, restore)
        _save_or_restore_rows(controls.imbalance, work.anchor_imbalance, keep, restore)
        for i in adaptation.places.regulated:
            store(controls.counted, 2 * i + 1, load(work.free, 2 * i + 1))


@inner
def _save_or_restore_rows(now: Array, anchor: Array, keep: Lanes, restore: Lanes) -> None:
    for row in range(len(now)):
        store(anchor, row, where(keep, load(now, row), load(anchor, row)))
        store(now, row, where(restore, load(anchor, row), load(now, row)))


@inner
def _shift_power(system: PowerFlowSystem, work: NewtonWorkspace, fraction: Lanes) -> None:
    """Add `fraction` times the start's mismatch to the specified power."""
    for row in range(2 * system.n_unknown):
        moved = where(absolute(fraction) > 0.0, fraction * load(work.first_residual, row), 0.0)
        store(work.power, row, load(work.power, row) + moved)


@inner
def join_path(
    system: PowerFlowSystem,
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    fresh: Lanes,
) -> None:
    """After the starts are loaded, begin a path in the `fresh` lanes. The others return to their anchors."""
    update_residual(system, work, adaptation, devices, work.first_residual)
    _shift_power(system, work, double(-1.0))
    _save_or_restore(work, adaptation, devices, fresh, negate(fresh))
    for row, first in enumerate((1.0, _FIRST_STRIDE, 0.0)):  # _REMAINING, _STRIDE and _STRIDE_COUNT
        store(work.path, row, where(fresh, first, load(work.path, row)))


@inner
def leave_path(system: PowerFlowSystem, work: NewtonWorkspace) -> None:
    """Restore the scenario's own specified power, so that the mismatch reported is the scenario's."""
    _shift_power(system, work, load(work.path, _REMAINING))


@inner
def move_to_waypoint(system: PowerFlowSystem, work: NewtonWorkspace, active: Lanes, tol: float) -> Lanes:
    """Move the `active` lanes' power to the next waypoint. Returns its tolerance; the last is `tol`."""
    remaining = load(work.path, _REMAINING)
    goal = maximum(remaining - load(work.path, _STRIDE), 0.0)
    _shift_power(system, work, where(active, remaining - goal, 0.0))
    return where(goal == 0.0, tol, max(tol, _WAYPOINT_TOL))


@inner
def judge_stride(
    work: NewtonWorkspace,
    adaptation: LowRankCorrection | None,
    devices: VoltageDevices | None,
    active: Lanes,
    outcome: Lanes,
    rules: NewtonRules,
) -> tuple[Lanes, Lanes]:
    """Accept or refuse the stride of the `active` lanes by its `outcome`, and choose the next stride.

    Returns:
        The mask of the lanes that go on, and the outcome so far, which is FAILED at a solved waypoint.
    """
    path = work.path
    remaining = load(path, _REMAINING)
    stride = load(path, _STRIDE)
    strides = load(path, _STRIDE_COUNT) + 1.0
    refused = active & ((outcome == layout.FAILED) | (outcome == layout.CYCLING))
    accepted = active & negate(refused)
    goal = maximum(remaining - stride, 0.0)
    _save_or_restore(work, adaptation, devices, accepted, refused)

    onward = accepted & (goal > 0.0)
    shorter = _STRIDE_CUT * minimum(stride, remaining)
    retry = refused & (shorter > _SHORTEST_STRIDE) & (stride > rules.dead_end * remaining)
    store(path, _REMAINING, where(accepted, goal, remaining))
    store(path, _STRIDE, where(accepted, _STRIDE_GROWTH * stride, shorter))
    store(path, _STRIDE_COUNT, strides)
    return (onward | retry) & (strides < _MAX_STRIDES), where(onward, layout.FAILED, outcome)
