"""The kinds of model that a model file can hold, and what to tell a user who gives the wrong one."""

from dataclasses import dataclass

DISPATCH_GNN = "gnn_dispatch"
DISPATCH_MLP = "mlp_dispatch"
WARM_START_GNN = "gnn_opf"
WARM_START_MLP = "mlp_opf"
ERROR_ESTIMATE_KEY = "doubt"  # the name under which files store a warm start's `error_estimate`


@dataclass(frozen=True)
class ModelKind:
    """A family of models that predict the same thing, and so serve the same tool.

    Attributes:
        architectures: The names by which model files know the family's networks.
        description: What such a model is, for a user who gave it to another tool.
        wrong_kind: What this family's tool says to another kind of model, whose description is `{found}`.
        wrong_grid: What the tool says to a model that was trained for another grid than `{grid}`.
    """

    architectures: tuple[str, ...]
    description: str
    wrong_kind: str
    wrong_grid: str


POWER_FLOW_MODEL = ModelKind(
    architectures=(),  # whatever no other kind lists, since users add networks of their own
    description="a power-flow model",
    wrong_kind="{found}.",
    wrong_grid="the buses or branches of {grid} differ. Train a model for this grid.",
)
DISPATCH_MODEL = ModelKind(
    architectures=(DISPATCH_GNN, DISPATCH_MLP),
    description="a dispatch model, for `Dispatcher` and `gnn-lse dispatch`",
    wrong_kind="{found}. Dispatch needs one trained with model=gnn_dispatch or mlp_dispatch.",
    wrong_grid="the buses, branches, costs or limits of {grid} differ. Train a model for this grid.",
)
WARM_START_MODEL = ModelKind(
    architectures=(WARM_START_GNN, WARM_START_MLP),
    description="a model of the optimum, for `OPF` and `gnn-lse opf`",
    wrong_kind="{found}. `OPF` needs one trained with model=gnn_opf or mlp_opf.",
    wrong_grid="the buses, branches or units in service of {grid} differ. Train a model for it.",
)


def model_kind_of(architecture: str) -> ModelKind:
    """The kind of model to which the `architecture` of a model file belongs."""
    for kind in (DISPATCH_MODEL, WARM_START_MODEL):
        if architecture in kind.architectures:
            return kind
    return POWER_FLOW_MODEL
