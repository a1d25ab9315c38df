"""`WIDTH`, `load`, `store`, `double` and `formula` for the package that imports this file.

That is `kernels`, or a narrower twin of it: see `gnn_lse.simd.widths`.
"""

import sys

from gnn_lse.simd.formulas import formula_decorator
from gnn_lse.simd.rows import of_width

WIDTH: int = sys.modules[__name__.rpartition(".")[0]].WIDTH
load, store, _, double = of_width(WIDTH)  # read a row, write a row, and put one number into every lane
formula = formula_decorator(WIDTH)
