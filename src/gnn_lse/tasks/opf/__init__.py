"""The task of `gnn_opf` and `mlp_opf`: predict a start from which the exact optimiser needs few steps.

Start with `task`. `data` labels scenarios with their optima, `loss` is the objective, `scores` compares the
learned start with a cold one and with IPOPT, and `report` shows the result.
"""
