name: ieee30
path: null
