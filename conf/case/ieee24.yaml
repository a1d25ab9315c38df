name: ieee24
path: null
