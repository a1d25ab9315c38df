"""Between phasors and angles in degrees, in lanes and to float64 rounding."""

from math import factorial

import numpy as np

from gnn_lse.simd.jit import inner
from gnn_lse.simd.lanes import Lanes, absolute, maximum, minimum, negative, where

_ARCTAN_TERMS = 18  # of the Taylor series: the next is below 1e-16 for |t| <= tan(pi/8)
_ARCTAN_SERIES = np.array([(-1) ** k / (2 * k + 1) for k in reversed(range(_ARCTAN_TERMS))])
_SINE_TERMS = 9  # the same up to 45 degrees
_COS_SERIES, _SIN_SERIES = (
    np.array([(-1) ** k / factorial(2 * k + odd) for k in reversed(range(_SINE_TERMS))]) for odd in (0, 1)
)


@inner
def cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Of an angle within 180 degrees either way."""
    size = absolute(angle)
    acute = minimum(size, 180.0 - size)
    x = minimum(acute, 90.0 - acute) * (np.pi / 180.0)
    square = x * x
    cos, sin = square * _COS_SERIES[0] + _COS_SERIES[1], square * _SIN_SERIES[0] + _SIN_SERIES[1]
    for k in range(2, _SINE_TERMS):
        cos, sin = cos * square + _COS_SERIES[k], sin * square + _SIN_SERIES[k]
    cos, sin = where(acute > 45.0, sin * x, cos), where(acute > 45.0, cos, sin * x)
    return where(size > 90.0, negative(cos), cos), where(angle < 0.0, negative(sin), sin)


@inner
def degrees(e: Lanes, f: Lanes) -> Lanes:
    """atan2(f, e)."""
    low, high = minimum(absolute(e), absolute(f)), maximum(absolute(e), absolute(f))
    upper = low > 0.41421356237309503 * high  # then measure from 45 degrees
    t = where(upper, low - high, low) / where(upper, low + high, high)
    square = t * t
    fourth = square * square
    odd = fourth * _ARCTAN_SERIES[0] + _ARCTAN_SERIES[2]  # two chains halve the latency
    even = fourth * _ARCTAN_SERIES[1] + _ARCTAN_SERIES[3]
    for k in range(4, _ARCTAN_TERMS, 2):
        odd = odd * fourth + _ARCTAN_SERIES[k]
        even = even * fourth + _ARCTAN_SERIES[k + 1]
    angle = (odd * square + even) * t * (180.0 / np.pi) + where(upper, 45.0, 0.0)
    angle = where(absolute(f) > absolute(e), 90.0 - angle, angle)
    angle = where(e < 0.0, 180.0 - angle, angle)
    return where(f < 0.0, negative(angle), angle)
