"""Grids as PyTorch Geometric graphs, and the parts of a model that works on any grid.

Start with `convert.py`, which lists a graph's attributes. `physics.py` has the power-flow equations on
graphs, `laplacian.py` the layer `LaplacianSolve`, `voltages.py` the start and the output of a model, and
`model.py` its base class. `decoupled.py` is the classical baseline. `global_gnn.py` puts the parts together.
"""

from gnn_lse.graphs.convert import graphs_of, to_graphs
from gnn_lse.graphs.decoupled import fast_decoupled
from gnn_lse.graphs.files import load_model
from gnn_lse.graphs.laplacian import LaplacianSolve
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import mismatch, power_balance
from gnn_lse.graphs.voltages import no_load_start, to_phasors

__all__ = [
    "AnyGridModel",
    "LaplacianSolve",
    "fast_decoupled",
    "graphs_of",
    "load_model",
    "mismatch",
    "no_load_start",
    "power_balance",
    "to_graphs",
    "to_phasors",
]
