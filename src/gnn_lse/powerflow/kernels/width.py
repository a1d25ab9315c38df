"""The width of the package that imports this file: `kernels`, or `one_lane`, which shares its files.

So what `one_lane` compiles imports its siblings, and this file, relatively. A test checks that.
"""

import sys

from gnn_lse.simd.rows import of_width

WIDTH: int = sys.modules[__name__.rpartition(".")[0]].WIDTH
load, store, single, double = of_width(WIDTH)
