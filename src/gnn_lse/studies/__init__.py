"""Studies: a stream of scenarios goes in, and result tables and findings come out in bounded memory.

Start with `jobs`, which runs a study as independent jobs, here or on a Dask cluster. `batch`, `contingency`,
`opf` and `dispatch` are the studies of the four commands; the first two build on `study`. `api` offers
`contingency` to Python. The other modules gather findings as the jobs finish.
"""
