"""The task of `gnn_dispatch` and `mlp_dispatch`: predict the set-points that `Dispatcher` then repairs.

Start with `task`. `data` draws loads and outages, `loss` prices a dispatch without labels, `scores` compares
it with the exact optimiser and IPOPT, and `report` shows the result.
"""
