"""The usual width, 16 lanes, and `load`, `store`, `single` and `double` for it (see `rows.py`).

Sixteen float32 values fill one AVX-512 register. On other processors LLVM uses several smaller registers.
"""

from gnn_lse.simd.rows import of_width

WIDTH = 16
load, store, single, double = of_width(WIDTH)
