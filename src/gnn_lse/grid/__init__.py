"""The grid, its admittances and topology, and the scenarios solved on it."""
