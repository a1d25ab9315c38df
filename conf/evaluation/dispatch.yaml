defaults:
  - default
  - _self_

suites: [test, n1]  # n1 brings n1_unseen
