"""Trigonometry on lanes, in degrees and exact to float64 rounding.

The C library's functions take one number at a time. These reduce the angle to a small range by symmetry, and
then sum a Taylor series by Horner's rule, in all lanes at once.
"""

from math import factorial

import numpy as np

from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, maximum, minimum, negative, where

_TAN_22_5_DEGREES = 0.41421356237309503
# Taylor coefficients, with the highest power first.
_ARCTAN_TERMS = 18  # the next term is below 1e-16 up to tan(22.5 degrees)
_ARCTAN_SERIES = np.array([(-1) ** k / (2 * k + 1) for k in reversed(range(_ARCTAN_TERMS))])
_SINE_TERMS = 9  # the next term is below 1e-16 up to 45 degrees
_COS_SERIES = np.array([(-1) ** k / factorial(2 * k) for k in reversed(range(_SINE_TERMS))])
_SIN_SERIES = np.array([(-1) ** k / factorial(2 * k + 1) for k in reversed(range(_SINE_TERMS))])


@inner
def cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of an `angle` between -180 and 180 degrees."""
    size = absolute(angle)
    acute = minimum(size, 180.0 - size)
    x = minimum(acute, 90.0 - acute) * (np.pi / 180.0)  # radians, at most 45 degrees

    square = x * x
    cos_x = square * _COS_SERIES[0] + _COS_SERIES[1]
    sin_over_x = square * _SIN_SERIES[0] + _SIN_SERIES[1]
    for k in range(2, _SINE_TERMS):
        cos_x = cos_x * square + _COS_SERIES[k]
        sin_over_x = sin_over_x * square + _SIN_SERIES[k]

    cos = where(acute > 45.0, sin_over_x * x, cos_x)
    sin = where(acute > 45.0, cos_x, sin_over_x * x)
    return where(size > 90.0, negative(cos), cos), where(angle < 0.0, negative(sin), sin)


@inner
def degrees(e: Lanes, f: Lanes) -> Lanes:
    """The angle of the phasor e + jf, in degrees: atan2(f, e)."""
    low = minimum(absolute(e), absolute(f))
    high = maximum(absolute(e), absolute(f))
    from_45 = low > _TAN_22_5_DEGREES * high  # then the angle is measured from 45 degrees
    t = where(from_45, low - high, low) / where(from_45, low + high, high)

    square = t * t
    fourth = square * square
    odd = fourth * _ARCTAN_SERIES[0] + _ARCTAN_SERIES[2]  # two chains halve the latency
    even = fourth * _ARCTAN_SERIES[1] + _ARCTAN_SERIES[3]
    for k in range(4, _ARCTAN_TERMS, 2):
        odd = odd * fourth + _ARCTAN_SERIES[k]
        even = even * fourth + _ARCTAN_SERIES[k + 1]
    angle = (odd * square + even) * t * (180.0 / np.pi) + where(from_45, 45.0, 0.0)

    # From the first octant back to the phasor's own.
    angle = where(absolute(f) > absolute(e), 90.0 - angle, angle)
    angle = where(e < 0.0, 180.0 - angle, angle)
    return where(f < 0.0, negative(angle), angle)
