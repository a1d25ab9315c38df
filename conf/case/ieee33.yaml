name: ieee33
path: null
