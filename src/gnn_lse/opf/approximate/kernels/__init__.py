"""Compiled parts of dispatch. They follow the rules of `gnn_lse.powerflow.kernels`."""
