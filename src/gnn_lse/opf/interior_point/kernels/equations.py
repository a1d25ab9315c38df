"""The network's equations and their derivatives, by the angles and the logarithms of the voltage magnitudes.

The power that flows into a branch at its near end n and its far end f is

    S_n = conj(y_nn) |V_n|^2 + conj(y_nf) V_n conj(V_f)
    S_f = conj(y_ff) |V_f|^2 + conj(y_fn) V_f conj(V_n)

So a branch has three variables: the angle across it, log |V_n| and log |V_f|. With logarithms, every
derivative is a sum of the terms above, and needs no division.
"""

from math import factorial, pi
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import (
    ANGLE,
    LOG_VM,
    InteriorPointTables,
    InteriorPointWorkspace,
    KKTLayout,
)
from gnn_lse.simd.formulas import only_if, vector
from gnn_lse.simd.jit import inlined
from gnn_lse.simd.lanes import Lanes

from .width import formula, load

# A branch's three variables are NEAR @ (angle, log |V|) of its near bus plus FAR @ those of its far bus.
NEAR = np.array([[1, 0], [0, 1], [0, 0]], object)
FAR = np.array([[-1, 0], [0, 0], [0, 1]], object)
MAGNITUDES = np.array([[0, 1, 0], [0, 0, 1]], object)  # picks each end's log |V| from those variables
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds a float64 to a whole number


def _taylor_series(x: Lanes, powers: range, sign: int = 1) -> Lanes:
    """The sum over k of (sign x)^k / powers[k]!, by Horner's rule."""
    total: Any = 0
    for k, power in reversed(list(enumerate(powers))):
        total = total * x + sign**k / factorial(power)
    return total


@formula
def update_phasor(work: Any, bus: int) -> None:
    """Set the phasor of `bus` in the workspace `work` to V = exp(log |V| + j angle), from its state.

    It takes Taylor series of a quarter of the exponent, and squares the result twice. That is exact to
    rounding for |V| from 0.3 to 3.
    """
    angle = work.state[4 * bus + ANGLE]
    log_vm = work.state[4 * bus + LOG_VM]
    # A quarter of the angle, less a quarter of its whole turns.
    x = 0.25 * angle - ((angle * (0.5 / pi) + _ROUNDER) - _ROUNDER) * (0.5 * pi)
    magnitude = _taylor_series(0.25 * log_vm, range(13))
    real = magnitude * _taylor_series(x * x, range(0, 18, 2), -1)
    imag = magnitude * x * _taylor_series(x * x, range(1, 17, 2), -1)
    for _ in range(2):
        real, imag = real * real - imag * imag, (real + real) * imag
    work.phasor.write(bus, (real, imag))


def shunt_power(tables: InteriorPointTables, work: Any, bus: int) -> Array:
    """Return the P and Q that the shunt of `bus` draws at its phasor in `work`.

    Each derivative by log |V| doubles them.
    """
    phasor = work.phasor.read(bus, 2)
    return (phasor @ phasor) * vector([tables.shunt_g[bus], -tables.shunt_b[bus]])


def output_direction(tables: InteriorPointTables, output: int) -> Array:
    """Return the P and Q that each p.u. of `output` injects at its bus."""
    return vector([tables.p_share[output], tables.q_share[output]])


def bus_prices(state: Any, bus: int) -> Array:
    """Return the prices of P and Q at `bus`, from `state` or from a step that is laid out like it."""
    return state.read(2 * bus + 1, 2)


class BranchEquations:
    """The flows of one branch and their derivatives, for use in formulas.

    Args:
        layout: The grid's constants.
        tables: The lanes' data.
        work: The workspace, whose phasors must be up to date.
        branch: The branch's number in the kernels' order.

    Attributes:
        flow: (4,) P and Q into the near end, then into the far end. They are zero if the branch is open.
        jacobian: (4, 3) the derivatives of `flow` by the branch's variables.
        angle: The near bus's angle less the far bus's.
        prices: (4,) the multipliers of the power balances in which `flow` appears.
    """

    def __init__(self, layout: Any, tables: InteriorPointTables, work: Any, branch: int) -> None:
        self.near = layout.near[branch]
        self.far = layout.far[branch]
        self.closed = tables.closed[branch]
        g_nn, b_nn, g_nf, b_nf, g_fn, b_fn, g_ff, b_ff = layout.admittance.read(branch, 8)
        self.by_current = layout.by_current[branch]
        self._phasors = [work.phasor.read(bus, 2) for bus in (self.near, self.far)]
        v_near, v_far = (self.closed * phasor for phasor in self._phasors)

        # The terms in V_n conj(V_f) = real + j imag, and then those in |V|^2.
        real = v_near @ v_far
        imag = v_near[1] * v_far[0] - v_near[0] * v_far[1]
        p_n = g_nf * real + b_nf * imag
        q_n = g_nf * imag - b_nf * real
        p_f = g_fn * real - b_fn * imag
        q_f = -g_fn * imag - b_fn * real
        self._mutual_terms = vector([p_n, q_n, p_f, q_f])
        near_terms = (v_near @ v_near) * vector([g_nn, -b_nn])
        far_terms = (v_far @ v_far) * vector([g_ff, -b_ff])
        self_terms = vector([*near_terms, *far_terms])

        self.flow = self_terms + self._mutual_terms
        by_own_magnitude = self.flow + self_terms
        self.jacobian = np.array(
            [
                [-q_n, by_own_magnitude[0], p_n],
                [p_n, by_own_magnitude[1], q_n],
                [q_f, p_f, by_own_magnitude[2]],
                [-p_f, q_f, by_own_magnitude[3]],
            ]
        )
        self.angle = work.state[4 * self.near + ANGLE] - work.state[4 * self.far + ANGLE]
        self.prices = vector([*bus_prices(work.state, self.near), *bus_prices(work.state, self.far)])

    def squared_flows(self) -> Array:
        """Return |S|^2 at both ends."""
        return vector(end @ end for end in self.flow.reshape(2, 2))

    def current_factors(self) -> Array:
        """Return each end's factor on |S|^2 in its limit: 1 / |V|^2 if the rating is a current, else 1."""
        return 1.0 + only_if(self.by_current > 0.0, lambda: [1.0 / (v @ v) - 1.0 for v in self._phasors])

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the gradient (3,) and the Hessian (3, 3) of `weights @ flow`, for constant `weights`."""
        gradient = weights @ self.jacobian
        mutual = weights @ self._mutual_terms
        by_angle, by_near, by_far = gradient
        hessian = [
            [-mutual, by_angle, by_angle],
            [by_angle, 2 * by_near - mutual, mutual],
            [by_angle, mutual, 2 * by_far - mutual],
        ]
        return gradient, np.array(hessian)


@inlined
def cost_derivatives(
    layout: KKTLayout, tables: InteriorPointTables, work: InteriorPointWorkspace, degree: int, output: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the cost of `output`, and its first and second derivative.

    The cost is a polynomial of this `degree`, at least 2, with no constant term.
    """
    y = load(work.state, 4 * layout.n_bus + output)
    first = degree * output
    # Horner's rule for cost / y and its derivatives. The last step multiplies by y.
    slope = load(tables.cost, first)
    value = slope * y + load(tables.cost, first + 1)
    half_curvature = y * 0.0
    for k in range(first + 2, first + degree):
        half_curvature = half_curvature * y + slope
        slope = slope * y + value
        value = value * y + load(tables.cost, k)
    return value * y, slope * y + value, 2.0 * (half_curvature * y + slope)
