"""The records that the optimiser's kernels take.

    minimise  sum_j cost_j(y_j)   subject to   S(V) + load - sum_j direction_j y_j = 0   and   h(V, y) <= 0

An *output* y is a unit's P, a segment of its cost curve, its Q, shed load, a source or a controllable load.
That of a DC line is *linked*: it injects P at a second bus too. Costs are in typical prices and the rest in
p.u. Buses are numbered by position in the elimination order, and a branch runs from its earlier bus, the
*near* one, to the *far* one.

A *state* has four rows for each bus (angle, log |V|, the prices of P and Q), then one for each output.
Limits come in *pairs*: each bus's voltage, each output, then each branch's two flows and its angle.
"""

from typing import NamedTuple

from gnn_lse.arrays import Array
from gnn_lse.simd.formulas import formulas_of
from gnn_lse.simd.rows import of_width

WIDTH = 8  # lanes: a 4x4 block of them takes half of the registers of AVX-512
load, store, _, double = of_width(WIDTH)
formula = formulas_of(WIDTH)

ANGLE, LOG_VM, PRICE_P, PRICE_Q = range(4)
FLOWS, ANGLES = range(2)  # a branch's pairs
CONVERGED, GAVE_UP, DIVERGED = range(3)  # the last: prices grew without bound, as where nothing is feasible


class Pattern(NamedTuple):
    """The 4x4 blocks under the factors' diagonal, by columns. The slot after the last holds zeros."""

    start: Array  # (buses + 1,) each column's first slot
    row: Array  # (slots,)
    target: Array  # for each column, for each two of its slots: the slot that their product changes
    source: Array  # the same slot, or that of the zeros if nothing has been written to it yet


class Links(NamedTuple):
    """The linked outputs, in rising order."""

    output: Array
    bus: Array  # the second
    share: Array  # of the output, injected there
    slot: Array  # of the block between both buses
    source: Array


class Layout(NamedTuple):
    """A grid's constants."""

    n_bus: int
    n_output: int
    base_mva: float
    near: Array  # (branches,)
    far: Array
    slot: Array
    source: Array  # as `Pattern.source`
    stamp: Array  # (8 branches,) G and B of y_nn, y_nf, y_fn, y_ff
    angle_band: Array  # (2 branches,)
    log_band: Array  # (2 buses,) of the voltage, with every unit running
    strength: Array  # (buses,) the sum of |y| over its branches, and at least 1
    output_bus: Array
    output_column: Array  # in `Found.supply`
    by_current: Array  # (branches,) 1 where the rating is of |S| / |V|, else 0
    links: Links


class Tables(NamedTuple):
    """What differs by scenario: in file order with a row for each or one for all, or as row arrays."""

    pd: Array  # for each bus; zero without supply
    qd: Array
    shunt_g: Array
    shunt_b: Array
    pinned: Array  # 1 where the angle keeps its start
    closed: Array  # for each branch
    rating: Array
    low: Array  # for each output
    high: Array
    p_share: Array  # its direction
    q_share: Array
    cost: Array  # its coefficients from the highest power down to the first
    log_low: Array  # for each bus
    log_high: Array


class Start(NamedTuple):
    """A row per scenario, or one for all."""

    state: Array
    limit: Array  # (given,) the limits that have a multiplier here
    slack: Array  # (rows, given) float32
    multiplier: Array  # the same; 0 leaves a limit to the usual rule
    has_bounds: bool = False  # `limit` lists those of every voltage and output


class Rules(NamedTuple):
    """How to iterate, and when a point passes."""

    iterations: int = 120  # at most; 0 only checks the start
    barrier: float = 0.1  # z mu at the start
    screen: float = 0.7  # a flow limit is watched from this share of the rating on
    highest_price: float = 500.0  # times the dearest output's; beyond it, give up
    mismatch: float = 0.9e-8  # p.u.; a little under the promise, for the rounding in anyone's re-check
    violation: float = 0.9e-6  # p.u. or radians
    gradient: float = 1.0  # in the tolerances of `check`
    gap: float = 1e-6  # in typical prices times p.u., plus
    relative_gap: float = 1e-6  # this share of the cost


class Softness(NamedTuple):
    """With this, voltages, flows and angles may pass their limits, at these costs for each p.u."""

    low_voltage: float
    high_voltage: float
    flow: float
    angle: float
    rows: Array  # for each limit: its excess, and that one's step


class Work(NamedTuple):
    """Row arrays, but for the last two."""

    state: Array
    side: Array  # the right-hand side, as the state; then the step
    trial: Array  # the predictor's step
    phasor: Array  # (2 buses)
    pivots: Array  # (10 buses) lower triangles; after factorising, their inverses
    blocks: Array  # (16 slots)
    give: Array  # (outputs) how far each moves for a change of price
    limits: Array  # see `limits.py`
    slopes: Array  # for each entry of `watched`: both limits' gradients over the angle and both magnitudes
    watched: Array  # the branches' pairs that some lane watches, in order
    is_watched: Array  # (2 branches,)


class Found(NamedTuple):
    """A row per scenario, in file order and the file's units. A table with no rows is not wanted."""

    outcome: Array  # (scenarios,)
    iterations: Array  # kernels add to it
    mismatch: Array
    violation: Array
    vm: Array
    va: Array
    price: Array
    price_q: Array
    congestion_price: Array
    supply: Array  # each unit's P, then Q, a column for the sources, and perhaps each bus's shed load
    state: Array  # then each limit's slack and multiplier
    flexible: Array  # the last outputs, which are the controllable loads', in p.u.
