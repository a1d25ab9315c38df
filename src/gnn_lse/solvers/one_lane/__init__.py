"""The kernels' own files, compiled one lane wide. That is why `chord` imports what it calls relatively."""

from gnn_lse.solvers import kernels

WIDTH = 1
__path__ = list(kernels.__path__)
