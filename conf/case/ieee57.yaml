name: ieee57
path: null
