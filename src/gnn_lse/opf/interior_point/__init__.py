"""The compiled primal-dual interior-point method behind `OPF`.

Start with `optimiser`, which decides what is tried on each scenario, with the `settings` of each pass.
`program` hands scenarios to the `kernels`, in the order of `layout` and with the variables of `outputs`.
`scaling` gives them their units. `dear_outputs`, `restarts` and `shedding` serve single attempts.
`diagnosis` finds the `causes` of an infeasible scenario, and `result` turns the `answers` into a record.
"""
