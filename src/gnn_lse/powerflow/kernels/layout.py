"""The records that kernels take.

Kernels number buses by *position*: the `n_unknown` buses with supply in elimination order, then the rest.
A slack is among them, with rows of the identity, so that any bus can take any role in a scenario.
Row arrays hold two rows per position: (real, imaginary), (P, Q) or (angle, log magnitude).
"""

from typing import NamedTuple

from gnn_lse.arrays import Array

# What a kernel reports for a scenario.
SOLVED, FAILED, INVALID, AT_PRECISION_LIMIT, CYCLING = range(5)
UNDAMPED, DAMPED, CONTINUATION = range(3)  # the modes of Newton's method


class Pattern(NamedTuple):
    """Sparsity of the LU factors, by rows of 2x2 blocks. It holds for every outage and bus role."""

    start: Array  # (n_unknown + 1,) first slot of each row
    diagonal: Array  # (n_unknown,) slot of the pivot
    column: Array  # (slots,)


class System(NamedTuple):
    """A grid's constants."""

    n_unknown: int
    base_mva: float
    position: Array  # (buses,) in file order
    y_start: Array  # the admittance matrix by rows, over positions; a row's diagonal entry is its last
    y_column: Array
    y_mirror: Array  # each entry's transpose
    y_slot: Array  # each entry's slot in the factors, where both its buses are unknown
    pattern: Pattern
    admittance: Array  # (2 entries,) G and B of the intact grid
    stamp_entry: Array  # (branches, 4) the entries that each branch adds to
    stamp: Array  # (branches, 8) and what it adds
    gen_position: Array  # (generators,); -1 where switched off
    regulator: Array  # (positions,) the generator that holds the voltage, or -1
    fixed_q: Array  # (buses,) in file order: MVAr from generators that do not regulate
    slack_phasor: Array  # (2 positions,) the unit phasor that a slack holds; 1 without supply, else 0


class Inputs(NamedTuple):
    """Scenarios in file order. Each table has a row per scenario, or one row for all."""

    pd: Array
    qd: Array
    pg: Array
    vg: Array
    outages: Array
    kind: Array  # (rows, buses) BusType, after outages and reactive limits
    stamps: Array  # (rows, 8 branches) in place of `System.stamp`; no rows keeps that


class Settings(NamedTuple):
    """Of voltage-dependent loads and remote control: a row per scenario, or one for all."""

    dependent: Array  # (rows, 4 loads) p.u.: P and Q that go with |V|, then with |V|^2
    drive: Array  # (rows, plants): each one's share of its group's Q; 0 if it is off or at a limit
    held: Array  # (rows, groups) p.u.; 0 where no plant drives


class Job(NamedTuple):
    """Which scenarios to iterate on, from where, and for how long."""

    blocks: Array  # (blocks, WIDTH) scenario rows
    start: Array  # (rows, 2 buses) phasors in file order
    tol: float
    iterations: int  # at most


class Reference(NamedTuple):
    """The point at which chord steps are linearised."""

    start: Array  # (1, 2 buses) phasors in file order
    v: Array  # (2 positions,)
    square: Array  # (positions,) float32 |V|^2
    factors: Array  # (4 slots,) float32: the intact grid's Jacobian there
    free: Array  # (2 positions,) the roles in it
    side: Array  # (1, regulated) as `Conditions.side`


class Topology(NamedTuple):
    """Row arrays: the intact grid's if shared, and work space for each scenario's own if not."""

    y: Array  # as `System.admittance`
    free: Array  # 1 for each angle and magnitude that is unknown, else 0
    factors: Array


class State(NamedTuple):
    """Per-scenario row arrays of an iteration."""

    v: Array
    power: Array  # specified injections, p.u.
    step: Array  # the residual, and after a substitution the step
    last_step: Array


class Output(NamedTuple):
    """Where answers go, a row per scenario. A table with no rows is not wanted."""

    phasors: Array  # (scenarios, 2 buses): the last iterate
    vm: Array  # (scenarios, buses): NaN unless solved and supplied
    va: Array  # degrees
    unserved: Array  # (scenarios, 1) MW, written with `vm`
    mismatch: Array  # (scenarios, 1)
    iterations: Array  # (scenarios, 1); kernels add to it
    outcome: Array  # (scenarios, 1)
