"""Sampled scenarios, their PYPOWER labels, the cache and the DataModule."""
