"""N-1-secure dispatch: the cheapest dispatch that keeps every limit after any one of a list of outages.

Few outages matter in any scenario, so their limits are added to the optimiser as they are found, linearised
by exact power flows. docs/secure-dispatch.md describes the method.

Start with `dispatcher.py`. `outage_flows.py` solves the outages and finds the limits that they break, and
`search.py` is the loop. In each of its rounds, `working_set.py` chooses limits, `sensitivities.py` linearises
them in the `controls.py`, and `subproblem.py` hands them to the optimiser.
"""
