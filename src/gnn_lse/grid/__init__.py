"""A grid, its admittances and topology, and the scenarios that are solved on it.

Start with these three:

- `grid.py`: `Grid`, the immutable case in its file's units (MW, degrees, bus numbers).
- `network.py`: `Network`, the same case in per unit and indices, with bus types and admittances.
- `scenarios.py`: `Scenarios`, a batch of operating points, and the power balance that each must meet.

`columns.py` and `validation.py` define and check MATPOWER's tables. `devices.py`, `remote.py` and `offers.py`
hold what a case has beyond them. `arguments.py` and `frames.py` check users' arrays, `limits.py` finds
violations, `bundled.py` has the IEEE cases, and `first_reading.py` identifies a grid for stored runs.
"""
