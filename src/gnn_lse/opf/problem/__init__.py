"""What is to be optimised, in a form that every solver shares.

Start with `constraints`, which states the problem. `structure` holds what all scenarios of a grid share, and
`data` what differs between them. `costs`, `flexible`, `linked_outputs` and `voltage_limits` are parts of the
structure. `start` is the cold start, and `optimum` the record of an answer.
"""
