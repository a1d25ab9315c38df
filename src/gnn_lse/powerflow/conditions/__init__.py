"""What a scenario may change beyond its loads: outages, the slack, reactive limits and voltage devices.

Start at `operation.py`, which turns scenarios and options into the kernels' tables. It takes the slack's part
from `slack.py`, and that of voltage-dependent loads and remote control from `devices.py`. `references.py`
picks the solved case from which a scenario starts. `one_way.py`, `remote_limits.py` and `high_root.py`
enforce reactive limits after a solve, and `couplers.py` opens switches between joined buses.

A *unit* is a generator. A shape that starts with `rows` has a row for each scenario, or one row for all.
`engine.py` explains the arguments `out` and `codes`.
"""
