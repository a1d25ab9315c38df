"""Readers of stored data sets: many solved scenarios of one grid. Start with `opening.open_stored_set`.

`base` has what all formats share. `generated` reads what `gnn-lse generate` wrote, and `datakit`, `opfdata`
and `pglearn` read the published formats. `matching` finds a set's elements in another file of the same grid,
and `scenarios` turns a set into the scenarios of a study.
"""
