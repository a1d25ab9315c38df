"""From solved voltages to everything else that a user reads.

Start with `solution`, the record of solved scenarios, and `result`, its public face. `flows` and `generators`
compute their fields, `tables` lays them out as columns, and `gradients` differentiates them.
"""
