"""Optimal power flow: the dispatch of least cost within every limit. Nothing here needs torch.

Start with `solver`, which holds `OPF`. `problem` states what is optimised, and `interior_point` solves it,
with `ipopt` as its last resort. `warm_start` runs a model that predicts the optimiser's start. `record` and
`tables` carry the answers. `approximate` is `Dispatcher`, which repairs a predicted dispatch and does not
promise the optimum.
"""
