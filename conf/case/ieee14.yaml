name: ieee14
path: null
