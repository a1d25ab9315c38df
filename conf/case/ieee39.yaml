name: ieee39
path: null
