"""Scenario tables: CSV, xlsx and Parquet, read a chunk at a time."""
