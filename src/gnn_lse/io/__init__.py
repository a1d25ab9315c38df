"""Reading and writing files.

`cases` reads grids, and `tables` reads scenarios; each has one way in, which its own docstring names.
`con_file` reads PSS/E's lists of outages. `results` writes a study's tables, `own_files` tells them from a
user's, and `model_file` holds a model's weights. `text` and `size_limits` serve all readers. Nothing here
executes or unpickles a file.
"""
