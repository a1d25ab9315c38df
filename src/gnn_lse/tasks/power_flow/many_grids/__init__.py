"""`case=many`: one model for several grids, scored on grids that it has never seen.

`gnn_lse.data.grid_lists` reads the grids, `data` is the DataModule, and `scores` makes a suite of each grid.
The LightningModule is `PowerFlowModule` here too, with `MismatchLoss` and a model such as `GlobalGNN`.
"""
