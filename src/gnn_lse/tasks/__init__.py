"""What a model can be trained to do. Each task has one folder, with its data, loss, scores and report.

- `power_flow` predicts the voltages of a power flow. This is the paper's task, so start there.
- `opf` predicts a start for the exact optimal power flow.
- `dispatch` predicts generator set-points for `Dispatcher`.

`base.Task` lists what a task supplies, and `registry` finds a task by its name. Jobs, resuming, sweeps,
tracking and stored files are the same for all of them. `optimum_suites` is what `opf` and `dispatch` share.
"""
