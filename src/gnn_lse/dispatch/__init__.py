"""Optimal dispatch: costs and limits, IPOPT, the compiled policy and the repair. Nothing here needs torch."""
