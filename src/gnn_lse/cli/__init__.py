"""The `gnn-lse` command.

Start with `main`, which picks the subcommand. Each subcommand has a module of its name. Those that solve
scenarios share `options`, their flags, and `session`, which runs a study of `gnn_lse.studies` and reports it.
"""
