"""What every compiled kernel is built on: a SIMD type for Numba, and the decorators that compile it.

A processor's vector instruction does one operation on several numbers at once. Every scenario on a grid takes
the same operations in the same order, so we put one scenario in each place of the vector, and code that reads
as if it solved one scenario solves sixteen.

Terms:
    lane: One place in a vector. It holds one scenario, unless a file says that it holds a bus or a branch.
    width: The number of lanes. It is 16 for the power flow (`wide.WIDTH`).
    lanes: A value with one number in each lane (`lanes.Lanes`). Arithmetic on it works lane by lane.
    mask: Lanes of booleans, as a comparison gives. Lanes cannot take different branches of an `if`, so code
        computes both results and chooses with `where(mask, a, b)`.
    block: The scenarios that share the lanes at one time. A batch is solved block after block.
    row array: An array of shape (rows, width), whose row k holds quantity k of every lane; or of shape
        (rows,), if all lanes share the values. `load` reads one row of either as lanes.
    table: An array in the user's layout, (scenarios, columns). `gather` and `scatter` convert between a
        column of it and lanes.
    record: A `NamedTuple` of arrays and numbers. Kernels take their arguments in records.
    kernel: A compiled function that Python calls. Kernels check no bounds, so their callers check shapes.

Decorators, from `jit.py`:
    kernel: For an entry point. It releases the GIL and is cached on disk.
    inner: For a function that only compiled code calls. This is the usual choice. It cannot make an array.
    inlined: As `inner`, for a function that is called once for each bus or lane, where a call is too dear.
    allocating: As `inner`, for a function that makes an array.
    summing: As `inner`, for a scalar loop whose sum the compiler may reorder.

Example:
    >>> import numpy as np
    >>> from gnn_lse.simd.jit import njit
    >>> from gnn_lse.simd.lanes import where
    >>> from gnn_lse.simd.wide import WIDTH, load, store
    >>> @njit
    ... def relu(x):
    ...     for row in range(len(x)):
    ...         value = load(x, row)
    ...         store(x, row, where(value > 0.0, value, 0.0))
    >>> x = np.arange(-2.0, WIDTH - 2).reshape(1, WIDTH)
    >>> relu(x)
    >>> x[0, :4].tolist()
    [0.0, 0.0, 0.0, 1.0]

To write a kernel, read `lanes.py` (the operations), `rows.py` (`load` and `store`) and `jit.py`. `wide.py`
fixes the usual width, `widths.py` compiles at others, `angles.py` has the trigonometry, `views.py` reshapes
arrays, `tables.py` finds a scenario's row, `formulas.py` compiles plain NumPy expressions for the optimiser,
and `cache.py` keeps the machine code on disk. `pipeline.py` and `progress.py` shorten and show the wait for a
first compilation.
"""
