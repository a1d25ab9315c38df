name: ieee9
path: null
