"""The scenarios that models train on, as far as the tasks share them.

Start with `sampling`, which draws random operating points, and `labels`, which solves them. `recipes` joins
the two, and `cache` keeps the result on disk. `scenario_table` and `stored` read stored data in their place.
`batch` holds scenarios as tensors, and `module` is the base of every task's LightningDataModule.
For many grids, `grid_lists` names them, `feeders` adds random ones, and `many_grid_sampler` draws batches.
"""
