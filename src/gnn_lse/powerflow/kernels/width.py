"""`WIDTH`, `load`, `store`, `single` and `double` for the package that imports this file.

That is `kernels`, with 16 lanes, or its twin of one lane: see `gnn_lse.simd.widths`.
"""

import sys

from gnn_lse.simd.rows import of_width

_package = sys.modules[__name__.rpartition(".")[0]]
WIDTH: int = _package.WIDTH
load, store, single, double = of_width(WIDTH)
