"""Laying out soft dense limits for the kernel, with the memory that it needs for them."""

import numpy as np

from gnn_lse.arrays import Array, aligned_zeros, read_only
from gnn_lse.opf.interior_point.kernels import limits
from gnn_lse.opf.interior_point.kernels.records import (
    LOG_VM,
    DenseLimits,
    DenseLimitTables,
    InteriorPointBatch,
)
from gnn_lse.opf.interior_point.layout import unsigned_indices
from gnn_lse.opf.interior_point.program import InteriorPointProgram


def new_dense_limits(
    program: InteriorPointProgram,
    batch: InteriorPointBatch,
    buses: Array,
    control_of_output: Array,
    tables: DenseLimitTables,
) -> DenseLimits:
    """Return the limits of one call of `program` on `batch`.

    Args:
        program: What will run.
        batch: Its scenarios.
        buses: The rows of the buses whose log |V| are the first controls.
        control_of_output: For each output, the control that it is part of, or -1.
        tables: The limits, with forms in MVA and powers in MW. The gradient is (scenarios, forms, controls),
            and the penalty is per MVA and hour.
    """
    layout = program.layout
    count, forms, size = tables.gradient.shape
    n_limit = tables.bound.shape[1]
    padded = 4 * (size // 4 + 1)  # with a spare control, for the outputs that are part of none
    gradient = np.zeros((count, forms, padded))
    gradient[..., :size] = tables.gradient
    gradient[..., : len(buses)] /= layout.base_mva
    converted = (
        gradient.reshape(count, -1),
        tables.constant / layout.base_mva,
        tables.bound / layout.base_mva,
        np.broadcast_to(tables.penalty / batch.typical_price, (count, 1)),
    )
    outputs = np.flatnonzero(control_of_output >= 0)
    state_row = np.append(4 * program.ordering.position[buses] + LOG_VM, 4 * layout.n_bus + outputs)

    def rows(number: int) -> Array:
        return aligned_zeros((number, program.width_for(batch)), np.float64)

    return DenseLimits(
        n_voltage=len(buses),
        state_row=unsigned_indices(state_row),
        control=unsigned_indices(np.append(np.arange(len(buses)), control_of_output[outputs])),
        control_of_output=unsigned_indices(np.where(control_of_output >= 0, control_of_output, size)),
        batch=DenseLimitTables._make(read_only(np.ascontiguousarray(table)) for table in converted),
        found=np.zeros((count, forms)),
        tables=DenseLimitTables._make(rows(table.shape[1]) for table in converted),
        limits=rows(limits.ROWS * n_limit),
        excess=rows(2 * n_limit),
        value=rows(n_limit),
        direction=rows(forms),
        normals=rows(forms * padded),
        root_weight=rows(forms),
        schur=rows(forms * forms),
        small=rows(forms),
        controls=rows(padded),
        solution=rows(program.n_state),
    )
