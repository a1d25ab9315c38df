"""`Dispatcher`: a model's predicted dispatch, repaired until it is feasible. It gets no new features.

Start with `dispatcher`. `pipeline` predicts, checks and repairs, and `policy` runs the model on `features`.
`linearised` holds the controls and limits around the `base_optimum`.
"""
