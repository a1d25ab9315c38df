"""The records that the power flow's kernels take. The package's docstring explains their layout.

A row array's shape is given without its last axis, the lanes. A table of shape (rows, ...) has a row for each
scenario, or one row that all share.
"""

from typing import NamedTuple

from gnn_lse.arrays import Array

# The outcomes that a kernel reports for a scenario.
SOLVED = 0
FAILED = 1
INVALID = 2  # an input is not finite, or a voltage set-point is not positive
AT_PRECISION_LIMIT = 3  # rounding keeps the mismatch above the tolerance
CYCLING = 4  # buses keep switching at their reactive limits

# The modes of Newton's method.
UNDAMPED = 0
DAMPED = 1
CONTINUATION = 2


class JacobianPattern(NamedTuple):
    """The sparsity of the Jacobian's LU factors, as compressed rows of 2x2 blocks.

    A *slot* is the index of one block. The pattern includes the fill, and holds for every outage and role.
    """

    start: Array  # (n_unknown + 1,) the first slot of each row
    diagonal: Array  # (n_unknown,) the slot of each row's pivot
    column: Array  # (slots,) each block's column, ascending within a row


class PowerFlowSystem(NamedTuple):
    """A grid's constants. `setup/system.py` builds them."""

    n_unknown: int  # buses with supply, slacks included
    base_mva: float
    position: Array  # (buses,) the position of each bus
    y_start: Array  # (positions + 1,) the first entry of each row of the admittance matrix
    y_column: Array  # (entries,) each entry's column; a row's diagonal entry is its last
    y_mirror: Array  # (entries,) for entry (i, k), the index of entry (k, i)
    y_slot: Array  # (entries,) each entry's slot in the factors, where both its buses have supply
    pattern: JacobianPattern
    admittance: Array  # (2 entries,) G and B of the intact grid, p.u.
    stamp_entry: Array  # (branches, 4) the entries that each branch adds to: ff, ft, tf, tt
    stamp: Array  # (branches, 8) the G and B that it adds to each
    gen_position: Array  # (generators,) the position of each one's bus; -1 if it is switched off
    regulator: Array  # (positions,) the generator that holds the voltage, or -1
    fixed_q: Array  # (buses,) in file order: MVAr from generators that do not regulate
    slack_phasor: Array  # (2 positions,) the unit phasor that a slack holds; 1 without supply, else 0


class KernelInputs(NamedTuple):
    """The scenarios to solve, as read-only tables in file order."""

    pd: Array  # (rows, buses) MW
    qd: Array  # (rows, buses) MVAr
    pg: Array  # (rows, generators) MW
    vg: Array  # (rows, generators) p.u.
    outages: Array  # (rows, most outages) the open branches, padded with -1
    kind: Array  # (rows, buses) BusType, after outages and reactive limits
    stamps: Array  # (rows, 8 branches) in place of `PowerFlowSystem.stamp`; with no rows, that is kept


class DeviceSettings(NamedTuple):
    """The scenarios' voltage-dependent loads and remote voltage control. See `devices.py`."""

    dependent: Array  # (rows, 4 loads) p.u.: the P and Q proportional to |V|, then those to |V|^2
    drive: Array  # (rows, plants) each one's share of its group's Q; 0 if it is off or at a limit
    held: Array  # (rows, groups) the set-point of each group's target, p.u.; 0 if no plant controls it


class IterationJob(NamedTuple):
    """Which scenarios to iterate on, from where, and for how long."""

    blocks: Array  # (blocks, WIDTH) each lane's row in the tables
    start: Array  # (rows, 2 buses) the starting phasors, in file order
    tol: float  # p.u.: the largest mismatch of a solved scenario
    iterations: int  # at most


class ChordReference(NamedTuple):
    """The operating point whose Jacobian chord steps use, usually the solved base case."""

    start: Array  # (1, 2 buses) its phasors in file order
    v: Array  # (2 positions,) the same by position
    square: Array  # (positions,) float32 |V|^2
    factors: Array  # (4 slots,) float32 LU factors of the intact grid's Jacobian there
    free: Array  # (2 positions,) the roles in that Jacobian
    side: Array  # (1, regulated) the reactive limits that bind there, as `ConditionTables.side`


class TopologyArrays(NamedTuple):
    """The row arrays that outages and bus roles change.

    If `y` has one dimension, all scenarios *share* the intact grid's matrix and factors. If it has two, these
    are work space that a kernel fills with each scenario's *own*.
    """

    y: Array  # (2 entries,) as `PowerFlowSystem.admittance`
    free: Array  # (2 positions,) 1 for each angle and magnitude that is unknown, else 0
    factors: Array  # (4 slots,)


class IterationState(NamedTuple):
    """The row arrays of a block's iteration, each (2 positions,)."""

    v: Array  # phasors, p.u.
    power: Array  # specified injections, p.u.
    step: Array  # the mismatch, which a substitution turns into the step
    last_step: Array  # the step before, for Aitken's relaxation


class KernelOutput(NamedTuple):
    """The tables to which kernels write their answers. `phasors`, or `vm` and `va`, may have no rows."""

    phasors: Array  # (scenarios, 2 buses) the last iterate, solved or not
    vm: Array  # (scenarios, buses) p.u.; NaN unless the scenario is solved and the bus has supply
    va: Array  # (scenarios, buses) degrees; NaN likewise
    unserved: Array  # (scenarios, 1) MW of load without supply; written only with `vm`
    mismatch: Array  # (scenarios, 1) the largest, p.u.
    iterations: Array  # (scenarios, 1); kernels add to it
    outcome: Array  # (scenarios, 1) SOLVED, FAILED and so on
