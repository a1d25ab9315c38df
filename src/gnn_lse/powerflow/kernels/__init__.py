"""Compiled kernels. Each works on blocks of scenarios, one scenario to a SIMD lane."""

from gnn_lse.simd.wide import WIDTH as WIDTH
