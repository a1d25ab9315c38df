"""Fast decoupled power flow on graphs: the classical method that also solves with two constant matrices."""

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.errors import require
from gnn_lse.graphs.factors import LaplacianFactors, LaplacianTerms
from gnn_lse.graphs.model import AnyGridModel
from gnn_lse.graphs.physics import mismatch, sum_by_node
from gnn_lse.graphs.voltages import no_load_start, to_phasors


def fast_decoupled(graphs: Data, iterations: int = 4, variant: str = "XB") -> Tensor:
    """Run fast decoupled power flow from the no-load start, with no test of convergence.

    An iteration is two solves in sequence, as a round of `GlobalGNN` is: B' dVa = -dP / |V|, and then
    B'' d|V| = -dQ / |V| with the new angles. The matrices are MATPOWER's, except that B' keeps the taps and
    leaves out the phase shifts, as the Jacobian at the no-load start does.

    Args:
        graphs: One graph or a batch, from `to_graphs`.
        iterations: How many to run.
        variant: "XB" leaves the resistances out of B', and "BX" leaves them out of B''.

    Returns:
        (nodes,) complex128 phasors in p.u. They may be far off, or not finite, where the method diverges.
    """
    require(variant in ("XB", "BX"), "variant", variant, "XB or BX")
    require(
        isinstance(iterations, int) and iterations >= 0, "iterations", iterations, "a whole number, 0 or more"
    )
    factors = _decoupled_factors(graphs, variant)
    start = to_phasors(no_load_start(graphs), graphs)
    angle, magnitude = start.angle(), start.abs()
    for _ in range(iterations):
        error = mismatch(graphs, torch.polar(magnitude, angle)) / magnitude
        angle = angle - factors.solve(torch.view_as_real(error))[:, 0]
        error = mismatch(graphs, torch.polar(magnitude, angle)) / magnitude
        magnitude = magnitude - factors.solve(torch.view_as_real(error))[:, 1]
    return torch.polar(magnitude, angle)


def _decoupled_factors(graphs: Data, variant: str) -> LaplacianFactors:
    series = graphs.series_admittance
    # A branch with no reactance would weigh 0 in one matrix and infinity in the other, so it weighs |y|.
    resistive = series.imag.abs() < 1e-9 * series.abs()
    susceptance = torch.where(resistive, series.abs(), -series.imag)
    inverse_reactance = torch.where(resistive, series.abs(), 1 / (1 / series).imag)
    for_p, for_q = (inverse_reactance, susceptance) if variant == "XB" else (susceptance, inverse_reactance)

    # B'' also has the shunts, and what an off-nominal tap adds to the diagonal.
    own_side = (-graphs.log_ratio.real).exp()
    shunt = graphs.self_admittance - sum_by_node(series * own_side, graphs)
    diagonal = sum_by_node(for_q * (own_side - 1), graphs) - shunt.imag
    shunts = torch.stack([torch.zeros_like(diagonal), diagonal], dim=1)
    direct = torch.stack([for_p, for_q], dim=1).numpy(force=True)
    return LaplacianFactors(graphs, LaplacianTerms(direct, np.zeros(len(direct)), shunts.numpy(force=True)))


class FastDecoupled(AnyGridModel):
    """`fast_decoupled` with this many `iterations`, in the form of a model. It has no weights."""

    def __init__(self, iterations: int = 4) -> None:
        super().__init__(iterations=iterations)

    def forward(self, graphs: Data) -> Tensor:
        """Return the (nodes,) phasors in p.u. after the iterations."""
        return fast_decoupled(graphs, self.settings["iterations"])
