name: ieee69
path: null
