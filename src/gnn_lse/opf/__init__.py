"""Optimal dispatch: the problem, IPOPT, learned dispatch and the exact optimiser. None needs torch."""
