"""Readers of grid files. Start with `load`, whose `load_case` picks the reader by the file's ending.

MATPOWER files are tables already (`matpower`, `matlab`). The formats that list their elements one by one
(`raw`, `pandapower`, `powermodels`) fill a `builder.CaseBuilder`, and `assembly` turns that into the tables.
"""
