defaults:
  - default
  - _self_

suites: [test, heavy, n1, n2]  # on each unseen grid
