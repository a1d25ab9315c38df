"""Continuation: the injections move in strides from those that the start satisfies to the scenario's.

With r the start's residual, a waypoint solves S(V) = S_specified - remaining r.
"""

from gnn_lse.arrays import Array
from gnn_lse.powerflow.kernels import layout
from gnn_lse.powerflow.kernels.layout import System
from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, maximum, minimum, negate, where

from .devices import DeviceTerms
from .newton_steps import Rules, Work, residual_of
from .ports import Adaptation
from .width import double, load, store

_WAYPOINT_TOL = 1e-4  # p.u., on the way to the scenario itself
_SHORTEST_STRIDE = 1e-3  # share of the path
_MOST_STRIDES = 200
_REMAINING, _STRIDE, _STRIDES = range(3)  # the rows of `Work.path`


@inner
def _exchange(
    work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, keep: Lanes, restore: Lanes
) -> None:
    """Keep the state as the anchor in some lanes, and go back to the anchor in others."""
    _exchange_rows(work.v, work.anchor_v, keep, restore)
    _exchange_rows(work.power, work.anchor_power, keep, restore)
    if devices is not None:
        _exchange_rows(devices.state.drawn, devices.state.anchor_drawn, keep, restore)
        _exchange_rows(devices.state.supplied, devices.state.anchor_supplied, keep, restore)
    if adaptation is not None:
        controls = adaptation.controls
        _exchange_rows(work.free, work.anchor_free, keep, restore)
        _exchange_rows(controls.side, work.anchor_side, keep, restore)
        _exchange_rows(controls.signs, work.anchor_signs, keep, restore)
        _exchange_rows(controls.imbalance, work.anchor_imbalance, keep, restore)
        for i in adaptation.places.regulated:
            store(controls.counted, 2 * i + 1, load(work.free, 2 * i + 1))


@inner
def _exchange_rows(now: Array, anchor: Array, keep: Lanes, restore: Lanes) -> None:
    for row in range(len(now)):
        store(anchor, row, where(keep, load(now, row), load(anchor, row)))
        store(now, row, where(restore, load(anchor, row), load(now, row)))


@inner
def _shift_power(system: System, work: Work, share: Lanes) -> None:
    for row in range(2 * system.n_unknown):
        moved = where(absolute(share) > 0.0, share * load(work.first_residual, row), 0.0)
        store(work.power, row, load(work.power, row) + moved)


@inner
def join_path(
    system: System, work: Work, adaptation: Adaptation | None, devices: DeviceTerms | None, fresh: Lanes
) -> None:
    """Every lane has its start loaded. The fresh ones set out, and the others return to their anchors."""
    residual_of(system, work, adaptation, devices, work.first_residual)
    _shift_power(system, work, double(-1.0))
    _exchange(work, adaptation, devices, fresh, negate(fresh))
    for row, first in enumerate((1.0, 0.5, 0.0)):
        store(work.path, row, where(fresh, first, load(work.path, row)))


@inner
def leave_path(system: System, work: Work) -> None:
    """So that the mismatch is the scenario's."""
    _shift_power(system, work, load(work.path, _REMAINING))


@inner
def aim(system: System, work: Work, active: Lanes, tol: float) -> Lanes:
    """Specify the next waypoint. Returns its tolerance."""
    remaining = load(work.path, _REMAINING)
    goal = maximum(remaining - load(work.path, _STRIDE), 0.0)
    _shift_power(system, work, where(active, remaining - goal, 0.0))
    return where(goal == 0.0, tol, max(tol, _WAYPOINT_TOL))


@inner
def judge(
    work: Work,
    adaptation: Adaptation | None,
    devices: DeviceTerms | None,
    active: Lanes,
    reached: Lanes,
    rules: Rules,
) -> tuple[Lanes, Lanes]:
    """Accept or refuse a stride by what it `reached`. Returns the lanes that go on, and the outcome."""
    path = work.path
    remaining = load(path, _REMAINING)
    stride = load(path, _STRIDE)
    strides = load(path, _STRIDES) + 1.0
    refused = active & ((reached == layout.FAILED) | (reached == layout.CYCLING))
    accepted = active & negate(refused)
    goal = maximum(remaining - stride, 0.0)
    _exchange(work, adaptation, devices, accepted, refused)
    onward = accepted & (goal > 0.0)
    shorter = 0.25 * minimum(stride, remaining)
    again = refused & (shorter > _SHORTEST_STRIDE) & (stride > rules.dead_end * remaining)
    store(path, _REMAINING, where(accepted, goal, remaining))
    store(path, _STRIDE, where(accepted, 1.5 * stride, shorter))
    store(path, _STRIDES, strides)
    return (onward | again) & (strides < _MOST_STRIDES), where(onward, layout.FAILED, reached)
