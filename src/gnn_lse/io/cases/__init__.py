"""Readers of grid files, with one way in: `load.load_case`."""
