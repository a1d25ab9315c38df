"""What the evaluation of every task shares: its settings, timing, and the files that hold its results.

A *suite* is a set of test scenarios, and a *method* is one way to solve them, with or without the model. Each
task scores its own methods in `gnn_lse.tasks`. Start with `scores`, which turns the outcome into a run's
`metrics.json`; `stored` defines that format.
"""
