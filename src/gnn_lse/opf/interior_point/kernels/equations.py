"""The network's equations and their derivatives, over angles and log magnitudes.

    S_n = conj(y_nn) |V_n|^2 + conj(y_nf) V_n conj(V_f)
    S_f = conj(y_ff) |V_f|^2 + conj(y_fn) V_f conj(V_n)

A branch has three variables: the angle across it, log |V_n| and log |V_f|.
"""

from math import factorial, pi
from typing import Any

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.opf.interior_point.kernels.records import ANGLE, LOG_VM, Layout, Tables, Work, formula, load
from gnn_lse.simd.formulas import only_if, vector
from gnn_lse.simd.jit import inlined
from gnn_lse.simd.lanes import Lanes

# A branch's variables, from the angle and log magnitude of its near bus and of its far bus.
NEAR, FAR = np.array([[1, 0], [0, 1], [0, 0]], object), np.array([[-1, 0], [0, 0], [0, 1]], object)
MAGNITUDES = np.array([[0, 1, 0], [0, 0, 1]], object)  # among those variables, each end's
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number


def _series(x: Lanes, powers: range, sign: int = 1) -> Lanes:
    total: Any = 0
    for k, power in reversed(list(enumerate(powers))):
        total = total * x + sign**k / factorial(power)
    return total


@formula
def update_phasor(work: Any, bus: int) -> None:
    """exp(log |V| + j angle), as the fourth power of that of a quarter: exact for |V| from 0.3 to 3."""
    angle = work.state[4 * bus + ANGLE]
    log_vm = work.state[4 * bus + LOG_VM]
    x = 0.25 * angle - ((angle * (0.5 / pi) + _ROUNDER) - _ROUNDER) * (0.5 * pi)
    size = _series(0.25 * log_vm, range(13))
    e, f = size * _series(x * x, range(0, 18, 2), -1), size * x * _series(x * x, range(1, 17, 2), -1)
    for _ in range(2):
        e, f = e * e - f * f, (e + e) * f
    work.phasor.write(bus, (e, f))


def shunt_power(tables: Tables, work: Any, bus: int) -> Array:
    """P and Q drawn. Each derivative by log |V| doubles them."""
    phasor = work.phasor.read(bus, 2)
    return (phasor @ phasor) * vector([tables.shunt_g[bus], -tables.shunt_b[bus]])


def direction(tables: Tables, output: int) -> Array:
    return vector([tables.p_share[output], tables.q_share[output]])


def prices(state: Any, bus: int) -> Array:
    return state.read(2 * bus + 1, 2)


class Branch:
    """`flow` is P and Q into the near end, then the far one; `jacobian` is theirs, 4 by 3."""

    def __init__(self, layout: Any, tables: Tables, work: Any, branch: int) -> None:
        self.near = layout.near[branch]
        self.far = layout.far[branch]
        self.closed = tables.closed[branch]
        g_nn, b_nn, g_nf, b_nf, g_fn, b_fn, g_ff, b_ff = layout.stamp.read(branch, 8)
        self.by_current = layout.by_current[branch]
        self._phasors = [work.phasor.read(bus, 2) for bus in (self.near, self.far)]
        near, far = (self.closed * phasor for phasor in self._phasors)
        real = near @ far
        imaginary = near[1] * far[0] - near[0] * far[1]
        p_n, q_n = g_nf * real + b_nf * imaginary, g_nf * imaginary - b_nf * real
        p_f, q_f = g_fn * real - b_fn * imaginary, -g_fn * imaginary - b_fn * real
        self._across = vector([p_n, q_n, p_f, q_f])
        own = vector([*((near @ near) * vector([g_nn, -b_nn])), *((far @ far) * vector([g_ff, -b_ff]))])
        self.flow = own + self._across
        steep = self.flow + own
        self.jacobian = np.array(
            [[-q_n, steep[0], p_n], [p_n, steep[1], q_n], [q_f, p_f, steep[2]], [-p_f, q_f, steep[3]]]
        )
        self.angle = work.state[4 * self.near + ANGLE] - work.state[4 * self.far + ANGLE]
        self.prices = vector([*prices(work.state, self.near), *prices(work.state, self.far)])

    def squares(self) -> Array:
        """|S|^2 at both ends."""
        return vector(end @ end for end in self.flow.reshape(2, 2))

    def scales(self) -> Array:
        """What turns `squares` into those of what is rated: 1 / |V|^2 for a current, else 1."""
        return 1.0 + only_if(self.by_current > 0.0, lambda: [1.0 / (v @ v) - 1.0 for v in self._phasors])

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of weights . flow."""
        gradient = weights @ self.jacobian
        across = weights @ self._across
        turn, near, far = gradient
        hessian = [[-across, turn, turn], [turn, 2 * near - across, across], [turn, across, 2 * far - across]]
        return gradient, np.array(hessian)


@inlined
def cost_terms(
    layout: Layout, tables: Tables, work: Work, terms: int, output: int
) -> tuple[Lanes, Lanes, Lanes]:
    """An output's cost, and its first and second derivative."""
    y = load(work.state, 4 * layout.n_bus + output)
    first = terms * output
    slope = load(tables.cost, first)
    value = slope * y + load(tables.cost, first + 1)
    half_curve = y * 0.0
    for k in range(first + 2, first + terms):
        half_curve = half_curve * y + slope
        slope = slope * y + value
        value = value * y + load(tables.cost, k)
    return value * y, slope * y + value, 2.0 * (half_curve * y + slope)
