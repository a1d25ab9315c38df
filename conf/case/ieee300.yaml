name: ieee300
path: null
