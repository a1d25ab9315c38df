# The grid of the stored data set at data.path, whatever its format.
name: null  # the folder's name
path: ${data.path}
