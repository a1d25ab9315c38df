"""The place where release 0.3 documented `OptimalDispatch`.

This package only keeps that import working. The code is in `gnn_lse.opf`; start reading there.
"""
