"""IPOPT, which is the optimiser's last resort and its outside check.

Start with `optima`, which solves many scenarios. `program` states the problem in CasADi.
"""
