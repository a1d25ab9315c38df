"""The numbers of the interior-point method that are compiled into its inner loops.

They are here, and not in `settings.py`, because compiled kernels are renewed only when a file of this folder
changes. Costs are in typical prices times p.u., as `settings.py` explains.
"""

GRADIENT_TOL = 1e-6
"""The tolerance on the Lagrangian's gradient, as a share of the bus's prices or, if that is more, of the
clearing price. For a voltage it is multiplied by the bus's admittance."""

LIMIT_REGULARISATION = 1e-6
"""The dual regularisation of each inequality. Its inverse bounds the limit's weight in the KKT matrix,
without which large grids stall on rounding."""

BALANCE_REGULARISATION = 1e-10
"""The dual regularisation of each power balance. It keeps the pivot of a bus without supply regular."""

OUTPUT_REGULARISATION = 1e-8
"""The primal regularisation of each output: it is added to the curvature, which may be zero."""

FIXED_ANGLE_WEIGHT = 1e20
"""Added to the Hessian's diagonal to hold an angle still, without changing the matrix's pattern."""

FIXED_OUTPUT_RANGE = 1e-10
"""An output whose bounds are no further apart than this, in p.u., does not move."""

MONITOR_WITHIN_ANGLE = 0.2
"""A limit on an angle difference is left out of the KKT system until it is this near, in radians."""

MAX_INITIAL_PENALTY_SHARE = 0.5
"""An elastic limit's multiplier must stay below its penalty, and begins at no more than this share of it."""

SETTINGS_CHECKSUM = 165208640
"""The CRC-32 of the field names of `InteriorPointSettings`, which a test keeps up to date. Compiled kernels
read those fields by position, so a change of their order must change a file of this folder too."""
