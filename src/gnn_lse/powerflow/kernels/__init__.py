"""The power flow's compiled kernels. Each works on blocks of scenarios, one scenario to a SIMD lane.

`gnn_lse.simd` explains lanes, blocks, row arrays and tables; read that first. `setup/compiled.py` calls these
kernels, and docs/solver-method.md describes the method as a whole.

Reading order:
    layout.py: The records that kernels take.
    physics.py, lu.py, block.py: The mismatch and the Jacobian; sparse LU; loading and saving a block.
    chord.py: The main solver. A *chord step* is a Newton step that reuses one factorised Jacobian.
    lse.py: The paper's Algorithm 1.
    newton.py, newton_steps.py, continuation.py: What solves the scenarios on which chord steps stall.
    adapted.py: Chord steps under outages, a shared slack or reactive limits. It builds on conditions.py
        (the slack and the limits), ports.py (low-rank updates) and devices.py.
    outages.py, compensation.py: A faster way for single branch outages of the base case.
    one_way.py: MATPOWER's rule for reactive limits.
    flows.py, generators.py, sharing.py, adjoint.py: Branch flows, the generators' outputs, and gradients of
        solved scenarios.
    unrolled.py, supply.py, width.py: The learned steps of `gnn_unrolled`; islanding; the number of lanes.

Layout of the arrays:
    Tables number buses as the case does (*file order*). Row arrays number them by *position*: first the
    `n_unknown` buses with supply, in the order of elimination, and then the rest. Position i has two rows:

        array       row 2 i                         row 2 i + 1
        v           e, the voltage's real part      f, its imaginary part
        power       specified P, p.u.               specified Q, p.u.
        step        P mismatch, then angle step     Q mismatch, then step of log|V|
        free        1 if the angle is unknown       1 if the magnitude is unknown

    So `free` holds a bus's *role*: (1, 1) for PQ, (1, 0) for PV, and (0, 0) for a slack or a bus with no
    supply. What is not free gets a row of the identity in the Jacobian. A scenario can therefore change roles
    or open branches without changing the sparsity pattern.

    `y` is the admittance matrix in compressed rows: G of entry n is row 2 n, and B is row 2 n + 1. `factors`
    is the Jacobian, and then its LU factors, in 2x2 blocks: the block in *slot* s is rows 4 s to 4 s + 3.
    A branch's *stamp* is what it adds to `y`: G and B of y_ff, y_ft, y_tf and y_tt.

Idioms:
    A lane that has finished is masked out of `active` and no longer changes, so no answer depends on the
    other scenarios of its block. An argument that is None, or a test of an argument's `ndim`, is resolved at
    compilation and costs nothing. `np.uint64(index)` spares Numba's test for a negative index. Files that
    are also compiled one lane wide import their siblings relatively: see `gnn_lse.simd.widths`.
"""

from gnn_lse.simd.wide import WIDTH as WIDTH
