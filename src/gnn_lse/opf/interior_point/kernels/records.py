"""The problem as the kernels see it, and the records that they take.

    minimise  sum_j cost_j(y_j)   subject to   S(V) + load - sum_j direction_j y_j = 0   and   h(V, y) <= 0

An *output* y is a variable that injects power at a bus: a unit's P or Q, one segment of a piecewise-linear
cost curve, shed load, a controllable load, or a fictitious source of elastic mode. Its *direction* is the P
and Q that it injects for each p.u. The output of a DC line injects P at a second bus too. The multipliers of
a bus's two power balances are its *prices*. Costs are in typical prices, and all else is in p.u. on the
optimiser's own base (see `scaling.py`).

Buses are numbered by their position in the elimination order. A branch runs from its earlier bus, the *near*
one, to its later bus, the *far* one.

The *state* has four rows for each bus (angle, log |V|, the prices of P and Q), and then one for each output.
Limits h <= 0 come in *pairs*: the lower and upper bound of each bus's voltage, then of each output, and then
for each branch the flows at its two ends and the two bounds on its angle difference. A limit is *monitored*
once it takes part in the KKT system. Those of branches are monitored only from when they come near.

A *row array* has the shape (rows, WIDTH), with one scenario in each column, or lane. A *slot* is the place
of one 4x4 block under the diagonal of the KKT matrix or its factors.
"""

from typing import NamedTuple

from gnn_lse.arrays import Array

# A bus's rows of the state.
ANGLE, LOG_VM, PRICE_P, PRICE_Q = range(4)
# A branch's pairs of limits.
FLOWS, ANGLES = range(2)
# How a scenario ends. It has diverged if its prices grew without bound, as they do where nothing is feasible.
CONVERGED, GAVE_UP, DIVERGED = range(3)


class KKTPattern(NamedTuple):
    """Where the factors of the KKT matrix have blocks under their diagonal, by columns.

    One more slot, after the last, always holds zeros. The first write to each block reads from that slot, so
    the blocks need no clearing between iterations.
    """

    start: Array  # (buses + 1,) each column's first slot
    row: Array  # (slots,) each slot's bus
    target: Array  # for each column, and each two of its slots: the slot that their product changes
    source: Array  # as `target`, but the slot of zeros where nothing has been written to the target yet


class DCLineOutputs(NamedTuple):
    """The outputs that inject at a second bus, in rising order. Each field has an entry for each."""

    output: Array  # its number among all outputs
    bus: Array  # the second bus
    share: Array  # the share of the output that is injected there
    slot: Array  # of the block between both buses
    source: Array  # as `KKTPattern.source`


class KKTLayout(NamedTuple):
    """The constants of a grid and of one choice of outputs, in the kernels' order."""

    n_bus: int
    n_output: int
    base_mva: float  # the optimiser's own
    power_base: float  # the same in the case's p.u.
    near: Array  # (branches,) the earlier bus
    far: Array  # (branches,) the later bus
    slot: Array  # (branches,) of the block between both
    source: Array  # (branches,) as `KKTPattern.source`
    admittance: Array  # (8 branches,) G and B of y_nn, y_nf, y_fn and y_ff
    angle_limits: Array  # (2 branches,) the least and the greatest angle difference, in radians
    log_band: Array  # (2 buses,) the least and the greatest log |V|, with every unit running
    bus_admittance: Array  # (buses,) the sum of |y| over its branches, and at least 1
    output_bus: Array  # (outputs,)
    output_column: Array  # (outputs,) where each is added into `OPFKernelOutput.supply`
    by_current: Array  # (branches,) 1 where the rating is of |S| / |V|, else 0
    dc_lines: DCLineOutputs


class InteriorPointTables(NamedTuple):
    """What differs from scenario to scenario.

    In a batch, each table is in file order, with a row for each scenario or one for all. The scenarios that
    are being solved are copied into a second such record, of row arrays in the kernels' order.
    """

    # For each bus
    pd: Array  # zero without supply
    qd: Array
    shunt_g: Array
    shunt_b: Array
    angle_fixed: Array  # 1 where the angle keeps its start: at a reference, or without supply
    # For each branch
    closed: Array  # 1 or 0
    rating: Array  # infinite where there is none
    # For each output
    low: Array  # its bounds
    high: Array
    p_share: Array  # its direction
    q_share: Array
    cost: Array  # several entries: the coefficients from the highest power down to the first
    # For each bus
    log_vmin: Array
    log_vmax: Array
    # One number each, on which the tolerances rest
    clearing_price: Array  # an estimate, above zero
    total_load: Array  # above zero


class InteriorPointStart(NamedTuple):
    """The point from which scenarios begin. Each table has a row per scenario, or one for all."""

    state: Array  # (rows, 4 buses + outputs)
    limit: Array  # (given,) the numbers of the limits for which a slack and a multiplier are given
    slack: Array  # (rows, given) float32
    multiplier: Array  # (rows, given) float32; with 0, the limit begins as in a cold start
    has_bounds: bool = False  # whether `limit` lists both bounds of every voltage and output


class InteriorPointBatch(NamedTuple):
    """The scenarios of one call of the kernels."""

    rows: Array  # (scenarios,) the row of `OPFKernelOutput` to which each one's answer goes
    tables: InteriorPointTables
    columns: InteriorPointTables  # for each row of a row array, the column of the table that fills it
    start: InteriorPointStart
    typical_price: Array  # (scenarios, 1) or (1, 1), per MWh: what the costs were divided by


class ElasticLimits(NamedTuple):
    """Elastic mode: voltages, flows and angles may pass their limits, at these penalties for each p.u.

    Kernels take this record or None, and are compiled separately for each.
    """

    low_voltage: float
    high_voltage: float
    flow: float
    angle: float
    excess: Array  # a row array (2 limits): how far each limit is passed, and the step of that


class DenseLimitTables(NamedTuple):
    """The data of the soft dense limits, which `dense.py` explains.

    The circular limits come first, and then the straight ones. Limit k has form k, and a circular one has a
    second, which is form k after those of all limits.
    """

    gradient: Array  # (forms x controls) each form's row, laid end to end
    constant: Array  # (forms)
    bound: Array  # (limits) infinite for one that only pads a scenario
    penalty: Array  # (1) for each p.u. by which a limit is passed


class DenseLimits(NamedTuple):
    """The soft dense limits of one call, with their memory. From `tables` on, all fields are row arrays.

    Kernels take this record or None, and are compiled separately for each.
    """

    n_voltage: int  # how many of the controls are voltages; they come first
    state_row: Array  # the rows of the state that are part of a control
    control: Array  # as `state_row`: that control
    control_of_output: Array  # (outputs,) the same, or a spare control whose gradient is 0
    batch: DenseLimitTables  # with a row for each scenario
    found: Array  # (scenarios, forms) output: each form's multiplier
    tables: DenseLimitTables  # of the scenarios in the lanes
    limits: Array  # (ROWS limits) as in the workspace
    excess: Array  # (2 limits) as in `ElasticLimits`
    value: Array  # (limits) u, or |S|
    direction: Array  # (forms) the derivative of that value by the form
    normals: Array  # (forms x controls) n in each limit's own row, and t in its second
    root_weight: Array  # (forms) the square root of each one's weight
    schur: Array  # (forms x forms) the factors of S
    small: Array  # (forms) spare
    controls: Array  # (controls) spare
    solution: Array  # as the state; spare


class InteriorPointWorkspace(NamedTuple):
    """The memory in which one thread iterates. All fields but the last two are row arrays."""

    state: Array  # (4 buses + outputs)
    rhs: Array  # as the state: the right-hand side, which the solve turns into the step
    predictor: Array  # as the state: the predictor's step. The check gathers its residuals here.
    phasor: Array  # (2 buses) the real and imaginary part of each voltage
    pivots: Array  # (10 buses) the lower triangles of the diagonal blocks; once factorised, of their inverses
    blocks: Array  # (16 (slots + 1)) the blocks under the diagonal
    inverse_curvature: Array  # (outputs) how far each moves for a unit change of its price
    limits: Array  # (ROWS limits) see `limits.py`
    limit_gradients: Array  # (6 for each entry of `monitored`) of both limits, by the branch's 3 variables
    monitored: Array  # (2 branches,) begins with the list of branch pairs that some lane monitors
    is_monitored: Array  # (2 branches,) the same as a mask


class OPFKernelOutput(NamedTuple):
    """The arrays into which the kernels write: a row per scenario, in file order and the file's units.

    Beyond its outcome and iterations, a scenario's row is written only if it converges.
    """

    outcome: Array  # (scenarios,) CONVERGED, GAVE_UP or DIVERGED
    iterations: Array  # (scenarios,) each pass adds its own
    mismatch: Array  # (scenarios,) the largest, in the case's p.u.
    violation: Array  # (scenarios,) the largest excess over a limit, in the case's p.u. or radians
    vm: Array  # (scenarios, buses) p.u.
    va: Array  # (scenarios, buses) degrees, from -180 to 180
    price: Array  # (scenarios, buses) per MWh
    price_q: Array  # (scenarios, buses) per MVArh
    congestion_price: Array  # (scenarios, branches) per MVA and hour
    supply: (
        Array  # MW and MVAr: each unit's P, then Q, a spare column, and with shedding each bus's shed load
    )
    state: Array  # the raw state, then each limit's slack and multiplier; it has no rows unless it is wanted
    flexible: Array  # (scenarios, segments) the last outputs, which are the controllable loads', in p.u.
    # Per p.u. or radian, in the kernels' order: each bus's lower less its upper multiplier of log |V|, and
    # then each branch's four. It has no rows unless it is wanted.
    limit_multipliers: Array
