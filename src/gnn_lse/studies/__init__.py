"""Batches and contingencies: scenarios in, rows of tables and findings out. Nothing here prints."""
