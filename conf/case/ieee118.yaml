name: ieee118
path: null
