# @package _global_
case:
  name: ieee300
  path: null
data:
  load_range: [0.8, 1.2]  # at 0-200%, most samples have no solution
