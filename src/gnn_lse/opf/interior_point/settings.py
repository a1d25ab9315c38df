"""The settings of the interior-point method, and the variations of them that its successive passes use.

The settings are internal: `OPF` has no argument for them. `optimiser.py` decides which scenarios get which
pass. The numbers that are compiled into the kernels' inner loops are in `kernels/constants.py`.

Every inequality h <= 0 has a slack z and a multiplier mu. The sum of z mu over all of them is the
complementarity gap, and its mean is the barrier parameter. Costs are divided by the scenario's *typical
price*, the mean marginal cost of its units, so the unit of cost below is one typical price times 1 p.u.
Powers are in p.u. on the optimiser's own base. `scaling.py` explains both units, and the clearing price.
"""

from math import inf
from typing import NamedTuple


class InteriorPointSettings(NamedTuple):
    """How one pass iterates, and when a point counts as optimal. The defaults are those of a cold start.

    The kernels take this record as it is. Give every field but the first as a float, or they are compiled
    again; and if you change the fields, see `SETTINGS_CHECKSUM` in `kernels/constants.py`.
    """

    # Giving up
    max_iterations: int = 120
    """The most steps that a scenario takes. With 0, its start is only checked."""
    max_price_ratio: float = 500.0
    """A scenario has diverged once a bus's price is this many times the highest marginal cost."""

    # Convergence
    mismatch_tol: float = 0.9e-8
    """The largest power mismatch, in p.u. It is a little under the promised 1e-8, to allow for rounding."""
    violation_tol: float = 0.9e-6
    """The largest excess over a limit, in p.u. or radians. It is likewise under the promised 1e-6."""
    gradient_tol_factor: float = 1.0
    """The largest derivative of the Lagrangian by an angle, in multiples of `constants.GRADIENT_TOL`."""
    gap_abs_tol: float = 1e-6
    """The absolute part of the tolerance on the complementarity gap, as a share of what 1 p.u. costs at the
    clearing price. A smaller load counts in place of 1 p.u."""
    gap_rel_tol: float = 1e-6
    """The relative part of that tolerance, as a share of the cost or, if that is less, of what the power is
    worth at its prices. The two parts are added."""
    check_below_step: float = 1e-3
    """Convergence is checked only after a step that moves no angle (radians) or log |V| by this much. A
    longer one leaves too large a mismatch."""

    # The barrier
    initial_barrier: float = 0.1
    """The barrier parameter at the start, in units of cost."""
    min_barrier: float = 1e-12
    """The least barrier parameter with which a limit begins to be monitored, in units of cost."""
    max_slack_floor: float = 0.1
    """A newly monitored limit gets a slack of at least the barrier parameter's square root, or of this if
    that is smaller. In p.u. or radians."""
    monitor_from_loading: float = 0.7
    """A flow limit is left out of the KKT system until the flow passes this share of the rating."""

    # Mehrotra's predictor and corrector
    fraction_to_boundary: float = 0.995
    """The share of the way to zero that one step may take a slack or a multiplier."""
    max_centring: float = 0.5
    """The largest centring parameter: the share of the present gap at which the corrector aims."""
    min_gap_target: float = 0.1
    """The corrector aims at no smaller a gap than this share of the gap's tolerance."""
    second_order_gain: float = 3.0
    """The corrector's second-order term is weighted by this times the predictor's step length, up to 1."""

    # Inertia correction
    min_hessian_shift: float = 1e-2
    """The least number that is added to the Hessian's diagonal after negative curvature was found, in units
    of cost for each square radian or square of log |V|."""
    hessian_shift_growth: float = 10.0
    """The factor on that shift after each iteration that finds negative curvature."""
    hessian_shift_decay: float = 0.2
    """The factor on that shift after each iteration that finds none."""


WARM_START_PASS = InteriorPointSettings(max_iterations=16, initial_barrier=1e-5)
"""The first pass, if a model predicts the start. A start that needs more steps is dropped for a cold one."""

COLD_START_PASS = InteriorPointSettings()
"""The first pass without a model, and the restart after a failed warm start."""

CENTRED_PASS = InteriorPointSettings(max_iterations=60, initial_barrier=10.0, second_order_gain=0.0)
"""A second cold start, which stays far from all limits for longer. At light load, where the problem is far
from convex, the first one runs into limits that it cannot leave again."""

RESTART_PASS = InteriorPointSettings(max_iterations=60, initial_barrier=1.0)
"""From the case's optimum at a heavier load."""

NEIGHBOUR_PASS = InteriorPointSettings(max_iterations=60)
"""The search for that optimum, and the search with shedding from a scenario's own optimum without it."""

_DIAGNOSIS = InteriorPointSettings(
    mismatch_tol=1e-6, violation_tol=inf, gradient_tol_factor=100.0, gap_rel_tol=1e-3
)
_FIRST_ELASTIC_PASS = _DIAGNOSIS._replace(
    max_iterations=50, hessian_shift_growth=4.0, hessian_shift_decay=0.5
)
ELASTIC_PASSES = (
    _FIRST_ELASTIC_PASS,
    _FIRST_ELASTIC_PASS._replace(
        max_iterations=150,
        initial_barrier=0.02,
        monitor_from_loading=0.3,
        second_order_gain=0.0,
        min_hessian_shift=0.3,
    ),
)
"""The search for the least violation, and a second try. A diagnosis needs less accuracy than an optimum.
Negative curvature is common here, and the corrector's second-order term then misleads."""

SURPLUS_PASS = _DIAGNOSIS._replace(max_iterations=40, second_order_gain=0.0)
"""The search for how far the units would have to go below their PMIN."""

PATIENT_PASSES = (
    InteriorPointSettings(
        max_iterations=150, initial_barrier=0.03, monitor_from_loading=0.5, max_price_ratio=1e5
    ),
    InteriorPointSettings(
        max_iterations=150, initial_barrier=1.0, monitor_from_loading=0.0, max_price_ratio=1e5
    ),
)
"""Slower cold starts, for scenarios that failed without being clearly infeasible."""


class SoftLimitPass(NamedTuple):
    """One try at a round of secure dispatch."""

    settings: InteriorPointSettings
    is_warm: bool
    """It starts from the optimum of the round before."""
    penalty_share: float
    """The typical price is at least this share of the penalties of all broken limits. Their multipliers can
    be far above any marginal cost, and the dual regularisation then slows the iteration to a halt."""


_SOFT_LIMITS = InteriorPointSettings(max_iterations=40, max_price_ratio=1e8, gap_rel_tol=1e-5)
SOFT_LIMIT_PASSES = (
    SoftLimitPass(_SOFT_LIMITS._replace(initial_barrier=0.03, max_slack_floor=0.01), True, 0.1),
    SoftLimitPass(_SOFT_LIMITS._replace(max_iterations=60), True, 1.0),
    SoftLimitPass(_SOFT_LIMITS._replace(max_iterations=80, initial_barrier=1.0), False, 0.01),
    SoftLimitPass(_SOFT_LIMITS._replace(max_iterations=80, monitor_from_loading=0.5), False, 10.0),
)

CHECK_ONLY_PASS = InteriorPointSettings(max_iterations=0)
"""No step at all: it holds IPOPT's answer to the same tolerances as any other."""


class ElasticPenalties(NamedTuple):
    """The objective of elastic mode, which replaces the costs. All elastic passes share it."""

    imbalance: float = 1.0
    """For each p.u. of P or Q that a fictitious source supplies or absorbs."""
    low_voltage: float = 1.0
    """For each p.u. under a voltage limit."""
    high_voltage: float = 10.0
    """For each p.u. over a voltage limit. Raised voltages cut losses, so at a lower penalty they would be
    blamed for any shortage."""
    flow: float = 0.25
    """For each p.u. over a rating. It is low since a flow counts at both ends, and is the plainer cause."""
    angle: float = 1.0
    """For each radian beyond a limit on an angle difference."""
    generation: float = 1e-4
    """For each p.u. that is generated. It only breaks ties."""
    surplus_generation: float = 1e-2
    """It replaces `generation` in the search for a surplus, where it has to keep the prices above zero."""
    surplus_refund: float = 0.5
    """The share of that which a unit gets back below its PMIN. It is under 1, so that is the last resort."""
    loss_share: float = 0.1
    """A violation is clear if it exceeds the `generation` penalty on this share of the load. A smaller one
    might only be the price of lower losses."""
    min_load: float = 10.0
    """The least total load, in p.u., with which that threshold is computed."""


ELASTIC_PENALTIES = ElasticPenalties()
