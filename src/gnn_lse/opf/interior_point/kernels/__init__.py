"""The compiled primal-dual interior-point method.

It solves several scenarios at once, one in each *lane* of a SIMD register (see `gnn_lse.simd`). A lane takes
the next scenario as soon as its own has ended. Read the files in this order:

- `records.py` states the problem, explains the terms, and defines the kernels' arguments.
- `optimise.py` is the entry point: the loop over a batch. `exchange.py` copies scenarios in and answers out.
- `step.py` is one iteration. It builds the KKT system with `assemble.py` and solves it with `factors.py`.
- `check.py` decides whether a point is optimal.
- `dense.py` has the soft dense limits of secure dispatch. It is compiled only when they are used.
- `equations.py` (the network), `limits.py` (the inequalities), `constants.py` and `width.py` serve the
  others.

A function marked `@formula` is plain Python that runs once, at compilation, on symbols (see
`gnn_lse.simd.formulas`). The helpers and classes that it uses therefore cost nothing at run time. Its records
are annotated `Any` because their arrays are symbolic too. The files import each other relatively, so that
they can be compiled at a second width (see `gnn_lse.simd.widths`).
"""

from gnn_lse.simd.widths import has_avx512

# One register of float64 lanes. With more, a 4x4 block of the KKT matrix no longer stays in the registers.
WIDTH = 8 if has_avx512() else 4
