"""The report on training runs: `gnn-lse report`, the table in the terminal, and what W&B receives.

Start with `page`. `groups` finds the runs and averages over seeds, `tables` and `group_figures` show them,
and `task_report` lists what each task adds.
"""
