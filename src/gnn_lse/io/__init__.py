"""Reading and writing files.

- `cases/` reads grid files. Start at `load_case` in `cases/load.py`.
- `tables/` reads tables of scenarios and load profiles.
- `results.py` writes tables of results, and `model_file.py` reads and writes trained models.
- `text.py` opens users' text files, and `size_limits.py` has the sizes past which a file is refused.
"""
