"""Reading and writing files.

`cases` reads grids, `tables` reads scenarios, and `datasets` reads stored data sets, which hold both. Each
has one way in, which its own docstring names.
`results` writes a study's tables, `own_files` tells them from a user's, and `model_file` holds a model's
weights. `text` and `size_limits` serve all readers. Nothing here executes or unpickles a file.
"""
