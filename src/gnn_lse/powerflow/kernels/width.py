"""`WIDTH`, `load`, `store`, `single` and `double` for the package that imports this file.

That is `kernels`, with 16 lanes, or `one_lane`, which imports the same files again and explains why.
"""

import sys

from gnn_lse.simd.rows import of_width

_package = sys.modules[__name__.rpartition(".")[0]]
WIDTH: int = _package.WIDTH
load, store, single, double = of_width(WIDTH)
