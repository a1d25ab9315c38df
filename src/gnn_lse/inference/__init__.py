"""Loading and running trained models without torch.

`model_kinds` declares the kinds of model, and `loader` checks a model file against its kind, its grid and
its settings; start there. `weights` describes the layers that the dispatch and warm-start models share and
packs their weights for the compiled layers in `kernels`.
"""
