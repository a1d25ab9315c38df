"""IPOPT: the last resort and the outside check."""
