# The grid of a gridfm-datakit folder.
name: null  # the folder's name
path: ${data.path}
