defaults:
  - dispatch
  - _self_

scenarios: 500
pypower_scenarios: 10  # for IPOPT
