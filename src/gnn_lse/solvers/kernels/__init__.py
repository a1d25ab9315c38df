"""Compiled kernels. Each works on blocks of scenarios, one scenario to a SIMD lane."""

WIDTH = 16  # lanes
