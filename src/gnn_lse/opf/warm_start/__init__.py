"""A learned start for the exact optimiser, as `gnn_opf` and `mlp_opf` predict it.

Start with `layout`, which says what a model reads and predicts. `targets` makes training examples of optima.
`predictor` runs a trained model in the `kernels`, without torch.
"""
