"""The base class of a model that works on any grid."""

from typing import Any, ClassVar

from torch import Tensor, nn
from torch_geometric.data import Data

# Every subclass that has been imported, by its `architecture`. A model file can only choose among these.
ANY_GRID_CLASSES: dict[str, type["AnyGridModel"]] = {}


class AnyGridModel(nn.Module):
    """Graphs in, phasors out. It is built with no grid, as `cls(**settings)`.

    A subclass passes its settings on, so that a model file can build it again, and writes `forward`.

    Args:
        **settings: The subclass's own arguments, as values that JSON can hold.

    Attributes:
        default_lr: The learning rate that `PowerFlowModule` takes if it is given none.
        needs_lse_pass: Whether predictions are so far off that `Solver` must open with one pass of the
            paper's linear refinement.

    Examples:
        >>> import torch
        >>> from torch_geometric.nn import GraphSAGE
        >>> from gnn_lse.graphs import LaplacianSolve, no_load_start, to_phasors
        >>> class Smoothed(AnyGridModel):
        ...     def __init__(self, hidden=16):
        ...         super().__init__(hidden=hidden)
        ...         self.conv = GraphSAGE(8, hidden, num_layers=2, out_channels=2)
        ...         self.solve = LaplacianSolve()
        ...
        ...     def forward(self, graphs):
        ...         gain = 1 + self.conv(graphs.x, graphs.edge_index)
        ...         step = self.solve(gain * torch.view_as_real(graphs.power), graphs)
        ...         return to_phasors(no_load_start(graphs) + step, graphs)
    """

    architecture: ClassVar[str]  # the name in a model file; the class's own name unless set
    default_lr: ClassVar[float] = 4e-3
    needs_lse_pass: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "architecture" not in vars(cls):
            cls.architecture = f"{cls.__module__}.{cls.__qualname__}"
        ANY_GRID_CLASSES[cls.architecture] = cls

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def forward(self, graphs: Data) -> Tensor:
        """Predict the voltages. `to_phasors` makes them from two numbers for each node.

        Args:
            graphs: One graph or a batch, from `to_graphs`.

        Returns:
            (nodes,) complex128 phasors in p.u., with buses in file order and angles in the case's reference.
        """
        raise NotImplementedError

    def rounds_of(self, graphs: Data) -> list[Tensor]:
        """The prediction after every round, for a loss that also counts the earlier ones.

        Args:
            graphs: One graph or a batch, from `to_graphs`.

        Returns:
            Phasors as `forward` gives them, with its own last. Unless this is overridden, only those.
        """
        return [self(graphs)]
