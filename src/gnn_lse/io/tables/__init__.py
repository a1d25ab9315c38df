"""Scenario tables in CSV, xlsx and Parquet, read a chunk at a time.

Start with `scenarios`, the way in. A file passes through `rows` or `workbook` (its cells), `layout` (where
its header is), `header` and `names` (what each column means) and `cells` (its numbers). `reader` joins those
steps. `long` reads a table with one element a row, and `joining` matches the rows of several files.
`times` reads the labels that are dates and clocks.
"""
