"""The usual width: one AVX-512 register of float32."""

from gnn_lse.simd.rows import of_width

WIDTH = 16
load, store, single, double = of_width(WIDTH)
