"""What is worked out once for a grid, before any scenario is solved.

Start with `prepared`, which holds it all. `system` orders the buses and lays out the matrices, `base_case`
solves the case from the `starts`, and `compiled` calls the kernels in a `workspace`. `single_outages`,
`supply` and `folding` prepare the kernels for N-1, for islanding and for `gnn_unrolled`.
"""
