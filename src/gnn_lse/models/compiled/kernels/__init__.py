"""The Numba kernels of `EdgeGNN`'s layers.

`messages` is NNConv and its derivatives, built on the matrix products of `product`. `norms` is batch norm,
ReLU and dropout.
"""
