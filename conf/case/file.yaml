name: null  # the file's name
path: ???
