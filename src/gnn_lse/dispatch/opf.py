"""`gnn_lse.dispatch.opf`, as release 0.3 documented it."""

from gnn_lse.opf.solver import OPF, OptimalDispatch

__all__ = ["OPF", "OptimalDispatch"]
