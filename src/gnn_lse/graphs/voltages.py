"""How a model writes voltages, and where it starts.

A model's *output* is (nodes, 2): each bus's angle in radians and its log magnitude, both measured from the
flat profile of `va_setpoint` and `vm_setpoint`. So zeros are a flat start, whatever the case's reference
angle.
"""

import torch
from torch import Tensor
from torch_geometric.data import Data

from gnn_lse.errors import InputError
from gnn_lse.graphs.laplacian import LaplacianSolve
from gnn_lse.graphs.physics import across, sum_by_node


def to_phasors(output: Tensor, graphs: Data) -> Tensor:
    """Turn a model's output into phasors, with the held angles and magnitudes put in.

    Args:
        output: (nodes, 2) of any real type: the angle in radians from the island's slack, and the log of the
            magnitude in p.u. What a bus holds is ignored.
        graphs: One graph or a batch, from `to_graphs`.

    Returns:
        (nodes,) complex128 in p.u., with angles in the case's reference. A bus with no supply has 1.
    """
    if output.shape != graphs.unknown.shape or output.is_complex():
        raise InputError(
            f"The output must be real, of shape {tuple(graphs.unknown.shape)}: an angle and a log magnitude "
            f"for each node. It is {output.dtype}, of shape {tuple(output.shape)}."
        )
    angle, log_magnitude = torch.where(graphs.unknown, output.double(), 0).unbind(1)
    angle = angle + graphs.va_setpoint
    magnitude = log_magnitude.contiguous().exp() * graphs.vm_setpoint
    return torch.complex(magnitude * angle.cos(), magnitude * angle.sin())  # faster than torch.polar


def no_load_start(graphs: Data) -> Tensor:
    """The voltages at which taps, phase shifts and set-points drive the least current. It takes one solve.

    Args:
        graphs: One graph or a batch, from `to_graphs`.

    Returns:
        (nodes, 2) float64, as `to_phasors` takes it. A model may add its own output to it.
    """
    driven = sum_by_node(graphs.weight * flat_drop(graphs), graphs)
    return torch.view_as_real(LaplacianSolve()(-driven, graphs))


def flat_drop(graphs: Data) -> Tensor:
    """The drop across each branch's series impedance in the flat profile.

    Args:
        graphs: One graph or a batch, from `to_graphs`.

    Returns:
        (edges,) complex128: the drop in angle, plus j times the drop in log magnitude.
    """
    flat = torch.complex(graphs.va_setpoint, graphs.vm_setpoint.log())
    return across(flat, graphs) - torch.complex(graphs.log_ratio.imag, graphs.log_ratio.real)
